kind: learned
size: 2 # values that the table can store for its next step
