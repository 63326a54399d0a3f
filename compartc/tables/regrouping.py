"""Arrays over finer age bands than an index has."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import error
from compartc.tables.bands import bands_of, index_bands
from compartc.tables.contacts import MatrixKind, kind_needed, kind_of, stated_kind
from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row
from compartc.tables.strata import Axis, members_of, positions_of
from compartc.tables.table import Table
from compartc.tables.titles import names_rate, words_of

Array = NDArray[np.float64]
Places = dict[str, tuple[Row, int]]
# The people in each of these bands.
People = Callable[[Axis], Array]

_OF_PEOPLE = frozenset("population pop people persons count counts cases deaths doses n total size".split())  # noqa: SIM905
_OF_UNITS = frozenset(["in", "of", "number", "thousands", "millions", "estimate"])


def own_bands(table: Table, values: int | None, axes: Sequence[Axis]) -> list[Places | None]:
    """For each axis of age bands: the table's labels, if they are other bands."""
    rows, width = table.rows, len(table.header.cells)
    if values is None and _lacks_header(table):
        rows = [table.header, *rows]
    columns = [k for k in range(width) if k != values][: None if values is not None else 1]
    found = [{row.cells[k]: (row, k) for row in reversed(rows)} for k in columns]
    found = [
        {row.cells[k]: places[row.cells[k]] for row in rows} for k, places in zip(columns, found, strict=True)
    ]
    if values is None and rows is table.rows:
        found.append(
            {x: (table.header, k) for k, x in enumerate(table.header.cells) if k or x in bands_of([x, "0+"])}
        )
    found = [x for x in found if _are_bands(x, False)]
    found = [x for x in found if not all(map(is_number, x))] or found
    aged = [k for k, axis in enumerate(axes) if index_bands(axis.labels)]
    chosen = dict(zip(aged, found if len(found) >= len(aged) else found * 2, strict=False))
    is_other = any(len(positions_of(x, axes[k], table.is_guessed)) < len(x) for k, x in chosen.items())
    return [chosen.get(k) if is_other else None for k in range(len(axes))]


def _lacks_header(table: Table) -> bool:
    """Return whether the first row is already a band with its values, as `0-4,50` or `0,50` is."""
    cells = table.header.cells
    if not is_number(cells[-1]):
        return False
    if is_number(cells[0]):
        return len(cells) == 2 and cells[0] == "0" and len(table.rows) > 1 and "0" not in table.cells(0)
    return _are_bands(cells[:1], True)


def _are_bands(labels: Any, is_lone: bool) -> bool:
    bands = bands_of(labels)
    return 2 * len(bands) > len(labels) and (is_lone or len(bands) > 1)


class Grouping(NamedTuple):
    """The bands that a table has for one axis, and which of them make up each band of the index."""

    labels: list[str]
    # A row for each band of the index, with 1 for its members and 0 for the other labels.
    members: Array


def grouping_of(table: Table, places: Places, axis: Axis) -> Grouping:
    labels = list(places)
    return Grouping(
        labels, np.array([np.isin(labels, x) for x in members_of(table, places, axis, True)], float)
    )


def regrouped(
    table: Table,
    title: str,
    values: Array,
    groupings: Mapping[int, Grouping],
    axes: Sequence[Axis],
    people: People | None,
) -> Array:
    """Return the values in the bands of the index. `groupings` has the table's bands for each axis of ages.

    Counts are added up. Values for each person are averaged, weighted by the `people` in each band.
    """
    conventions, aged = table.conventions, list(groupings)
    is_joining = any(x.members.sum(axis=1).max() > 1 for x in groupings.values())
    kind = stated_kind(conventions)
    sizes: dict[int, Array] = {}
    if not is_joining or (kind and not kind.averaged):
        averaged: list[int] = []
    elif people is None:
        if len(aged) > 1:
            raise kind_needed(table, axes[aged[0]].name)
        if not _are_counts(title, values):
            weigh, add = conventions.remedy("population", ("FILE",)), conventions.written("regroup", "sum")
            name = axes[aged[0]].name
            message = f"`{table.name}` has finer bands than `{name}`, and its values may not simply add up"
            raise error("E503", message, f"for rates of one person, {weigh}; for totals, {add}")
        averaged = []
    else:
        sizes[aged[0]] = _sizes(table, groupings[aged[0]], axes[aged[0]], people)
        averaged = aged[:1]
        if len(aged) == 1:
            _warn_of_averaged_counts(table, title, np.moveaxis(values, aged[0], 0), sizes[aged[0]])
        if len(aged) == 2:
            averaged = [aged[k] for k in _matrix_kind(table, values, groupings, sizes[aged[0]]).averaged]
        if aged[-1] in averaged and aged[-1] not in sizes:
            sizes[aged[-1]] = _sizes(table, groupings[aged[-1]], axes[aged[-1]], people)
    for k, grouping in groupings.items():
        weights = grouping.members
        if k in averaged:
            weights = weights * sizes[k] / (weights @ sizes[k])[:, None]
        values = np.moveaxis(np.tensordot(weights, values, (1, k)), 0, k)
    return values


def _warn_of_averaged_counts(table: Table, title: str, values: Array, sizes: Array) -> None:
    """Warn if the header or the numbers show counts. The first axis of `values` is that of the bands."""
    if _are_counts(title, values) or (not names_rate(title) and _follows_population(values, sizes)):
        conventions = table.conventions
        message = (
            f"the values of `{table.name}` look like counts, "
            f"but {conventions.written('population', conventions.population or '')} averages them as rates"
        )
        hint = (
            f"to add them up, write {conventions.written('regroup', 'sum')} in its place; "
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


def _sizes(table: Table, grouping: Grouping, axis: Axis, people: People) -> Array:
    """Return the people in each of the table's bands, with 0 for those that the index leaves out."""
    is_used = grouping.members.any(axis=0)
    sizes = np.zeros(len(grouping.labels))
    sizes[is_used] = people(Axis(table.name, np.array(grouping.labels)[is_used].tolist()))
    is_wrong = (grouping.members @ sizes <= 0) | (grouping.members @ (sizes < 0) > 0)
    if is_wrong.any():
        label = axis.labels[int(is_wrong.argmax())]
        raise error("E503", f"the population of `{label}` is not positive", "check its file")
    return sizes


def _matrix_kind(table: Table, values: Array, groupings: Mapping[int, Grouping], sizes: Array) -> MatrixKind:
    """Judge by the bands in use, in order of age, and summed over any other axis, such as settings."""
    matrix = values.sum(axis=tuple(k for k in range(values.ndim) if k not in groupings))
    orders, bands = [], []
    for labels, members in groupings.values():
        known = bands_of(labels)
        used = sorted((known[labels[k]], k) for k in np.flatnonzero(members.any(axis=0)))
        bands.append([band for band, _ in used])
        orders.append([k for _, k in used])
    return kind_of(table, matrix[np.ix_(*orders)], sizes[orders[0]], is_square=bands[0] == bands[1])


def _are_counts(title: str, values: Array) -> bool:
    """Or shares of one whole."""
    words = words_of(title)
    if names_rate(title):
        return False
    is_whole = not (values % 1).any() and (values.max() > 100 or bool(words & _OF_PEOPLE))
    is_named = bool(words & _OF_PEOPLE) and words <= _OF_PEOPLE | _OF_UNITS
    return is_named or is_whole or (abs(values.sum() - 1) < 1e-3 and values.min() >= 0)
