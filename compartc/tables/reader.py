"""The one reader of users' tables."""

import functools
from collections.abc import Iterable
from typing import Any

from compartc.diagnostics import error
from compartc.spelling import did_you_mean, listed
from compartc.tables import numbers
from compartc.tables.conventions import Conventions
from compartc.tables.filters import filtered
from compartc.tables.layout import Layout, layout_of
from compartc.tables.reshaping import reshaped
from compartc.tables.sheets import Row, Sheet
from compartc.tables.sources import rereadable, sheets_of
from compartc.tables.table import Table
from compartc.tables.titles import loosely, spellings
from compartc.tables.unfiltered import distinct_times


def read_table(
    data: Any, conventions: Conventions, wanted: Iterable[str], least: int = 1, over_time: bool = False
) -> Table:
    """`data` is a path, a `File` or columns in memory. The header is known by holding `least` of `wanted`.

    A table `over_time` comes with a row for each time and label, whatever its layout.
    """
    wanted = [*wanted, *conventions.titles]
    spans_file = bool(conventions.where) and conventions.has_implicit_zeros
    if spans_file:
        data = rereadable(data)
    with sheets_of(data, conventions) as sheets:
        name = sheets[0].name if len(sheets) == 1 else str(data)
        if not conventions.where:
            sheets = [x._replace(rows=[*x.rows, *x.rest({}, 0)]) if x.rest else x for x in sheets]
        sheet, layout = _chosen(name, sheets, conventions, set(map(loosely, wanted)), least, over_time)
        table = Table(sheet, layout.header, layout.body, conventions)
        if conventions.where:
            rows, whole = filtered(table), table
            header = Row(layout.header.line, list(layout.header.cells))
            table = Table(sheet._replace(rest=None), header, rows, conventions)
            if spans_file:
                table.unfiltered_times = functools.partial(distinct_times, data, whole)
            table.notes += whole.notes
            titles = listed(dict.fromkeys(title for title, _ in conventions.where))
            table.left_out.append(f"the rows with other values of {titles}")
    table.left_out += layout.left_out
    return reshaped(table, layout.across, wanted) if over_time else table


def _chosen(
    name: str, sheets: list[Sheet], conventions: Conventions, titles: set[str], least: int, over_time: bool
) -> tuple[Sheet, Layout]:
    if conventions.sheet is not None:
        known = [sheet.title for sheet in sheets if sheet.title]
        if not (sheets := [sheet for sheet in sheets if loosely(sheet.title) == loosely(conventions.sheet)]):
            hint = did_you_mean(conventions.sheet, known) or "it is no workbook: leave out the sheet"
            raise error("E503", f"`{name}` has no sheet `{conventions.sheet}`", hint)
    if not (sheets := [sheet for sheet in sheets if sheet.rows]):
        raise error("E503", f"`{name}` is empty", "a table has a row of column names, then rows of values")

    def is_wanted(cell: str) -> bool:
        return not titles.isdisjoint(map(loosely, spellings(cell, sheets[0].is_guessed)))

    parts = [(sheet, layout_of(sheet, is_wanted, least, over_time)) for sheet in sheets]
    scores = [
        (sum(map(is_wanted, header.cells)), any(numbers.is_number(x) for row in body[:9] for x in row.cells))
        for _, (header, body, *_) in parts
    ]
    if len(best := [part for part, score in zip(parts, scores, strict=True) if score == max(scores)]) > 1:
        options = tuple(sheet.title for sheet, _ in best)
        hint = conventions.remedy("sheet", options[:2], "keep the table in a workbook of its own")
        raise error("E503", f"`{name}` has several sheets that could be meant: {listed(options)}", hint)
    return best[0]
