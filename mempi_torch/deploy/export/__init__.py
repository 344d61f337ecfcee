"""Deployable files made from a policy."""
