_target_: tank.Tank
leak: 0.05 # √m/s
noise: 0.02 # m
