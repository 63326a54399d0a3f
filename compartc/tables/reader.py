"""The one reader of users' tables."""

import contextlib
import datetime
import functools
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from compartc.diagnostics import CompartcError, Place, error
from compartc.files import File, read_bytes
from compartc.spelling import canonical, did_you_mean, listed
from compartc.tables import dates, numbers
from compartc.tables.conventions import Conventions
from compartc.tables.layout import header_and_body
from compartc.tables.sheets import Row, Sheet, from_columns, read_sheets

_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 cp850 mac_roman cp932 gbk big5 cp949"


def loosely(title: str) -> str:
    """`In Bed` is `in_bed`."""
    return re.sub(r"[\s_]+", " ", canonical(title).casefold()).replace(", ", ",")


def spellings(cell: str, is_guessed: bool) -> list[str]:
    """Where the code page is unknown, a name that the spec has is looked for in each."""
    found = [cell]
    if is_guessed and not cell.isascii():
        data = b"".join(c.encode("cp1252", "ignore") or c.encode("latin-1", "replace") for c in cell)
        for page in _CODE_PAGES.split():
            with contextlib.suppress(UnicodeError):
                found.append(data.decode(page))
    return found


class Table:
    """Cells stay text until a caller says what they should be."""

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], conventions: Conventions) -> None:
        self.name, self.is_guessed, self._sheet = sheet.name, sheet.is_guessed, sheet
        self.header, self.rows, self.conventions = header, rows, conventions
        self._marks: dict[int, str] = {}
        self._orders: dict[int, str] = {}
        width = len(header.cells)
        if not sheet.is_text:  # a workbook's rows end at their last filled cell
            header.cells.extend([""] * (max((len(row.cells) for row in rows), default=0) - width))
            width = len(header.cells)
        for row in rows:
            if any(row.cells[width:]):
                message = f"this row has {len(row.cells)} cells, and the header has {width}"
                raise self.fault(
                    row, width, message, "name every column, and put a cell with a comma in quotes"
                )
            row.cells.extend([""] * (width - len(row.cells)))

    def find_column(self, *titles: str) -> int | None:
        """The column with the first of `titles` that the table has. Letter case only breaks ties."""
        for title in titles:
            for fold, index in self._titles.items():
                if len(found := index.get(fold(title), [])) > 1:
                    raise self.fault(self.header, found[1], f"two columns are named `{title}`", "rename one")
                if found:
                    return found[0]
        return None

    @functools.cached_property
    def _titles(self) -> dict[Any, dict[str, list[int]]]:
        indexes: dict[Any, dict[str, list[int]]] = {canonical: {}, loosely: {}}
        for k, cell in enumerate(self.header.cells):
            for fold, index in indexes.items():
                for title in set(map(fold, spellings(cell.removeprefix("'"), self.is_guessed))):
                    index.setdefault(title, []).append(k)
        return indexes

    def column(self, title: str) -> int:
        found = self.find_column(title)
        if found is None:
            hint = did_you_mean(title, filter(None, self.header.cells))
            raise error("E503", f"`{self.name}` has no column `{title}`", hint)
        return found

    def asking_for(self, name: str, header: str = "HEADER") -> str:
        """The hint where a column that is needed was not found."""
        titles = listed(filter(None, self.header.cells))
        return f"it has {titles}: say which is which, as in `--column {name}={header}`"

    def number(self, row: Row, column: int, is_small: bool = False) -> float | None:
        """The cell as a number, or None if it is empty. One that `is_small` has no thousands."""
        cell = row.cells[column]
        if is_small and numbers.is_ambiguous(cell):
            return numbers.read_number(cell, "comma" if "," in cell else "point")
        if (
            self._sheet.is_text
            and self._sheet.delimiter == ","
            and cell.isdecimal()
            and self._spills(row, column)
        ):
            message = (
                f"`{cell},{row.cells[column + 1]}` looks like one number that has spilt into the next column"
            )
            raise self.fault(row, column, message, "write it without the comma, or put it in quotes")
        mark = self._mark(row, column) if "," in cell or "." in cell else "point"
        if (value := numbers.read_number(cell, mark)) is None and not numbers.is_missing(cell):
            hint = "write a plain number, such as 1234.5, or leave the cell empty"
            if numbers.is_number(cell):
                hint = f"this table is read with a decimal {mark}: write all its numbers in one way"
            raise self.fault(row, column, f"`{cell}` is not a number", hint)
        return value

    def _spills(self, row: Row, column: int) -> bool:
        following = row.cells[column + 1] if column + 1 < len(self.header.cells) else ""
        return following.isdecimal() and column + 1 in self._remarks

    @functools.cached_property
    def _remarks(self) -> set[int]:
        """The last column, if it is for remarks. Any other would push a row past the header."""
        last = len(self.header.cells) - 1
        is_titled = re.match("note|comment|remark|description|source|unit", loosely(self.header.cells[last]))
        digits = [row.cells[last] for row in self.rows if row.cells[last].isdecimal()]
        is_padded = len(digits) < len(self.rows) and any(len(x) == 3 and x[0] == "0" for x in digits)
        return {last} if is_padded or (is_titled and len(digits) < len(self.rows)) else set()

    def _mark(self, row: Row, column: int) -> str:
        if column not in self._marks:
            cells = [other.cells[column] for other in self.rows]
            shown = numbers.shown_marks(cells) or self._all_marks
            mark = self.conventions.decimal or (next(iter(shown)) if len(shown) == 1 else None)
            doubtful = next((x for x in (row, *self.rows) if numbers.is_ambiguous(x.cells[column])), None)
            if not mark and doubtful:
                mark = (
                    None
                    if shown
                    else numbers.likely_mark(cells, doubtful.cells[column], self._sheet.delimiter)
                )
                if not mark:
                    cell = doubtful.cells[column]
                    whole, fraction = re.sub("[.,]", "", cell), cell.replace(",", ".")
                    hint = self.conventions.remedy(
                        "decimal", ("point", "comma"), f"write {whole} or {fraction}0"
                    )
                    raise self.fault(doubtful, column, f"`{cell}` could mean {whole} or {fraction}", hint)
            self._marks[column] = mark or ""
        return self._marks[column] or next(iter(numbers.shown_marks([row.cells[column]])), "point")

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        return numbers.shown_marks(cell for row in (self.header, *self.rows) for cell in row.cells)

    def date(self, row: Row, column: int) -> datetime.datetime | None:
        """None if the cell is no date."""
        cell = row.cells[column]
        if not (found := dates.readings(cell)):
            return None
        if len(found) == 3 and len(set(found.values())) == 1:
            return found["ymd"]
        if column not in self._orders:
            self._orders[column] = self.conventions.dates or self._order(row, column)
        if self._orders[column] not in found:
            hint = "write all dates in one way; YYYY-MM-DD is never in doubt"
            raise self.fault(row, column, f"`{cell}` is no date in the order {self._orders[column]}", hint)
        return found[self._orders[column]]

    def _order(self, first: Row, column: int) -> str:
        readings = [(row, found) for row in self.rows if (found := dates.readings(row.cells[column]))]
        fitting = [x for x in ("dmy", "mdy", "ymd") if all(x in found for _, found in readings)]
        orders = [x for x in fitting if x in dates.usual_orders(first.cells[column])] or fitting
        for row, found in readings:
            if len(meant := {found[order].date() for order in orders}) > 1:
                message = f"`{row.cells[column]}` could mean {' or '.join(map(str, sorted(meant)))}"
                raise self.fault(
                    row, column, message, self.conventions.remedy("dates", tuple(orders), "write YYYY-MM-DD")
                )
        return orders[0] if orders else next(iter(dates.readings(first.cells[column])))

    def place(self, row: Row, column: int) -> Place:
        text, start = self._sheet.lines[row.line - 1], 0
        for cell in row.cells[:column]:
            start = max(start, text.find(cell, start)) + len(cell) + 1
        cell = row.cells[column]
        start = min(max(start, text.find(cell, start)), len(text))
        return Place(self.name, row.line, start + 1, len(cell), text)

    def fault(self, row: Row, column: int, message: str, hint: str) -> CompartcError:
        return error("E503", message, hint, self.place(row, column))


