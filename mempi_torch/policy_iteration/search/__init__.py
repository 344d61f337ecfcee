"""The search around the sweep, for a better table than the local optimum that it stops in."""
