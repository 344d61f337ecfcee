"""Simulators that change another one."""
