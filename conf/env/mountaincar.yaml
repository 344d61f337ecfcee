# @package _global_
defaults: [gym, _self_]

env:
  id: MountainCar-v0
  sensors:
    position: {range: [-1.2, 0.6], bins: 18}
    velocity: {range: [-0.07, 0.07], bins: 14}
  state:
    position: {range: [-1.2, 0.6], bins: 54}
    velocity: {range: [-0.07, 0.07], bins: 56}
  actuators:
    push: {} # left, none, right
