_target_: simulators.pendulum.Pendulum
g: 10.0 # m/s²
mass: 1.0 # kg
length: 1.0 # m
state_resolution: 64 # bins for each state variable
