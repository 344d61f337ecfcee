kind: none
size: 1
