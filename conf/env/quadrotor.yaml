_target_: simulators.quadrotor.Quadrotor
g: 9.81 # m/s²
mass: 0.027 # kg
inertia: 1.4e-5 # kg m²
arm: 0.0397 # m, from the centre to a rotor
full_thrust: 0.596 # N, of all four rotors
motor_lag: 0.055 # s
max_distance: 2.5 # m from the target, at which an episode ends
max_tilt: 1.4 # rad, at which an episode ends
noise: 1.0 # multiplies the noise of every sensor
throttles: [0.25, 0.38, 0.445, 0.51, 0.64] # shares of full thrust
time_step: 0.02 # s
