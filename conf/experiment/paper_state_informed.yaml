# @package _global_
# Algorithm 2 as printed: fresh data, no pooling, one sweep. By default on the paper's model-free example.
defaults:
  - override /algo: state_informed
  - override /env: random

algo:
  keep_counts: false
  pool: false
  unvisited: zero
  optimism: false
  keep_best: false
  schedule: forward_backward
  effort: 0
iterations: 20
