# @package _global_
defaults:
  - pendulum@env
  - _self_
  - override /memory: window_actions

env:
  _target_: simulators.pendulum_encoder.EncoderPendulum
  counts: 32 # in one turn
