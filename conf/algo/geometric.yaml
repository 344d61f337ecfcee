name: geometric
tolerance: 1.0e-9 # stop when less than this share of the return is gained, or left to gain
max_steps: 500 # or after this many SQP steps
max_variables: 2000 # refuse a table with more probabilities; time grows with their cube
