_target_: simulators.furuta.Furuta
g: 9.81 # m/s²
resistance: 8.4 # Ω, of the motor
motor_constant: 0.042 # N m/A, and V s/rad
arm_mass: 0.095 # kg
arm_length: 0.085 # m
arm_damping: 5.0e-6 # N m s/rad
pole_mass: 0.024 # kg
pole_length: 0.129 # m
pole_damping: 1.0e-6 # N m s/rad
arm_limit: 2.00713 # rad from the middle to a stop, where an episode ends
motor_lag: 0.005 # s
noise: 1.0 # multiplies the noise of every sensor
voltages: [-4, -2, -0.7, 0, 0.7, 2, 4] # V
time_step: 0.02 # s
