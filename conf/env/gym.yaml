# @package _global_
# Any Gymnasium environment; see docs/gymnasium.md.
env:
  _target_: mempi_torch.gym.simulator.GymSimulator
  id: ??? # such as MountainCar-v0
  kwargs: {} # for gymnasium.make
  parameters: {} # numbers to set in the unwrapped environment, such as {m: 1.3}
  sensors: null # {name: {source, bins, range, edges, ...}}; null bins the whole observation
  state: null # the same, for training only
  actuators: null # {name: {values, unit, ...}}; null takes the action space
  horizon: ${horizon}
  time_invariant: null # null is true, unless the environment truncates episodes early

# Python environments are hundreds of times slower than tensors, and each episode of a batch needs a copy.
episodes: 200
scoring_episodes: 40
evaluation_episodes: 100
batch: 100
