name: observation_only
schedule: backward # the stage that each iteration explores: backward, forward, forward_backward, or a list
margin: 1.0 # standard errors by which a new action must win; 0 is the paper's plain argmax
max_sweeps: 5 # with iterations=null, stop after this many periods of the schedule
