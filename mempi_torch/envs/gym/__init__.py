"""Gymnasium environments as simulators. Gymnasium itself is imported only when one is built."""
