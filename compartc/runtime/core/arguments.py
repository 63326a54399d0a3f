"""From the values that a module's `parameters` is given, to its vectors."""

import difflib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles

Shapes = Mapping[str, tuple[int, ...]]


def _known_values(
    given: dict[str, Any], shapes: Shapes, states: Sequence[str]
) -> tuple[dict[str, Any], int | None]:
    """The values, with a last axis for the members of an ensemble; and their number, or None."""
    members = set()
    for name, value in given.items():
        if name not in shapes:
            near = difflib.get_close_matches(name, shapes, 1)
            hint = f"did you mean {near[0]!r}?" if near else "see PARAMETERS"
            hint = "pass initial values to simulate() as y0" if name in states else hint
            raise TypeError(f"there is no parameter {name!r}: {hint}")
        if type(value) is float:
            given[name] = np.float64(value)  # Python's own would raise on overflow
            continue
        value, shape = np.array(value, dtype=float), shapes[name]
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


def _given(given: Mapping[str, Any], name: str, default: Any) -> Any:
    """NaN leaves a stratum at its default."""
    return np.where(np.isnan(given[name]), default, given[name]) if name in given else default


def _packed(members: int | None, values: Sequence[Any], sizes: Sequence[int] | None = None) -> Doubles:
    """One vector, or a row for each member. With strata, each value has its size."""
    if members is None and sizes is None:
        return np.array(values, dtype=float)
    ends = [0, *itertools.accumulate([1] * len(values) if sizes is None else sizes)]
    rows = np.empty((1 if members is None else members, ends[-1]))
    for value, (first, last) in zip(values, itertools.pairwise(ends), strict=True):
        rows.T[first:last] = value
    return rows[0] if members is None else rows


def by_name(p: Doubles, shapes: Shapes) -> dict[str, Any]:
    parts = np.split(p, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    return {
        name: x.reshape(shape) if shape else x.item()
        for (name, shape), x in zip(shapes.items(), parts, strict=False)
    }
