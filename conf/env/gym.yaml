# @package _global_
# Any Gymnasium environment; see docs/guides/gymnasium.md.
env:
  _target_: mempi_torch.gym.simulator.GymSimulator
  id: ??? # such as MountainCar-v0
  kwargs: {} # for gymnasium.make
  parameters: {} # numbers to set in the unwrapped environment, such as {m: 1.3}
  sensors: null # {name: {source, bins, range, edges, ...}}; null takes the whole observation
  state: null # the same, for training only
  actuators: null # {name: {values, unit, ...}}; null takes the action space
  hide: [] # indices or Dict keys of the observation that only training sees, such as [1, 3]
  changes: false # true adds a learned change sensor for each continuous reading
  cells: ${cells}
  memory: ${memory.kind}
  horizon: ${horizon}
  time_invariant: null # null is true, unless the environment truncates episodes early
  shared: null # true steps one copy at a time; null does so if copies are found to share state
  workers: null # the most processes that step, this one included; null is one for each core, up to 16
  mask: null # the name of the action mask, or false; null looks for the usual names
  illegal_cost: null # what training charges for a command that the mask forbids; null chooses
  legacy: false # true declares the env as runs with a version 1 config.yaml did

# Python environments are hundreds of times slower than tensors, and each episode of a batch needs a copy.
episodes: 200
scoring_episodes: 40
evaluation_episodes: 100
batch: 100
