# @package _global_
defaults:
  - balancer@env
  - _self_
  - override /memory: filters

env:
  _target_: simulators.balancer_imu.BalancerImu
  imu_height: 0.05 # m, above the axle
  gyro_bias: 0.05 # rad/s, the largest; drawn for each episode
  counts: 720 # of the wheel encoder in one turn; 0 reads the angle exactly
