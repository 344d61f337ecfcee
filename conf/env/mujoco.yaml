# @package _global_
# An MJCF or URDF file; see docs/reference/robot-files.md.
defaults:
  - override /memory: filters

env:
  _target_: mempi_torch.robots.MujocoSimulator
  path: ??? # the file, or `example`
  goal: null # {JOINT: position} to reach and hold; also BODY.tilt, .heading, .x, .y and .z
  start: null # {JOINT: [low, high]}; the others begin near the file's pose
  bounds: null # {JOINT: [low, high]}, outside which an episode ends
  motors: null # {JOINT: most torque or force}, added to the file's
  commands: null # {MOTOR: [values]}; null gives each motor 7
  sensors: null # {name: {encoder | speed | gyro | accelerometer | sensor: ...}}; null takes the file's, or encoders
  lock: null # joints that do not move, as a list or {JOINT: position}
  parameters: null # values that replace the file's, such as {pole.mass: 0.1}
  base: auto # auto, fixed or free
  floor: null # null adds one under a free body that has no ground
  contacts: true # false lets all parts pass through each other, which is faster
  time_step: 0.02 # s, the control period
  physics_step: null # s; null takes the file's, unless a longer one does as well
  engine: auto # auto is warp on CUDA, and else mujoco
  threads: null # of MuJoCo; null is OMP_NUM_THREADS, or one for each core

# A step of MuJoCo costs ten to a hundred times one of a simulator in torch.
scoring_episodes: 128
evaluation_episodes: 200
