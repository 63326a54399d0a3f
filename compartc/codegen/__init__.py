"""Generates a Python module from a checked model, and caches it. `program.py` drives the stages."""

BACKENDS = ("numpy", "numba")
STOCHASTIC = ("ssa", "tau", "binomial", "sde")
DEFAULT_RTOL, DEFAULT_LEAP_RTOL = 1e-9, 0.03
# Beyond this many states, Jacobians and next-generation matrices are sparse.
LARGEST_DENSE = 400
