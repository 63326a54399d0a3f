"""Conversion between the values that a module's `parameters` is given and its vector `p`."""

import difflib
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles

Shapes = Mapping[str, tuple[int, ...]]


def _known_values(
    given: dict[str, Any], shapes: Shapes, states: Sequence[str]
) -> tuple[dict[str, Any], int | None]:
    """Check the given parameters, and return them as arrays with the number of ensemble members.

    Strata are flattened, and members are the last axis. The number is None if no value varies by member.
    """
    members = set()
    for name, value in given.items():
        if name not in shapes:
            near = difflib.get_close_matches(name, shapes, 1)
            if name in states:
                hint = "pass initial values to simulate() as y0"
            elif near:
                hint = f"did you mean {near[0]!r}?"
            else:
                hint = "see PARAMETERS"
            raise TypeError(f"there is no parameter {name!r}: {hint}")
        if type(value) is float:
            given[name] = np.float64(value)  # Python's own would raise on overflow
            continue
        if np.asarray(value).dtype == object and None in np.ravel(value).tolist():
            raise TypeError(f"{name} is given None: give a number, or leave it out to keep its default")
        value = np.array(value, dtype=float)
        shape = shapes[name]
        if value.shape not in ((), shape):
            if value.shape[1:] != shape:
                need = (
                    f"the shape {shape}, not {value.shape}" if shape else "one value, or one for each member"
                )
                raise ValueError(f"{name} needs {need}")
            members.add(len(value))
        given[name] = value.reshape(-1, math.prod(shape)).T if shape and value.ndim else value
    if len(members) > 1:
        raise ValueError(f"the arrays differ in their number of members: {sorted(members)}")
    return given, members.pop() if members else None


def warn_outside_ranges(given: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]) -> None:
    """Warn of each given parameter that has a value outside the range that the spec declares."""
    for name, value in given.items():
        low, high = ranges.get(name, (-np.inf, np.inf))
        is_outside = (value < low) | (value > high)
        if is_outside.any():
            message = (
                f"{name} is given {np.extract(is_outside, value)[0]:g}, outside its range [{low:g}, {high:g}]"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)  # past `parameters` and its decorator


def _given(given: Mapping[str, Any], name: str, default: Any) -> Any:
    """Return a parameter's given value, or else its default. NaN leaves a stratum at its default."""
    return np.where(np.isnan(given[name]), default, given[name]) if name in given else default


def _packed(members: int | None, values: Sequence[Any], sizes: Sequence[int] | None = None) -> Doubles:
    """Return the values as one vector, or as an array with a row for each of `members`.

    In a model with strata, `sizes` says how many entries each value fills.
    """
    if members is None and sizes is None:
        return np.array(values, dtype=float)
    ends = [0, *itertools.accumulate([1] * len(values) if sizes is None else sizes)]
    rows = np.empty((1 if members is None else members, ends[-1]))
    for value, (first, last) in zip(values, itertools.pairwise(ends), strict=True):
        rows.T[first:last] = value
    return rows[0] if members is None else rows


def by_name(p: Doubles, shapes: Shapes) -> dict[str, Any]:
    """Return the parameters in `p` by name: a float for each, or an array if it has strata."""
    parts = np.split(p, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    return {
        name: x.reshape(shape) if shape else x.item()
        for (name, shape), x in zip(shapes.items(), parts, strict=False)
    }
