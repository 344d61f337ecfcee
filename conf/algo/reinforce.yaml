name: reinforce
learning_rate: 0.1 # Adam's, on the logits
step_episodes: 250 # episodes behind each gradient step; the paper uses 1
patience: 10 # with iterations=null, stop after this many without a new best behaviour return
max_iterations: 200 # or after this many in all
