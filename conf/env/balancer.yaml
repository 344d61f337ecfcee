_target_: simulators.balancer.Balancer
g: 9.81 # m/s²
wheel_mass: 0.03 # kg, of each
wheel_radius: 0.04 # m
body_mass: 0.6 # kg
centre_height: 0.072 # m, of the body's centre of mass above the axle
motor_inertia: 1.0e-5 # kg m², of each
resistance: 6.69 # Ω
back_emf: 0.468 # V s/rad
torque_constant: 0.317 # N m/A
motor_friction: 0.0022 # N m s/rad
max_tilt: 0.6 # rad, at which an episode ends
motor_lag: 0.02 # s
noise: 1.0 # multiplies the noise of every sensor
voltages: [-8, -4, -1.5, 0, 1.5, 4, 8] # V
time_step: 0.02 # s
