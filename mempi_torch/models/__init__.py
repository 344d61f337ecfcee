"""Exact models: the data type, the paper's generator, and bounds on the return."""
