defaults:
  - none
  - _self_

parameters:
  top_speed: [0.32, 0.48] # m/s, as the battery runs down
  motor_lag: [0.03, 0.08] # s
  line_width: [0.017, 0.022] # m, as the sensors see it
noise: { far_left: 0.02, left: 0.02, centre: 0.02, right: 0.02, far_right: 0.02 }
