"""Optimal control: the best schedule of some parameters, and the conditions that it meets."""
