format_version: 1
env:
  _target_: simulators.tiger.tiger
  accuracy: 0.85
algo:
  name: model_based
  effort: 1.0
  time_limit: null
  schedule: forward_backward
memory:
  kind: learned
  size: 2
randomize:
  parameters: null
  noise: null
  bias: null
  dropout: null
  delay: null
epsilon: 0.5
episodes: 2000
iterations: 2
horizon: 4
discount: null
seed: 0
device: cpu
stationary: false
after_horizon: repeat
scoring_episodes: 500
evaluation_episodes: 1000
batch: 8192
save_rollouts: false
resume: null
name: tiger
