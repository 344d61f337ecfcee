format_version: 1
env:
  _target_: mempi_torch.gym.simulator.GymSimulator
  id: hoist_env:Hoist-v0
  kwargs: {}
  parameters: {}
  sensors: null
  state: null
  actuators: null
  horizon: null
  time_invariant: null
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
episodes: 20
iterations: 1
horizon: null
discount: null
seed: 0
device: auto
stationary: false
after_horizon: repeat
scoring_episodes: 10
evaluation_episodes: 10
batch: 100
save_rollouts: false
resume: null
name: gym
