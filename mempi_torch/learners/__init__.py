"""The algorithms that `algo=` selects, each advanced one iteration at a time."""
