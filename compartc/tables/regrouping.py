"""Aggregation of an array from a table's fine age bands to the coarser ones of an index."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import error
from compartc.tables.bands import bands_of, index_bands
from compartc.tables.contacts import MatrixKind, kind_of, stated_kind, unknown_kind_error
from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row
from compartc.tables.strata import Axis, members_of, positions_of
from compartc.tables.table import TextTable
from compartc.tables.titles import names_rate, words_of

Array = NDArray[np.float64]
# For each label of a table: the row and the column where it first stands.
Places = dict[str, tuple[Row, int]]
# A function that returns the number of people in each band of an axis.
People = Callable[[Axis], Array]

_OF_PEOPLE = frozenset("population pop people persons count counts cases deaths doses n total size".split())  # noqa: SIM905
_OF_UNITS = frozenset(["in", "of", "number", "thousands", "millions", "estimate"])


def table_bands(table: TextTable, values: int | None, axes: Sequence[Axis]) -> list[Places | None]:
    """Return, for each axis, the table's age bands for it, or None where there is nothing to regroup.

    `values` is the column of values, or None for a grid.
    """
    rows = table.rows
    if values is None and _lacks_header(table):
        rows = [table.header, *rows]
    columns = [k for k in range(len(table.header.cells)) if k != values]
    if values is None:  # a grid has labels only in its first column and its header
        columns = columns[:1]
    candidates: list[Places] = []
    for k in columns:
        places: Places = {}
        for row in rows:
            places.setdefault(row.cells[k], (row, k))
        candidates.append(places)
    if values is None and rows is table.rows:
        candidates.append(
            {x: (table.header, k) for k, x in enumerate(table.header.cells) if k or x in bands_of([x, "0+"])}
        )
    candidates = [x for x in candidates if _are_bands(x, is_lone=False)]
    candidates = [x for x in candidates if not all(map(is_number, x))] or candidates
    age_axes = [k for k, axis in enumerate(axes) if index_bands(axis.labels)]
    if len(candidates) < len(age_axes):  # the labels of one side hold for both
        candidates = candidates * 2
    chosen = dict(zip(age_axes, candidates, strict=False))
    is_other = any(len(positions_of(x, axes[k], table.is_guessed)) < len(x) for k, x in chosen.items())
    return [chosen.get(k) if is_other else None for k in range(len(axes))]


def _lacks_header(table: TextTable) -> bool:
    """Return whether the first row is already a band with its values, as `0-4,50` or `0,50` is."""
    cells = table.header.cells
    if not is_number(cells[-1]):
        return False
    if is_number(cells[0]):
        return len(cells) == 2 and cells[0] == "0" and len(table.rows) > 1 and "0" not in table.cells(0)
    return _are_bands(cells[:1], is_lone=True)


def _are_bands(labels: Any, is_lone: bool) -> bool:
    """Return whether most labels are age bands. A single band will do only if it `is_lone`."""
    bands = bands_of(labels)
    return 2 * len(bands) > len(labels) and (is_lone or len(bands) > 1)


class Grouping(NamedTuple):
    """The bands that a table has for one axis, and which of them make up each band of the index."""

    labels: list[str]
    # A row for each band of the index, with 1 for its members and 0 for the other labels.
    members: Array


def grouping_of(table: TextTable, places: Places, axis: Axis) -> Grouping:
    """Return how the table's bands make up those of the axis, which they must cover wholly."""
    labels = list(places)
    members = members_of(table, places, axis, is_whole=True)
    return Grouping(labels, np.array([np.isin(labels, x) for x in members], float))


