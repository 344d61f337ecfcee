_target_: mempi_torch.read_log
path: ??? # a CSV file; see docs/reference/logs.md
sensors: null # [title, ...] or {name: {bins, range, edges, ...}}; null is the column observation
state: null # the same, for the true state; null is the column state, else the sensors
actuators: null # [title, ...] or {name: {values, levels, ...}}; null is the column action
columns: # your file's titles, where they are not the usual ones
  episode: null
  step: null
  time: null
  state: null
  observation: null
  action: null
  reward: null
  terminated: null
  truncated: null
  done: null # terminated or truncated
max_gap: null # seconds; a longer pause splits an episode. null is 1.5 periods
binning: true # false keeps each number in state, observation and action a case of its own
encoding: null # for a code page, such as cp1252
decimal: null # point or comma, where the numbers do not show which
time_invariant: true # false if the dynamics or rewards depend on the step
