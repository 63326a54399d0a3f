"""The types of a run's fields. In compiled code an array is a bare pointer, without length or slices."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Shorts = NDArray[np.int32]
Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
# A function that a model gives the solvers. It takes (an integer, t, y, env, out), and returns a number.
Kernel = Callable[[int, float, Doubles, Doubles, Doubles], float]
# A part of the runtime that is compiled only once a run needs it. It takes the run's handle.
Method = Callable[[Any], float]

# The length of a pack, which is a SIMD vector. Each position in it is a lane.
LANES = 16


def aligned_zeros(size: int, kind: Any = np.float64) -> NDArray[Any]:
    """Return zeros that start on a cache line, and are padded to a whole number of packs."""
    count = (size // LANES + 1) * LANES * np.dtype(kind).itemsize
    memory = np.zeros(count + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + count].view(kind)[:size]


def fields_of(kind: type) -> dict[str, Any]:
    """Return the annotated fields of a class, with those of its bases first."""
    fields: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        fields.update(inspect.get_annotations(base))
    return fields
