# @package _global_
defaults: [gym, _self_]

env:
  id: FrozenLake-v1
  kwargs: {map_name: 4x4, is_slippery: true}
  sensors: {square: {}}
  state: {square: {}}
  actuators: {move: {}} # left, down, right, up
episodes: 2000
scoring_episodes: 200
evaluation_episodes: 1000
