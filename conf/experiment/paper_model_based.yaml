# @package _global_
# Plain Algorithm 1. Without an env, it runs on one of the paper's random models.
defaults:
  - override /algo: model_based
  - override /env: random

algo:
  effort: 0
