# @package _global_
defaults: [gym, _self_]

env:
  id: Taxi-v4
  sensors: {situation: {}} # the taxi, the passenger and the destination, as one number
  state: {situation: {}}
  actuators: {move: {}} # south, north, east, west, pick up, drop off
batch: 50 # each copy holds its own transition table
