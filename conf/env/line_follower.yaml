# @package _global_
env:
  _target_: simulators.line_follower.LineFollower
  top_speed: 0.4 # m/s, of a wheel at full duty
  motor_lag: 0.05 # s
  mismatch: 0.1 # one motor is stronger, and the other weaker, by a share of up to this
  wheel_base: 0.1 # m
  reach: 0.06 # m, from the axle to the sensor bar
  sensor_spacing: 0.015 # m
  line_width: 0.019 # m
  radius: 0.45 # m, the mean of a track
  waviness: 0.3 # 0 is a circle, and 0.5 the most
  max_offset: 0.06 # m from the line, at which an episode ends
  time_step: 0.04 # s
stationary: true
epsilon: 0.2
episodes: 1000
iterations: 5 # the table settles at once, long before every state has been explored
