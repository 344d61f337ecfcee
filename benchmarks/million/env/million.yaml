# @package _global_
env:
  _target_: field.Field
episodes: 200000
iterations: 2
