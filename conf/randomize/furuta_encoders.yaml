defaults:
  - none
  - _self_

parameters:
  arm_mass: [0.085, 0.105] # kg
  pole_mass: [0.022, 0.026] # kg
  motor_constant: [0.038, 0.046] # N m/A
  resistance: [7.6, 9.2] # Ω, as the motor warms
bias: { pole: 0.01 } # rad, from zeroing the encoder
