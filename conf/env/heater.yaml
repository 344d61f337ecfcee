# @package _global_
defaults:
  - _self_
  - override /memory: filters

env:
  _target_: simulators.heater.Heater
  ambient: 20.0 # °C
  full_rise: 80.0 # K above ambient, where full power settles in the mean draught
  block_lag: 60.0 # s, in the mean draught
  element_lag: 8.0 # s
  dead_time: 4 # steps
  draught: 0.4 # the heat loss is within this share of its mean; drawn for each episode
  setpoint_time: 150.0 # s, the mean time between jumps
  resolution: 0.25 # K, of the thermometer
  noise: 1.0 # multiplies the thermometer's noise
  powers: [0, 0.25, 0.5, 0.75, 1] # shares of full power
  time_step: 1.0 # s
