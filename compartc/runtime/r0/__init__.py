"""The disease-free state, R0 and Rt, as numbers."""
