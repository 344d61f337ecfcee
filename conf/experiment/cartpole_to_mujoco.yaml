# @package _global_
# Our cart-pole at about the size of MuJoCo's InvertedPendulum, for benchmarks/trust/transfer.py.
defaults:
  - override /env: cartpole

env:
  cart_mass: 10.0
  pole_mass: 5.0
  half_length: 0.3
  friction: 1.0
  hinge_friction: 1.0
  forces: [-40.0, -15.0, 15.0, 40.0] # N; Gymnasium's action is this divided by the gear, 100
  time_step: 0.04 # Gymnasium holds an action for two MuJoCo steps
  max_position: 1.0
  max_angle: 0.2
randomize:
  parameters:
    cart_mass: [8.0, 13.0]
    pole_mass: [4.0, 6.0]
    half_length: [0.25, 0.38]
    friction: [0.0, 2.0]
    hinge_friction: [0.0, 2.0]
stationary: true
horizon: 250
