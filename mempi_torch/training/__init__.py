"""A run: configuration, the loop, checkpoints and TensorBoard."""
