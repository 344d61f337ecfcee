defaults:
  - _self_
  - algo: state_informed
  - memory: none
  - randomize: none
  - learner: auto
  - env: pendulum
  - experiment: null
  - override hydra/job_logging: none

epsilon: 0.5 # the chance of a random action while collecting
episodes: 2000 # collected in each iteration
iterations: null # null stops once the return no longer improves
minutes: null # stop training after this long, and export the best so far
horizon: null # steps in an episode; null takes the env's
discount: null # null takes the env's
seed: 0
device: auto # auto, cpu, cuda or mps
stationary: false # true trains one row for all stages
cells: null # the most cells of a learned table; null is 256
robust: null # the doubt that training adds to the simulator; null is 1 for a robot on learned cells, else 0
switch_cost: 0.0 # the reward that training gives up for each step that changes a command
smooth: 0.01 # learned cells: the share of the return that may be given up for calmer commands
after_horizon: repeat # what follows the last row: repeat, hold or safe
scoring_episodes: 500 # greedy episodes that score each iterate
evaluation_episodes: 1000 # fresh episodes behind the reported return
batch: 16384 # episodes simulated at once, which bounds the memory
save_rollouts: false # true writes rollouts.csv
resume: null # a run folder to continue
name: null # in the summary and the report; null takes the env's

hydra:
  output_subdir: null # a run stores its own config.yaml, and never over another's
  run:
    dir: runs/${hydra:runtime.choices.env}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: runs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}_${folder_name:${hydra.job.override_dirname}}
  help:
    app_name: mempi train
    header: "Train a lookup-table controller. Example: mempi train env=pendulum epsilon=0.5"
    footer: --cfg job prints the settings, --config-dir DIR adds your own YAML files, and -m makes a run for each listed value.
