"""Models as NumPy arrays."""
