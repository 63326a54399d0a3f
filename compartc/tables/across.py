"""A vector that is written across a row, beside columns such as `country` and `year`."""

import itertools
import re

from compartc.spelling import listed
from compartc.tables.bands import bands_of, index_bands
from compartc.tables.numbers import is_number
from compartc.tables.repeats import distinguishing_columns
from compartc.tables.strata import Axis, positions_of
from compartc.tables.table import TextTable
from compartc.tables.time_columns import names_time
from compartc.tables.titles import TOTALS, normalise_title, words_of


def bands_across(table: TextTable) -> dict[int, str]:
    """Return the label of each column whose title is an age band. `age0`, `age5` are 0-4 and 5+."""
    titles = table.header.cells
    lows = {
        k: int(m[1]) for k, x in enumerate(titles) if (m := re.fullmatch(r"age ?(\d+)", normalise_title(x)))
    }
    ages = sorted(set(lows.values()))
    bands = bands_of(titles)
    is_mixed = any(x in bands for k, x in enumerate(titles) if k not in lows)
    # age0, age1, age2 could number groups, unless they go on as far as single years do.
    if ages and ages[0] == 0 and ages[-1] >= len(ages) and not is_mixed:
        labels = {low: f"{low}-{high - 1}" for low, high in itertools.pairwise(ages)}
        return {k: labels.get(low, f"{low}+") for k, low in lows.items()}
    return {k: x for k, x in enumerate(titles) if x in bands and not (is_number(x) and len(bands) < 3)}


def keep_row_of_values(table: TextTable, axis: Axis) -> None:
    """Keep only the columns whose titles are labels of the axis, if the header has such.

    The table must then have one row.
    """
    titles = table.header.cells
    known = positions_of(titles, axis, table.is_guessed)
    kept = {k: x for k, x in enumerate(titles) if x in known}
    if index_bands(axis.labels) and len(bands := bands_across(table)) > len(kept):
        kept = bands
    if len(kept) < 2 or not table.rows or (len(kept) == 2 and all(map(is_number, titles))):
        return
    others = [k for k in range(len(titles)) if k not in kept]
    if len(table.rows) > 1:
        apart = distinguishing_columns(table.rows, [], others) or others
        hint = "keep one row"
        if apart:
            choice = f"{table.title(apart[0])}={table.rows[0].cells[apart[0]]}"
            hint = table.conventions.remedy("where", (choice,), hint)
        message = (
            f"the header has the labels of `{axis.name}`, and {len(table.rows):,} rows have values for them"
        )
        raise table.fault(table.rows[1], min(kept), message, hint)
    (row,) = table.rows
    filtered = {table.column(title) for title, _ in table.conventions.where}
    lost = [
        titles[k]
        for k in others
        if k not in filtered and is_number(row.cells[k]) and not _is_beside_strata(titles[k])
    ]
    if lost:
        message = f"`{axis.name}` has no label for {listed(lost)} of `{table.name}`, so that is left out"
        table.warn(message, "if the model is to hold them, add the label")
    table.header.cells[:] = kept.values()
    row.cells[:] = [row.cells[k] for k in kept]


def _is_beside_strata(title: str) -> bool:
    """Return whether a column holds a total, a time or an identifier, and so is no stratum."""
    is_total = normalise_title(title) in (*TOTALS, "all", "all ages", "population")
    return (
        is_total or not title or names_time(title) or not words_of(title).isdisjoint(["id", "code", "index"])
    )
