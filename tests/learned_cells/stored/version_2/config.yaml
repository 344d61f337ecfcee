format_version: 3
epsilon: 0.5
episodes: 16
iterations: 4
minutes: null
horizon: null
discount: null
seed: 0
device: cpu
stationary: false
cells: 4
switch_cost: 0.01
after_horizon: repeat
scoring_episodes: 20
evaluation_episodes: 20
batch: 16384
smooth: 0.01
env:
  _target_: slider_env.Slider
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
  max_iterations: 2
memory:
  kind: filters
randomize:
  parameters:
    gain:
    - 0.5
    - 2
  noise: null
  bias: null
  dropout: null
  delay: 1
save_rollouts: false
resume: null
name: slider
