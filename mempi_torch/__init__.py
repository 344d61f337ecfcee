"""Memoryless policy iteration."""
