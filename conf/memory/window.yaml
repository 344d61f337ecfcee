kind: window
size: 2 # observations, the current one included
actions: false # true also remembers the actions between them
