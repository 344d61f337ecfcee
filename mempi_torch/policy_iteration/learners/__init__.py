"""The contract of a learner, and those that `algo=` selects for exact models, declared bins and logs."""
