# @package _global_
env:
  _target_: mempi_torch.random_model
  states: 5
  actions: 5
  observations: 5
  horizon: ${horizon}
  seed: 5489 # gives the paper's instances
horizon: 10
episodes: 5000
