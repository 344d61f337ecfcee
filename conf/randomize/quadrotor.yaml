defaults:
  - none
  - _self_

parameters:
  mass: [0.025, 0.029] # kg
  inertia: [1.2e-5, 1.6e-5] # kg m²
  full_thrust: [0.56, 0.63] # N, as the battery runs down
  motor_lag: [0.04, 0.07] # s
bias: { tilt: 0.01 } # rad
delay: [0, 1]
