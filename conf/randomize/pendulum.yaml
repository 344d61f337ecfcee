defaults:
  - none
  - _self_

parameters:
  g: [8.0, 12.0] # m/s²
  mass: [0.7, 1.3] # kg
