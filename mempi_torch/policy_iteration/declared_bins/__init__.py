"""Rollouts reduced to counts, and the estimates made from them."""
