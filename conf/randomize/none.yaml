parameters: null # {name: [low, high]}, drawn for each episode; a single number fixes one
noise: null # {sensor: standard deviation}, drawn for each step; if discrete, the chance of a wrong reading
bias: null # {sensor: largest offset}, drawn for each episode
dropout: null # {sensor: chance} that a reading is lost and the last one stands
delay: null # steps by which commands arrive late, or [fewest, most]
