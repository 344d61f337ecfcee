defaults:
  - window
  - _self_

actions: true
