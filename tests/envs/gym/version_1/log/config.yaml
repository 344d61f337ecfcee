format_version: 1
env:
  _target_: mempi_torch.read_log
  path: log.csv
  columns:
    episode: null
    step: null
    state: null
    observation: null
    action: null
    reward: null
    terminated: null
  encoding: null
  decimal: null
  time_invariant: true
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
episodes: 2000
iterations: 1
horizon: null
discount: null
seed: 0
device: auto
stationary: false
after_horizon: repeat
scoring_episodes: 500
evaluation_episodes: 1000
batch: 16384
save_rollouts: false
resume: null
name: log
