"""Learned cells: fitting Q̂ to samples, and growing the splits that make the most of it."""
