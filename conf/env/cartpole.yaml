_target_: simulators.cartpole.CartPole
g: 9.8 # m/s²
cart_mass: 1.0 # kg
pole_mass: 0.1 # kg
half_length: 0.5 # m, from the hinge to the pole's centre of mass
friction: 0.0 # N s/m, on the cart
hinge_friction: 0.0 # N m s/rad
forces: [-10.0, 10.0] # N
time_step: 0.02 # s
max_position: 2.4 # m
max_angle: 0.20944 # rad
start_spread: 0.05 # each reading starts within this of 0
