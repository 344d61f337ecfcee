defaults:
  - none
  - _self_

parameters:
  ambient: [15, 25] # °C
  full_rise: [72, 88] # K, as the supply varies
  block_lag: [50, 70] # s
  element_lag: [6, 10] # s
delay: [0, 1]
