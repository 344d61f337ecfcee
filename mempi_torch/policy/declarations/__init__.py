"""Sensors, actuators and memory as plain data, shared by training and every export."""
