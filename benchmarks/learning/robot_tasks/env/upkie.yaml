# @package _global_
defaults: [mujoco, _self_]

env:
  path: ??? # urdf/upkie.urdf, of github.com/upkie/upkie_description
  lock: [left_hip, left_knee, right_hip, right_knee]
  motors: {left_wheel: 1.7, right_wheel: 1.7}
  sensors:
    gyro: {gyro: imu, noise: 0.005}
    acceleration: {accelerometer: imu, noise: 0.05}
    left: {encoder: left_wheel, counts: 4096}
    right: {encoder: right_wheel, counts: 4096}
  goal: {torso.tilt: 0}
