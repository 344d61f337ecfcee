"""Memoryless policy iteration: one sweep for exact and estimated dynamics."""
