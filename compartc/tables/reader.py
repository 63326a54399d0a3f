"""The entry point through which every table of a user is read."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from compartc.diagnostics import error
from compartc.spelling import did_you_mean, listed
from compartc.tables import numbers
from compartc.tables.conventions import Conventions
from compartc.tables.filters import distinct_times, filter_rows
from compartc.tables.layout import SheetLayout, layout_of
from compartc.tables.reshaping import to_long_form
from compartc.tables.sheets import Row, Sheet
from compartc.tables.sources import rereadable, sheets_of
from compartc.tables.table import TextTable
from compartc.tables.titles import normalise_title, spellings
from compartc.tables.versions import Versions, find_versions


def read_table(
    data: Any,
    options: Conventions,
    wanted: Iterable[str],
    least: int = 1,
    over_time: bool = False,
    time: str | None = None,
    labels: Sequence[str] = (),
) -> TextTable:
    """Return the table in a file or in memory, filtered by the option `where`.

    Args:
        data: A path, a `File`, columns in memory, or the `Versions` of a table that was read before.
        options: The user's options for reading.
        wanted: The titles that the caller will look for. They help to find the sheet and the header.
        least: How many of those a row must have to be known as the header.
        over_time: Whether to give the table a row for each time and label, whatever its layout. Of a table
            with versions, that gives the one that the option `as_of` names.
        time: The title that the user gave for the times, if any.
        labels: The titles that the user gave for labels.
    """
    wanted = [*wanted, *options.titles]
    if isinstance(data, Versions):
        return _version(data, options, wanted)
    spans_file = bool(options.where) and options.has_implicit_zeros
    if spans_file:
        data = rereadable(data)
    with sheets_of(data, options) as sheets:
        name = sheets[0].name if len(sheets) == 1 else str(data)
        if not options.where:
            sheets = [x._replace(rows=[*x.rows, *x.rest({}, 0)]) if x.rest else x for x in sheets]
        sheet, layout = _choose_sheet(
            name, sheets, options, set(map(normalise_title, wanted)), least, over_time
        )
        table = TextTable(sheet, layout.header, layout.body, options)
        if options.where:
            whole = table
            rows = filter_rows(whole)
            header = Row(layout.header.line, list(layout.header.cells))
            table = TextTable(sheet._replace(rest=None), header, rows, options)
            if spans_file:
                table.unfiltered_times = functools.cache(functools.partial(distinct_times, data, whole))
            table.notes += whole.notes
            titles = listed(dict.fromkeys(title for title, _ in options.where))
            table.left_out.append(f"the rows with other values of {titles}")
    table.left_out += layout.left_out
    if not over_time:
        return table
    if versions := find_versions(table, layout.across, time, labels):
        return _version(versions, options, wanted)
    return to_long_form(table, layout.across, wanted)


def _version(versions: Versions, options: Conventions, wanted: list[str]) -> TextTable:
    """Return in long form what was known at the date of the option `as_of`."""
    table = to_long_form(*versions.table(options), wanted)
    table.versions, table.as_of = versions, versions.names[versions.index_at(options)]
    return table


def _choose_sheet(
    name: str, sheets: list[Sheet], options: Conventions, titles: set[str], least: int, over_time: bool
) -> tuple[Sheet, SheetLayout]:
    """Return the sheet that is meant, and its layout.

    It is the one that the user names, or else the one with most of the `titles`. Having numbers breaks ties.
    """
    if options.sheet is not None:
        known = [sheet.title for sheet in sheets if sheet.title]
        sheets = [sheet for sheet in sheets if normalise_title(sheet.title) == normalise_title(options.sheet)]
        if not sheets:
            hint = did_you_mean(options.sheet, known) or "it is no workbook: leave out the sheet"
            raise error("E503", f"`{name}` has no sheet `{options.sheet}`", hint)
    sheets = [sheet for sheet in sheets if sheet.rows]
    if not sheets:
        raise error("E503", f"`{name}` is empty", "a table has a row of column names, then rows of values")

    def is_wanted(cell: str) -> bool:
        return not titles.isdisjoint(map(normalise_title, spellings(cell, sheets[0].is_guessed)))

    parts = [(sheet, layout_of(sheet, is_wanted, least, over_time)) for sheet in sheets]
    scores = [
        (sum(map(is_wanted, header.cells)), any(numbers.is_number(x) for row in body[:9] for x in row.cells))
        for _, (header, body, *_) in parts
    ]
    best = [part for part, score in zip(parts, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        choices = tuple(sheet.title for sheet, _ in best)
        hint = options.remedy("sheet", choices[:2], "keep the table in a workbook of its own")
        raise error("E503", f"`{name}` has several sheets that could be meant: {listed(choices)}", hint)
    return best[0]
