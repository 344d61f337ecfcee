# @package _global_
defaults: [gym, _self_]

env:
  id: Acrobot-v1
  sensors: # the whole observation, so that the export takes it as it comes
    shoulder_cosine: {bins: 1}
    shoulder_sine: {edges: [0]}
    elbow_cosine: {bins: 1}
    elbow_sine: {edges: [0]}
    shoulder_velocity: {edges: [-2, 0, 2], unit: rad/s}
    elbow_velocity: {edges: [-3, 0, 3], unit: rad/s}
  state:
    shoulder: {angle_of: [0, 1], bins: 12}
    elbow: {angle_of: [2, 3], bins: 8}
    shoulder_velocity: {source: 4, edges: [-4, -2, -1, -0.4, 0, 0.4, 1, 2, 4]}
    elbow_velocity: {source: 5, edges: [-6, -3, -1.5, -0.6, 0, 0.6, 1.5, 3, 6]}
  actuators:
    torque: {} # -1, 0 and 1 N m
episodes: 200
scoring_episodes: 100
