name: policy_gradient
natural: false # true follows the natural gradient
step: 1.0 # the largest change of a logit in the first trial step
growth: 2.0 # a line search starts from the last accepted length times this; 1 restarts from the first
tolerance: 1.0e-9 # stop when five steps in a row each gain less than this share of the return
max_steps: 5000 # or after this many
