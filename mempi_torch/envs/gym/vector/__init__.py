"""A vector environment, in this process and in workers.

Gymnasium's own cannot leave ended episodes unstepped while the others go on, and its asynchronous one takes
a process for each copy. docs/results/speed.md compares the speeds.
"""
