# @package _global_
defaults:
  - furuta@env
  - _self_
  - override /memory: filters

env:
  _target_: simulators.furuta_encoders.FurutaEncoders
  counts: 2048 # of each encoder in one turn; 0 reads the angles exactly
  delay: 1 # steps by which commands arrive late
  noise: 0.0 # 1 adds about one count of noise
