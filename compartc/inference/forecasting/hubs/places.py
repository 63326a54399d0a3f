"""Which of the model's series stand for each of a hub's locations, age groups and the like."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.forecasting.hubs.config import Target, Value
from compartc.spelling import listed, split_element

# What stands in a column that a target does not use.
NOT_APPLICABLE = "NA"
_NATION = "US"


class Unit(NamedTuple):
    """One thing that is forecast: its `labels` in the hub's columns, and the `series` whose sum it is."""

    labels: dict[str, Value]
    series: list[str]


class Strata(NamedTuple):
    """The series of one observation, by their `names`. `axes` has the labels of each of its indices."""

    names: list[str]
    axes: Mapping[str, list[str]]
    # Whether a sum of them has a meaning, as one of counts has.
    are_additive: bool


def units_of(
    target: Target, strata: Strata, chosen: Mapping[str, str]
) -> tuple[list[Unit], list[Diagnostic]]:
    """Return what is forecast for a target, and any warnings. `chosen` has the user's values of columns.

    An index stands for the column that has its name or its labels. The strata of any other are added up.
    """
    settled = {target.reference_id, target.end_id, "horizon"}
    columns = [x for x in target.task.task_ids if x not in settled]
    positions = _positions(target, strata, columns, chosen)
    fixed = {x: _only_value(target, x, chosen, strata) for x in columns if x not in positions}
    spelling = {x: _spelling(target, x, strata.names, k) for x, k in positions.items()}
    members = defaultdict(list)
    for name in strata.names:
        labels = split_element(name)[1]
        members[tuple(spelling[x][labels[k]] for x, k in positions.items())].append(name)
    units = [Unit(fixed | dict(zip(positions, key, strict=True)), names) for key, names in members.items()]
    summed = [axis for k, axis in enumerate(strata.axes) if k not in positions.values()]
    warnings = _check_sums(units, strata, summed)
    if "location" in positions and strata.are_additive:
        nation, nation_warnings = _nation(target, units)
        units, warnings = nation + units, warnings + nation_warnings
    for column in positions:
        if column in chosen:
            units = [x for x in units if str(x.labels[column]) == chosen[column]]
        if not units:
            message = f"the data have no series for the `{column}` `{chosen[column]}`"
            raise error("E609", message, f"leave it out of {option('hub_task')}")
    return units, warnings


def _key(label: Value) -> str:
    """Return a label for comparison. A spreadsheet turns the code `01` into 1."""
    text = str(label)
    return text.lstrip("0") if text.isdecimal() else text


def _positions(
    target: Target, strata: Strata, columns: list[str], chosen: Mapping[str, str]
) -> dict[str, int]:
    """Return the position of the index that stands for each column, for the columns that have one."""
    axes = list(strata.axes)
    positions = {x: axes.index(x) for x in columns if x in axes and x not in target.keys}
    for column in columns:
        if column in positions or column in target.keys:
            continue
        known = set(map(str, target.allowed(column)))
        free = [k for k in range(len(axes)) if k not in positions.values()]
        shared = {k: len(known.intersection(strata.axes[axes[k]])) for k in free}
        # Ages that are numbered from 1 only happen to look like the codes of states.
        alike = [k for k in free if shared[k] and not _is_numbering(strata.axes[axes[k]])]
        if len(alike) > 1:
            message = f"{listed(axes[k] for k in alike)} all have labels that the hub takes as `{column}`"
            raise error("E609", message, f"name the right index `{column}` in the spec")
        if alike:
            positions[column] = alike[0]
    # The user may send the sum of places that the hub does not know, as one that it does.
    return {
        x: k
        for x, k in positions.items()
        if x not in chosen or set(map(_key, target.allowed(x))) & set(map(_key, strata.axes[axes[k]]))
    }


def _is_numbering(labels: list[str]) -> bool:
    return any(labels == [str(first + k) for k in range(len(labels))] for first in (0, 1))


def _only_value(target: Target, column: str, chosen: Mapping[str, str], strata: Strata) -> Value:
    """Return the value of a column that no index stands for: the chosen one, or the only one allowed."""
    allowed = target.allowed(column)
    if column in chosen:
        return next(x for x in allowed if str(x) == chosen[column])
    if len(allowed) <= 1:
        return allowed[0] if allowed else NOT_APPLICABLE
    message = f"it is open which `{column}` this forecast is for: the hub has {listed(map(str, allowed))}"
    hint = f"give {option('hub_task', {column: allowed[0]})} or another"
    if strata.axes:
        hint = (
            f"give the spec an index `{column}` with the hub's labels; or for the sum of all strata, {hint}"
        )
    raise error("E609", message, hint)


def _spelling(target: Target, column: str, names: list[str], position: int) -> dict[str, Value]:
    """Return the hub's value for each label of the series. Refuse labels that it does not know."""
    known = {_key(x): x for x in target.allowed(column)} | {str(x): x for x in target.allowed(column)}
    labels = dict.fromkeys(split_element(name)[1][position] for name in names)
    if unknown := [x for x in labels if _key(x) not in known]:
        message = f"the hub has no `{column}` {listed(unknown)}"
        hint = f"it has {listed(map(str, target.allowed(column)))}: use those, or leave these out of the data"
        raise error("E609", message, hint)
    return {x: known.get(x, known[_key(x)]) for x in labels}


def _check_sums(units: list[Unit], strata: Strata, summed: list[str]) -> list[Diagnostic]:
    """Return a warning that these indices are summed over. Refuse sums that would be wrong."""
    size = math.prod(len(strata.axes[axis]) for axis in summed)
    if size == 1:
        return []
    lacks = f"the hub has no column for {listed(summed)}"
    if not strata.are_additive:
        raise error("E609", f"{lacks}, and only counts can be added up", "observe the whole in the spec")
    for unit in units:
        if len(unit.series) < size:
            message = f"{lacks}, and the data have only {listed(unit.series)} of the {size} series of a sum"
            raise error("E609", message, "give data for all of them")
    hint = "that is right if the strata do not overlap, and together are the whole"
    return [Diagnostic("W621", f"{lacks}, so its strata are added up", hint)]


def _nation(target: Target, units: list[Unit]) -> tuple[list[Unit], list[Diagnostic]]:
    """Return the United States as the sum of its places, if the hub has it and the model does not."""
    places = [x for x in target.allowed("location") if x != _NATION]
    have = {x.labels["location"] for x in units}
    # Longer codes are of counties or regions, which overlap the states.
    are_states = all(len(str(x)) <= 2 for x in places)
    if _NATION not in target.allowed("location") or _NATION in have or not are_states:
        return [], []
    groups = defaultdict(list)
    for unit in units:
        groups[tuple((unit.labels | {"location": _NATION}).items())].append(unit)
    if all(len(group) == len(places) for group in groups.values()):
        return [
            Unit(dict(key), [x for unit in group for x in unit.series]) for key, group in groups.items()
        ], []
    missing = [str(x) for x in places if x not in have]
    if not 0 < len(missing) < len(have):
        return [], []
    message = f"`{_NATION}` is left out, since the data lack {listed(missing)}"
    return [], [Diagnostic("W621", message, "it is the sum of all the hub's other locations")]
