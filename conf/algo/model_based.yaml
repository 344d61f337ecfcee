name: model_based
effort: 1.0 # scales the search; 0 is plain Algorithm 1
time_limit: null # seconds
schedule: forward_backward # forward_backward, forward, backward, or a list of stages