def aggregate_bands(
    table: TextTable,
    title: str,
    values: Array,
    groupings: Mapping[int, Grouping],
    axes: Sequence[Axis],
    people: People | None,
) -> Array:
    """Return the values in the bands of the index. `groupings` has the table's bands for each axis of ages.

    Counts are added up. Values for each person are averaged, weighted by the `people` in each band.
    """
    options = table.conventions
    age_axes = list(groupings)
    is_joining = any(x.members.sum(axis=1).max() > 1 for x in groupings.values())
    kind = stated_kind(options)
    sizes: dict[int, Array] = {}
    if not is_joining or (kind and not kind.averaged):
        averaged: list[int] = []
    elif people is None:
        if len(age_axes) > 1:
            raise unknown_kind_error(table, axes[age_axes[0]].name)
        if not _are_counts(title, values):
            weigh, add = options.remedy("population", ("FILE",)), options.written("regroup", "sum")
            name = axes[age_axes[0]].name
            message = f"`{table.name}` has finer bands than `{name}`, and its values may not simply add up"
            raise error("E503", message, f"for rates of one person, {weigh}; for totals, {add}")
        averaged = []
    else:
        sizes[age_axes[0]] = _sizes(table, groupings[age_axes[0]], axes[age_axes[0]], people)
        averaged = age_axes[:1]
        if len(age_axes) == 1:
            _warn_of_averaged_counts(table, title, np.moveaxis(values, age_axes[0], 0), sizes[age_axes[0]])
        if len(age_axes) == 2:
            averaged = [
                age_axes[k] for k in _matrix_kind(table, values, groupings, sizes[age_axes[0]]).averaged
            ]
        if age_axes[-1] in averaged and age_axes[-1] not in sizes:
            sizes[age_axes[-1]] = _sizes(table, groupings[age_axes[-1]], axes[age_axes[-1]], people)
    for k, grouping in groupings.items():
        weights = grouping.members
        if k in averaged:
            weights = weights * sizes[k] / (weights @ sizes[k])[:, None]
        values = np.moveaxis(np.tensordot(weights, values, (1, k)), 0, k)
    return values


def _warn_of_averaged_counts(table: TextTable, title: str, values: Array, sizes: Array) -> None:
    """Warn if the header or the numbers show counts. The first axis of `values` is that of the bands."""
    if _are_counts(title, values) or (not names_rate(title) and _follows_population(values, sizes)):
        options = table.conventions
        message = (
            f"the values of `{table.name}` look like counts, "
            f"but {options.written('population', options.population or '')} averages them as rates"
        )
        hint = (
            f"to add them up, write {options.written('regroup', 'sum')} in its place; "
            "if they are rates, put the word `rate` in their header"
        )
        table.warn(message, hint)


def _follows_population(values: Array, sizes: Array) -> bool:
    """Return whether the values are nearly proportional to the people in bands of very different sizes."""
    totals = values.reshape(len(sizes), -1).sum(axis=1)[sizes > 0]
    if len(totals) < 3 or totals.min() <= 0:
        return False
    logs = np.log(sizes[sizes > 0])
    return bool(np.ptp(logs) > np.log(2) and np.ptp(np.log(totals) - logs) < np.ptp(logs) / 4)


def _sizes(table: TextTable, grouping: Grouping, axis: Axis, people: People) -> Array:
    """Return the people in each of the table's bands, with 0 for those that the index leaves out."""
    is_used = grouping.members.any(axis=0)
    sizes = np.zeros(len(grouping.labels))
    sizes[is_used] = people(Axis(table.name, np.array(grouping.labels)[is_used].tolist()))
    is_wrong = (grouping.members @ sizes <= 0) | (grouping.members @ (sizes < 0) > 0)
    if is_wrong.any():
        label = axis.labels[int(is_wrong.argmax())]
        raise error("E503", f"the population of `{label}` is not positive", "check its file")
    return sizes


def _matrix_kind(
    table: TextTable, values: Array, groupings: Mapping[int, Grouping], sizes: Array
) -> MatrixKind:
    """Return the kind of a contact matrix.

    It is judged by the bands in use, in order of age, and summed over any other axis, such as settings.
    """
    matrix = values.sum(axis=tuple(k for k in range(values.ndim) if k not in groupings))
    orders = []
    bands = []
    for labels, members in groupings.values():
        known = bands_of(labels)
        used = sorted((known[labels[k]], k) for k in np.flatnonzero(members.any(axis=0)))
        bands.append([band for band, _ in used])
        orders.append([k for _, k in used])
    return kind_of(table, matrix[np.ix_(*orders)], sizes[orders[0]], is_square=bands[0] == bands[1])


def _are_counts(title: str, values: Array) -> bool:
    """Return whether the values add up: by their title and size, they are counts or shares of one whole."""
    words = words_of(title)
    if names_rate(title):
        return False
    is_whole = not (values % 1).any() and (values.max() > 100 or bool(words & _OF_PEOPLE))
    is_named = bool(words & _OF_PEOPLE) and words <= _OF_PEOPLE | _OF_UNITS
    return is_named or is_whole or (abs(values.sum() - 1) < 1e-3 and values.min() >= 0)
