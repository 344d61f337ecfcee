# @package _global_
env:
  _target_: field.Field
horizon: 500
episodes: 100000
iterations: 2
