name: state_informed
keep_counts: true # false starts each iteration from fresh data
pool: true # share counts between stages where the env is time-invariant
unvisited: cautious # what a state and action without samples are worth: cautious or zero
optimism: true # explore at random first, then towards the untried while the score stalls
keep_best: true # false exports the last iterate
schedule: backward # backward, forward, forward_backward, or a list of stages
sweeps: 1 # periods of the schedule in each iteration
effort: null # search on the estimates; null searches a little with discrete states or learned memory
patience: 4 # with iterations=null, stop after this many without progress
max_iterations: 40 # or after this many in all
