"""Model to module source, and the cache of modules."""

BACKENDS = ("numpy", "numba")
DEFAULT_RTOL = 1e-9
# Beyond this many states, Jacobians and next-generation matrices are sparse.
LARGEST_DENSE = 400
