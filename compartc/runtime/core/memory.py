"""What the fields of a run can hold. Compiled, an array is a bare pointer: it has no length or slices."""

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
# Every function that a model gives the solvers: (a number of its own, t, y, env, out) to a number.
Kernel = Callable[[int, float, Doubles, Doubles, Doubles], float]
# A part of the runtime that is compiled only once a run needs it. It takes the run's handle.
Method = Callable[[Any], float]

# How many numbers a pack holds: those are worked on at once, in vector instructions.
LANES = 16


def aligned_zeros(size: int, kind: Any = np.float64) -> NDArray[Any]:
    """From the start of a cache line, and with room to end on a whole pack."""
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
