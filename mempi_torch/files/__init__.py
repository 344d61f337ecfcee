"""Readers and writers of model files and episode logs."""
