_target_: mempi_torch.read_log
path: ??? # a CSV file
columns: # your file's titles, where they differ
  episode: null
  step: null
  state: null
  observation: null
  action: null
  reward: null
  terminated: null # optional
encoding: null # for a code page, such as cp1252
decimal: null # point or comma, where the numbers do not show which
time_invariant: true # false if the dynamics or rewards depend on the step
