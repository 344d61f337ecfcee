defaults:
  - none
  - _self_

parameters:
  body_mass: [0.54, 0.66] # kg
  centre_height: [0.065, 0.079] # m
  torque_constant: [0.285, 0.349] # N m/A
  back_emf: [0.42, 0.515] # V s/rad
bias: { accel_forward: 0.1, accel_up: 0.1 } # m/s²
delay: [0, 1]
