"""Model to module source, and the cache of modules."""

BACKENDS = ("numpy", "numba")
DEFAULT_RTOL = 1e-9
