"""Arrays over finer age bands than an index has."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import error
from compartc.tables.bands import bands_of, index_bands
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
    if (
        values is None
        and _are_bands(table.header.cells[:1], True)
        and is_number(table.header.cells[-1])
        and not is_number(table.header.cells[0])
    ):
        rows = [table.header, *rows]  # it has no header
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


def _are_bands(labels: Any, is_lone: bool) -> bool:
    bands = bands_of(labels)
    return 2 * len(bands) > len(labels) and (is_lone or len(bands) > 1)


def regrouped(
    table: Table,
    title: str,
    values: Array,
    own: Sequence[tuple[Axis, Places | None]],
    axes: Sequence[Axis],
    people: People | None,
) -> Array:
    """Counts are added up.

    With `people`, the first axis of ages is averaged: it is what the values are for each of.
    """
    groups = {
        k: np.array(
            [np.isin(fine.labels, some) for some in members_of(table, places, axes[k], True)], dtype=float
        )
        for k, (fine, places) in enumerate(own)
        if places
    }
    first, conventions = next(iter(groups)), table.conventions
    if people:
        is_used: Any = groups[first].any(axis=0)
        sizes = np.zeros(len(is_used))
        sizes[is_used] = people(Axis(table.name, np.array(own[first][0].labels)[is_used].tolist()))
        if values.ndim == len(groups) == 2 and own[0][0].labels == own[1][0].labels:
            _check_orientation(table, values[np.ix_(is_used, is_used)], sizes[is_used])
        totals = groups[first] @ sizes
        for k in np.flatnonzero(~(totals > 0) | (sizes < 0).any())[:1]:
            raise error(
                "E503", f"the population of `{axes[first].labels[k]}` is not positive", "check its file"
            )
        groups[first] = groups[first] * sizes / totals[:, None]
    is_adding = (
        not people and not conventions.regroup and any(x.sum(axis=1).max() > 1 for x in groups.values())
    )
    if is_adding and (len(groups) > 1 or not _are_counts(title, values)):
        weigh, add = conventions.remedy("population", ("FILE",)), conventions.written("regroup", "sum")
        message = (
            f"`{table.name}` has finer bands than `{axes[first].name}`, and its values may not simply add up"
        )
        raise error("E503", message, f"for contacts or rates of one person, {weigh}; for totals, {add}")
    for k, weights in groups.items():
        values = np.moveaxis(np.tensordot(weights, values, (1, k)), 0, k)
    return values


def _are_counts(title: str, values: Array) -> bool:
    """Or shares of one whole."""
    words = words_of(title)
    if names_rate(title):
        return False
    is_whole = not (values % 1).any() and (values.max() > 100 or bool(words & _OF_PEOPLE))
    is_named = bool(words & _OF_PEOPLE) and words <= _OF_PEOPLE | _OF_UNITS
    return is_named or is_whole or (abs(values.sum() - 1) < 1e-3 and values.min() >= 0)


def _check_orientation(table: Table, contacts: Array, sizes: Array) -> None:
    """All contacts of a with b are those of b with a."""
    by_row, by_column = (
        np.abs(x - x.T).sum() / np.abs(x).sum() for x in (sizes[:, None] * contacts, contacts * sizes)
    )
    if by_row > 0.02 and by_column < by_row / 3:
        message = (
            f"`{table.name}` seems to have a column for the contacts of each person, and is regrouped by rows"
        )
        table.warn(message, "transpose it, so that a row holds the contacts that one person has")
