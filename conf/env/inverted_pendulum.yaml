# @package _global_
defaults: [gym, _self_]

env:
  id: InvertedPendulum-v5
  sensors:
    position: {edges: [0], unit: m}
    angle: {edges: [-0.04, 0, 0.04], unit: rad}
    velocity: {edges: [-0.25, 0, 0.25], unit: m/s}
    angular_velocity: {edges: [-0.5, -0.2, 0, 0.2, 0.5], unit: rad/s}
  state:
    position: {edges: [-0.4, 0, 0.4]}
    angle: {edges: [-0.14, -0.08, -0.04, -0.02, 0, 0.02, 0.04, 0.08, 0.14]}
    velocity: {edges: [-0.6, -0.25, 0, 0.25, 0.6]}
    angular_velocity: {edges: [-1, -0.5, -0.2, 0, 0.2, 0.5, 1]}
  actuators:
    force: {values: [-0.3, 0, 0.3]} # of at most 3; exploring with more knocks the pole over at once
episodes: 400
scoring_episodes: 50
