"""Data in several tables. Each is read by itself, with those of the user's options that name its columns."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.observations.columns import DataSource
from compartc.spelling import listed, split_element
from compartc.tables.conventions import Conventions
from compartc.tables.reader import read_table
from compartc.tables.sources import NamedColumns, rereadable
from compartc.tables.table import TextTable
from compartc.tables.time_columns import TIME_TITLES

_TIMES = ("t", "date")


class TablePart(NamedTuple):
    """One of the user's tables. `label` names it in messages, and is "" if there is only this one.

    `elsewhere` are the series that the user has matched to columns of other tables.
    """

    data: DataSource
    label: str = ""
    elsewhere: frozenset[str] = frozenset()

    def naming(self, found: Diagnostic) -> Diagnostic:
        """Return an error or a warning about this table, so that it says which table that is."""
        if not self.label or self.label in found.message or (found.place and found.place.file == self.label):
            return found
        return dataclasses.replace(found, message=f"with `{self.label}`, {found.message}")

    @contextlib.contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except CompartcError as failure:
            if not self.label:
                raise
            raise CompartcError(*map(self.naming, failure.diagnostics)) from None


def tables_of(data: DataSource, series: Collection[str], shared: Collection[str]) -> list[TablePart]:
    """Return each table of the data, with the options that apply to it.

    `series` are the names that may be a column's title. `shared` are the names that several tables may each
    have a column for: indices, and columns that an `observe` reads.
    """
    if not isinstance(data.source, list):
        return [TablePart(data)]
    parts = []
    for number, given in enumerate(data.source, 1):
        is_file = isinstance(given, str | os.PathLike)
        source = rereadable(given) if is_file else NamedColumns(f"<data {number}>", given)
        parts.append(
            TablePart(
                data._replace(source=source, opened=data.opened if source is given else None),
                str(given) if is_file else source.name,
            )
        )
    parts = _with_own_reading(parts, data, series)
    conventions = data.conventions
    if not (data.named or conventions.as_of or conventions.revisions):
        return parts
    tables = []
    for part in parts:
        latest = part.data.conventions._replace(as_of=None, revisions=None)
        with part.named_in_errors():
            tables.append(part.data._replace(conventions=latest).table([*series, *_headers(data)]))
    if any(table.versions for table in tables):
        parts = [x if table.versions else _up_to_as_of(x) for x, table in zip(parts, tables, strict=True)]
    return _with_own_columns(parts, tables, data, shared)


def _headers(data: DataSource) -> list[str]:
    """Return the headers that the user names, also without any `FILE:` before them."""
    return [x for header in data.columns.values() for x in (header, header.rpartition(":")[2])]


def _with_own_reading(parts: list[TablePart], data: DataSource, series: Collection[str]) -> list[TablePart]:
    """Return the parts, each with only those options for reading that name a column which it has."""
    conventions = data.conventions
    times = {name: header for name, header in data.columns.items() if name in _TIMES}
    titles = [*conventions.titles, *times.values()]
    if conventions.sheet and any(_is_workbook(part) for part in parts):
        parts = [x if _is_workbook(x) else _with_conventions(x, sheet=None) for x in parts]
    if not titles:
        return parts
    own_parts, found = [], set()
    for part in parts:
        given = part.data.conventions
        plain = Conventions(given.dates, given.decimal, given.encoding, given.sheet)
        with part.named_in_errors():
            table = read_table(part.data.source, plain, [*series, *titles, *_headers(data), *TIME_TITLES])
            own = {title for title in titles if table.find_column(title) is not None}
        found |= own
        columns = {x: header for x, header in data.columns.items() if x not in times or header in own}
        own_parts.append(
            _with_conventions(
                part._replace(data=part.data._replace(columns=columns)),
                where=tuple(pair for pair in given.where if pair[0] in own),
                cumulative=tuple(filter(own.__contains__, given.cumulative)),
                sum_over=tuple(filter(own.__contains__, given.sum_over)),
                count=given.count if given.count in own else None,
            )
        )
    for title in titles:
        if title not in found:
            raise _in_no_table(parts, title)
    return own_parts


def _is_workbook(part: TablePart) -> bool:
    return Path(part.label).suffix.lower() == ".xlsx"


def _with_conventions(part: TablePart, **changes: Any) -> TablePart:
    return part._replace(data=part.data._replace(conventions=part.data.conventions._replace(**changes)))


def _up_to_as_of(part: TablePart) -> TablePart:
    """Return a table without versions, beside one that has them: its rows up to `as_of` were known."""
    until = part.data.conventions.as_of if part.data.until is None else part.data.until
    return _with_conventions(part._replace(data=part.data._replace(until=until)), as_of=None, revisions=None)


def _with_own_columns(
    parts: list[TablePart], tables: list[TextTable], data: DataSource, shared: Collection[str]
) -> list[TablePart]:
    """Return the parts, each with only those of the user's `columns` that are its own."""
    own = [{x: header for x, header in part.data.columns.items() if x in _TIMES} for part in parts]
    for name, text in data.named.items():
        file, _, header = text.rpartition(":")
        holders = [k for k, part in enumerate(parts) if file in (part.label, Path(part.label).name)]
        if holders:
            tables[holders[0]].column(header)
        else:
            header = text
            holders = [k for k, table in enumerate(tables) if table.find_column(header) is not None]
        if not holders:
            raise _in_no_table(parts, header)
        if len(holders) > 1 and name not in shared:
            namesakes = [k for k in holders if stem_of(parts[k]) == split_element(name)[0]]
            if len(namesakes) != 1:
                raise in_several_tables([parts[k] for k in holders], name, header)
            holders = namesakes
        for k in holders:
            own[k][name] = header
    return [
        TablePart(
            part.data._replace(columns=columns), part.label, frozenset(data.named.keys() - columns.keys())
        )
        for part, columns in zip(parts, own, strict=True)
    ]


def stem_of(part: TablePart) -> str:
    """Return the name of a table's file without its folder and suffixes."""
    return Path(part.label).name.partition(".")[0]


def _in_no_table(parts: Sequence[TablePart], title: str) -> CompartcError:
    message = f"none of {listed([part.label for part in parts])} has a column `{title}`"
    return error("E503", message, "check its spelling")


def in_several_tables(parts: Sequence[TablePart], name: str, header: str) -> CompartcError:
    """Return the error for a series that more than one of the tables has."""
    message = f"`{name}` could be read from each of {listed([part.label for part in parts])}"
    choice = option("columns", {name: f"{parts[0].label}:{header}"})
    return error("E608", message, f"say which, as in {choice}; or if they continue each other, join them")
