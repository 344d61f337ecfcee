"""Searches around the sweep: for a better table than its local optimum, and for a stationary one."""
