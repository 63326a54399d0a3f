"""The values of a run by name, and how those of strata and of members are put together.

A stratum is open if its value is NaN, which leaves it at its default.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, error
from compartc.model.shadows import SCHEDULE, is_hidden
from compartc.spelling import split_element

# Numbers or arrays. NaN leaves a stratum at its default. In an ensemble, a first axis counts the members.
Values = Mapping[str, Any]


def on_top(value: Any, earlier: Any) -> Any:
    """Return `value`, with its open strata filled from `earlier`, which may be None."""
    if earlier is None or not np.isnan(value).any():
        return value
    if np.ndim(value) == np.ndim(earlier) and len(value) != len(earlier):
        raise uneven_members({"an array": len(earlier), "a stratum of it": len(value)})
    return np.where(np.isnan(value), earlier, value)


def without(value: Any, strata: Any) -> Any:
    """Return `value` with the strata in the mask `strata` left open; or None if all are then open."""
    is_open = np.isnan(value) | strata
    if is_open.all():
        return None
    return np.where(is_open, np.nan, value) if is_open.any() else value


def set_by(outline: Outline, scenario: str | None, name: str) -> NDArray[np.bool_]:
    """Return a mask of the strata of a name that the scenario sets."""
    strata = np.zeros(outline.shape(name), dtype=bool)
    if scenario is not None:
        positions = outline.reaches[scenario].sets.get(name, [])
        strata.flat[slice(None) if positions is None else positions] = True
    return strata


def strata_among(outline: Outline, name: str, columns: Iterable[str]) -> NDArray[np.bool_]:
    """Return a mask of the strata of a name that these column titles are for."""
    strata = np.zeros(outline.shape(name), dtype=bool)
    for whole, labels in map(split_element, columns):
        if whole == name:
            strata[outline.position(name, labels) if labels else ()] = True
    return strata


def members_in(outline: Outline, values: Values) -> dict[str, int]:
    """Return the names that have a value for each member, and how many members each has."""
    return {
        name: len(value)
        for name, value in values.items()
        if np.ndim(value) > (2 if name == SCHEDULE else len(outline.shape(name)))
    }


def some_members(outline: Outline, values: Values, members: Any) -> Values:
    """Return the values of the members that the index `members` picks."""
    return {**values, **{name: values[name][members] for name in members_in(outline, values)}}


def medians(outline: Outline, values: Values) -> Values:
    """Return the values, with the median over the members for those that have one for each."""
    return {**values, **{name: np.median(values[name], axis=0) for name in members_in(outline, values)}}


def flattened(outline: Outline, values: Values) -> dict[str, float]:
    """Return one number for each name or stratum that is set, without the hidden parameters."""
    flat: dict[str, float] = {}
    for name, value in values.items():
        if is_hidden(name):
            continue
        pairs = zip(outline.strata(name) if np.ndim(value) else [name], np.ravel(value).tolist(), strict=True)
        flat |= {stratum: number for stratum, number in pairs if not math.isnan(number)}
    return flat


def in_stratum(array: Any, stratum: tuple[int, ...]) -> Any:
    """Return a view of one stratum of an array whose last axes are strata."""
    return array[(..., *stratum)]


def uneven_members(counts: Mapping[str, int]) -> CompartcError:
    """Return the error for values that disagree on the number of members."""
    told = ", ".join(f"{count} for {name}" for name, count in counts.items())
    return error(
        "E504", f"the numbers of members differ: {told}", "give each one value, or one for each member"
    )
