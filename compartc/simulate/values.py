"""The values of a run, in the form that a generated module's `parameters` takes, and masks of strata.

`Stack.resolve` gives these values. A name that is absent keeps the module's default. In an array that is
given in part, NaN stands for the other strata, because that is the module's interface.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, error
from compartc.model.hidden_parameters import SCHEDULE, is_hidden, is_hidden_default, visible_name
from compartc.spelling import split_element

# A number or an array of shape (*strata) for each name. In an ensemble, a first axis may count the members.
Values = Mapping[str, Any]
# Which strata of a name are meant. A scalar stands for all of them, or for none.
Mask = NDArray[np.bool_] | np.bool_


def given_strata(values: Values, name: str) -> Mask:
    """Return the strata of a name that have a value. The values must be those of one member."""
    if name not in values:
        return np.False_
    return ~np.isnan(values[name])


def scenario_masks(outline: Outline, scenario: str | None) -> dict[str, Mask]:
    """Return the strata that a scenario sets, by name."""
    if scenario is None:
        return {}
    masks: dict[str, Mask] = {}
    for name, positions in outline.reaches[scenario].sets.items():
        mask = np.zeros(outline.shape(name), dtype=bool)
        mask.flat[slice(None) if positions is None else positions] = True
        masks[name] = mask
    return masks


def column_masks(outline: Outline, columns: Iterable[str]) -> dict[str, Mask]:
    """Return the strata that titles such as `beta` and `pop[child]` stand for, by name."""
    masks: dict[str, Any] = {}
    for name, labels in map(split_element, columns):
        if name not in masks:
            masks[name] = np.zeros(outline.shape(name), dtype=bool)
        masks[name][outline.position(name, labels) if labels else ()] = True
    return masks


def strata_named(outline: Outline, name: str, mask: Mask) -> list[str]:
    """Return the name if the mask has all its strata, and otherwise the names of those that it has."""
    if mask.all():
        return [name]
    return [outline.strata(name)[k] for k in np.flatnonzero(mask)]


def in_stratum(array: Any, stratum: tuple[int, ...]) -> Any:
    """Return a view of one stratum of an array whose last axes are strata."""
    return array[(..., *stratum)]


def defaults_read(values: Values) -> dict[str, Any]:
    """Return the given defaults that the scenario's formulas read, under their own names."""
    return {visible_name(name): value for name, value in values.items() if is_hidden_default(name)}


def flattened(outline: Outline, values: Values) -> dict[str, float]:
    """Return one number for each name or stratum that has a value, without the hidden parameters."""
    flat: dict[str, float] = {}
    for name, value in values.items():
        if is_hidden(name):
            continue
        titles = outline.strata(name) if np.ndim(value) else [name]
        numbers = np.ravel(value).tolist()
        for k in np.flatnonzero(given_strata(values, name)):
            flat[titles[k]] = numbers[k]
    return flat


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


def uneven_members(counts: Mapping[str, int]) -> CompartcError:
    """Return the error for values that disagree on the number of members."""
    listing = ", ".join(f"{count} for {name}" for name, count in counts.items())
    return error(
        "E504", f"the numbers of members differ: {listing}", "give each one value, or one for each member"
    )
