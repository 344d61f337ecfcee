format_version: 1
env:
  _target_: simulators.tiger.tiger
  accuracy: 0.85
algo:
  name: state_informed
  keep_counts: true
  pool: true
  unvisited: cautious
  optimism: true
  keep_best: true
  schedule: backward
  sweeps: 1
  effort: null
  patience: 4
  max_iterations: 40
memory:
  kind: none
  size: 1
randomize:
  parameters: null
  noise: null
  bias: null
  dropout: null
  delay: null
epsilon: 0.5
episodes: 50
iterations: 2
horizon: 4
discount: null
seed: 0
device: cpu
stationary: false
after_horizon: repeat
scoring_episodes: 10
evaluation_episodes: 10
batch: 8192
save_rollouts: false
resume: null
name: tiger
