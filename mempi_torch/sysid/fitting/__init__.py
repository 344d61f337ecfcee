"""Fitting a simulator to a robot's log."""
