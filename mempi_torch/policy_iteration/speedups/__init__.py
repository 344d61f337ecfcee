"""The matrix products that sweeps spend their time in."""
