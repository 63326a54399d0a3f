"""Several rows for one time: what tells them apart, and which of them are totals of the others."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.spelling import listed
from compartc.tables.bands import bands_of, covering_bands
from compartc.tables.numbers import is_blank, is_number
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import TimeColumns
from compartc.tables.timeline import Vector
from compartc.tables.titles import TOTALS, normalise_title

_FOR_ALL = (
    *TOTALS,
    "all",
    "all ages",
    "all age groups",
    "all sexes",
    "both",
    "both sexes",
    "overall",
    "world",
    "global",
    "national",
    "gesamt",
    "insgesamt",
)


def distinguishing_columns(
    rows: Sequence[Row], known: Collection[int], candidates: Sequence[int]
) -> list[int]:
    """Return a few of the `candidates` that, with the `known` columns, tell these rows apart.

    They are chosen greedily, for as long as one more tells more rows apart. Columns of words come before
    those of numbers.
    """

    def count(columns: list[int]) -> int:
        return len(set(zip(codes, *(cells[k] for k in columns), strict=True)))

    codes = [tuple([row.cells[k] for k in known]) for row in rows]
    if len(set(codes)) == len(rows):
        return []
    cells = {k: [row.cells[k] for row in rows] for k in candidates}
    distinct = {k: set(column_cells) for k, column_cells in cells.items()}
    varied = sorted((k for k in cells if len(distinct[k]) > 1), key=lambda k: len(distinct[k]))
    words = [k for k in varied if not all(is_number(x) or is_blank(x) for x in distinct[k])]
    # Codes, such as ages or the numbers of districts, are few and each has many rows.
    numbers = [
        k for k in varied if k not in words and 2 * len(distinct[k]) * len(set(codes)) <= 3 * len(rows)
    ]
    chosen: list[int] = []
    for pool in (words, numbers):
        while pool:
            best = max(pool, key=lambda k: count([*chosen, k]))
            if count([*chosen, best]) <= count(chosen):
                break
            chosen.append(best)
    return chosen


def repeated_rows_hint(table: TextTable, columns: list[int], rows: Sequence[Row]) -> str:
    """Return the hint for rows that the first of `columns` tells apart: keep one label, or add them up."""
    title = table.title(columns[0])
    options = table.conventions
    labels = [x for x in dict.fromkeys(row.cells[columns[0]] for row in rows) if x]
    if not options.origin:
        return f"`{title}` has {listed(labels)}: keep one row for each time, with a column for each series"
    choose = options.remedy("where", (f"{title}={labels[0]}",))
    return (
        f"`{title}` has {listed(labels)}: to keep one, {choose}; "
        f"to add them up, {options.written('sum_over', title)}"
    )


def repeated_time_error(
    table: TextTable, time_columns: TimeColumns, rows: Sequence[Row], second: Row, values: Collection[int]
) -> CompartcError:
    """Return the error for a `second` row with another value at one time, among the `rows` of a series.

    `values` are the columns of values.
    """
    options = table.conventions
    time = " ".join(second.cells[k] for k in time_columns.columns)
    used = (*time_columns.columns, *values, *table.views, *map(table.column, options.sum_over))
    others = [k for k in range(len(table.header.cells)) if k not in used]
    columns = distinguishing_columns(rows, time_columns.columns, others)
    message = f"{time} appears twice, with different values"
    hint = "keep one row for each " + " and ".join(["time", *(f"`{x}`" for x in options.sum_over)])
    n_times = len({tuple(row.cells[k] for k in time_columns.columns) for row in rows})
    if columns and len({row.cells[columns[0]] for row in rows}) < len(rows):
        message = f"{time} appears twice: its rows are told apart by {listed(map(table.title, columns))}"
        hint = repeated_rows_hint(table, columns, rows)
    elif options.origin and n_times < 0.9 * len(rows):
        counting = options.remedy("count", (table.title(time_columns.columns[-1]),))
        if others:
            adding = options.remedy("sum_over", (table.title((columns or others)[0]),))
            hint = f"to add up their values, {adding}"
        hint = f"if each row is one case, {counting}; {'' if others else 'or else '}{hint}"
    return table.fault(second, time_columns.columns[-1], message, hint)


def totals_among(table: TextTable, column: int, sums: Mapping[str, Vector]) -> list[str]:
    """Return the labels to leave out of a sum over this column, as their rows overlap with others.

    `sums` has each label's values, by time. A total is known by its name, by being an age band that others
    fill, or by being the sum of the rest. Doubtful cases get a warning or an error.
    """
    overlapping = [x for x in sums if normalise_title(x) in _FOR_ALL]
    bands = bands_of(sums)
    for label, band in sorted(bands.items(), key=lambda item: (item[1].low, -item[1].high)):
        inner = {x: y for x, y in bands.items() if y != band and band.contains(y)}
        if inner and label not in overlapping:  # either it goes, or those within it
            if covering_bands(band, inner):
                overlapping.append(label)
            else:
                overlapping.extend(inner)
    rest = {x: values for x, values in sums.items() if x not in overlapping}
    for total, candidate in sums.items():
        if normalise_title(total) in _FOR_ALL and len(rest) > 1:
            others = np.sum(list(rest.values()), axis=0)
            if np.nansum(others[candidate > 0]) > 1.2 * np.nansum(candidate) > 0:
                raise _overlap_error(table, column, f"the others add up to more than `{total}`")
    if len(rest) > 2:
        largest = max(rest, key=lambda x: float(np.nansum(rest[x])))
        candidate = rest.pop(largest)
        others = np.sum(list(rest.values()), axis=0)
        is_known = ~np.isnan(candidate + others)
        residual = np.abs(candidate - others)[is_known].sum()
        size = candidate[is_known].sum()
        if np.count_nonzero(candidate[is_known]) > 2 and residual <= 1e-9 * size:
            overlapping.append(largest)
        elif _is_multiple(others[is_known], candidate[is_known]) and size > max(
            map(np.nansum, rest.values())
        ):
            message = f"the others of `{table.title(column)}` add up to a whole multiple of `{largest}`"
            table.warn(
                message,
                "if some hold others, choose the parts with " + table.conventions.written("where"),
                table.header,
                column,
            )
        elif size > 100 and residual < 0.03 * size:
            message = (
                f"`{largest}` is close to the sum of all others "
                f"of `{table.title(column)}`, and is added to them"
            )
            hint = "if it is their total, " + table.conventions.remedy(
                "where", (f"{table.title(column)}={largest}",)
            )
            table.warn(message, hint, table.header, column)
    overlapping = list(dict.fromkeys(overlapping))
    return overlapping if len(overlapping) < len(sums) else []


def _is_multiple(values: Vector, unit: Vector) -> bool:
    """Return whether `values` are a whole multiple, above 1, of a `unit` that is large and varies."""
    times = round(values.sum() / unit.sum()) if np.count_nonzero(unit) > 2 and unit.sum() > 100 else 0
    return times > 1 and bool(np.ptp(unit)) and np.allclose(values, times * unit, rtol=1e-9)


def _overlap_error(table: TextTable, column: int, evidence: str) -> CompartcError:
    title = table.title(column)
    hint = "to keep the total, or each of the parts in turn, " + table.conventions.remedy(
        "where", (f"{title}=LABEL",)
    )
    return table.fault(
        table.header, column, f"the labels of `{title}` overlap, or its values are rates: {evidence}", hint
    )