def read_table(data: Any, conventions: Conventions, wanted: Iterable[str], least: int = 1) -> Table:
    """`data` is a path, a `File` or columns in memory. The header is known by holding `least` of `wanted`."""
    is_file, titles = isinstance(data, str | os.PathLike | File), set(map(loosely, wanted))
    if is_file:
        conventions.checked()
        file = data if isinstance(data, File) else File(Path(data), read_bytes(Path(data)))
    sheets = read_sheets(file, conventions) if is_file else [from_columns(data)]
    name = str(data) if is_file else sheets[0].name
    if conventions.sheet is not None:
        known = [sheet.title for sheet in sheets if sheet.title]
        if not (sheets := [sheet for sheet in sheets if loosely(sheet.title) == loosely(conventions.sheet)]):
            hint = did_you_mean(conventions.sheet, known) or "it is no workbook: leave out the sheet"
            raise error("E503", f"`{name}` has no sheet `{conventions.sheet}`", hint)
    if not (sheets := [sheet for sheet in sheets if sheet.rows]):
        raise error("E503", f"`{name}` is empty", "a table has a row of column names, then rows of values")

    def is_wanted(cell: str) -> bool:
        return not titles.isdisjoint(map(loosely, spellings(cell, sheets[0].is_guessed)))

    parts = [(sheet, *header_and_body(sheet, is_wanted, least)) for sheet in sheets]
    scores = [
        (sum(map(is_wanted, header.cells)), any(numbers.is_number(x) for row in body[:9] for x in row.cells))
        for _, header, body in parts
    ]
    if len(best := [part for part, score in zip(parts, scores, strict=True) if score == max(scores)]) > 1:
        options = tuple(sheet.title for sheet, _, _ in best)
        hint = conventions.remedy("sheet", options[:2], "keep the table in a workbook of its own")
        raise error("E503", f"`{name}` has several sheets that could be meant: {listed(options)}", hint)
    return Table(*best[0], conventions)
