"""Exact models: the data type, the paper's generator, and their files."""
