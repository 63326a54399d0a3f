"""Helpers that generated NumPy code calls, for strata and for many times or members at once.

Each `_NAME_array` is the elementwise form of the scalar operation `_NAME`.
"""

import base64
import functools
import math
import zlib
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import (
    _crossing,
    _factorial,
    _floor_margin,
    _held_sign,
    _next_floor,
    _next_occurrence,
    _next_sign,
    _occurrence,
    _sign_margin,
    _state_floor,
    _state_sign,
    _timed_floor,
    _timed_sign,
)


def _for_arrays(function: Any) -> Any:
    return np.vectorize(getattr(function, "py_func", function), otypes=[float])


_factorial_array = _for_arrays(_factorial)
_timed_sign_array = _for_arrays(_timed_sign)
_next_sign_array = _for_arrays(_next_sign)
_timed_floor_array = _for_arrays(_timed_floor)
_next_floor_array = _for_arrays(_next_floor)
_state_sign_array = _for_arrays(_state_sign)
_held_sign_array = _for_arrays(_held_sign)
_state_floor_array = _for_arrays(_state_floor)
_crossing_array = _for_arrays(_crossing)
_sign_margin_array = _for_arrays(_sign_margin)
_floor_margin_array = _for_arrays(_floor_margin)
_occurrence_array = _for_arrays(_occurrence)
_next_occurrence_array = _for_arrays(_next_occurrence)


def _ratio_array(a: Any, b: Any) -> Any:
    if isinstance(a, float) and isinstance(b, float):  # `np.where` takes ten times as long
        return np.float64(a) / b if a else np.float64(0.0)
    return np.where(a == 0.0, 0.0, np.divide(a, b))


def _scaled_array(factor: Any, x: Any) -> Doubles:
    return np.where(x == 0.0, 0.0, factor * x)


def _sample_array(table: Doubles, t: Any) -> Any:
    rows = np.searchsorted(table[1:, 0], t + 8e-15 * np.abs(t), side="right")
    return table[rows, 1] + table[rows, 2] * (t - table[rows, 0])


@functools.cache
def _grid(*spans: tuple[int, int]) -> Any:
    """Return an open mesh of loop indices: the range of each span, along an axis of its own."""
    return np.ix_(*(np.arange(*span) for span in spans))


def _linked(row: Any, column: Any, partial: Any, weight: float, *grid: Any) -> Doubles:
    """Return the chain rule's links over a grid of strata, as rows of (row, column, partial, weight)."""
    return np.stack(np.broadcast_arrays(row, column, partial, weight, *grid)[:4], axis=-1).reshape(-1, 4)


def _scatter(vector: Doubles, indices: Any, operation: str, values: Any, *grid: Any) -> None:
    """Apply `=`, `+=` or `-=` to `vector[indices]`, where an index may occur several times."""
    shape = np.broadcast(indices, values, *grid).shape
    indices, values = _spread(indices, shape), _spread(values, shape)
    if operation == "=":
        vector[indices] = values
    else:
        np.add.at(vector, np.ravel(indices), np.ravel(values if operation == "+=" else -values))


def _spread(values: Any, shape: tuple[int, ...]) -> Any:
    return values if np.shape(values) == shape else np.broadcast_to(values, shape)


def _flat(values: Any, shape: tuple[int, ...]) -> Doubles:
    """Return the values broadcast and flattened, as a copy: an event may go on to change them."""
    return _spread(values, shape).flatten()


def _spread_batch(values: Any, shape: tuple[int, ...]) -> Doubles:
    """Return the values broadcast to `shape` and a last axis, which is for times or members."""
    return np.broadcast_to(values, (*shape, np.shape(values)[-1] if np.ndim(values) else 1))


def _flat_batch(values: Any, shape: tuple[int, ...]) -> Doubles:
    """Return the values as an array of shape (strata, times or members)."""
    return _spread_batch(values, shape).reshape(math.prod(shape), -1)


def _unpacked(text: str) -> Doubles:
    """Return the doubles that a module holds as compressed text in base 64."""
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").astype(float)
