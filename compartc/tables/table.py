"""A header and its rows."""

import datetime
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from compartc.diagnostics import CompartcError, Diagnostic, Place, error
from compartc.spelling import canonical, counted, did_you_mean, listed
from compartc.tables import dates, numbers
from compartc.tables.conventions import Conventions
from compartc.tables.sheets import Row, Sheet
from compartc.tables.titles import loosely, spellings, unguarded

T = TypeVar("T")


class Table:
    """Cells stay text until a caller says what they should be."""

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], conventions: Conventions) -> None:
        self.name, self.is_guessed, self.sheet = sheet.name, sheet.is_guessed, sheet
        self.header, self.rows, self.conventions = header, rows, conventions
        self._marks: dict[int, str] = {}
        self._orders: dict[int, str] = {}
        self._masked: dict[int, dict[int, Row]] = {}
        self.notes: list[Diagnostic] = []
        # What is not among the rows, in words.
        self.left_out: list[str] = []
        # The column that holds the values of a wide table, or the counts of a line list.
        self.made_column: int | None = None
        # Columns that stand for the rows with one label: where that label is, and what.
        self.views: dict[int, tuple[int, str]] = {}
        self.aliases: dict[str, int] = {}
        # If rows were filtered out and their times matter: a row for each time that these columns had before.
        self.unfiltered_times: Callable[[Sequence[int]], list[Row]] | None = None
        width = len(header.cells)
        if not sheet.is_text:  # a workbook's rows end at their last filled cell
            header.cells.extend([""] * (max((len(row.cells) for row in rows), default=0) - width))
            width = len(header.cells)
        for row in (row for row in rows if len(row.cells) != width):
            if any(row.cells[width:]):
                message = f"this row has {len(row.cells)} cells, and the header has {width}"
                raise self.fault(
                    row, width, message, "name every column, and put a cell with a comma in quotes"
                )
            row.cells[width:] = [""] * (width - len(row.cells))

    def with_rows(self, rows: list[Row]) -> "Table":
        """Return a table with further rows, whose dates are read in the order that was found for these."""
        width = len(self.header.cells)
        for row in rows:
            row.cells.extend([""] * (width - len(row.cells)))
        table = Table(self.sheet, self.header, [*self.rows, *rows], self.conventions)
        table._orders = dict(self._orders)
        return table

    def add_column(self, title: str, cells: Iterable[str]) -> int:
        for row, cell in zip(self.rows, cells, strict=False):
            row.cells.append(cell)
        self.header.cells.append(title)
        self.__dict__.pop("_titles", None)
        return len(self.header.cells) - 1

    def cells(self, column: int) -> list[str]:
        """The distinct ones, in order."""
        return list(dict.fromkeys([row.cells[column] for row in self.rows]))

    def title(self, column: int) -> str:
        return self.header.cells[column] or f"column {column + 1}"

    def warn(self, message: str, hint: str, row: Row | None = None, column: int = 0) -> None:
        self.notes.append(Diagnostic("W601", message, hint, row and self.place(row, column)))

    @property
    def warnings(self) -> list[Diagnostic]:
        """About all that has been read of it so far."""
        found = []
        for column, masked in self._masked.items():
            first = next(iter(masked.values()))
            kinds = dict.fromkeys(x.cells[column] for x in masked.values())
            message = (
                f"`{self.title(column)}` has {counted(len(masked), 'masked cell')} ({listed(kinds)}), "
                "taken as missing"
            )
            hint = (
                "where small counts are masked, those that remain "
                "are too high; any sum with one is missing too"
            )
            found.append(Diagnostic("W601", message, hint, self.place(first, column)))
        return list(dict.fromkeys(found + self.notes))

    def find_column(self, *titles: str) -> int | None:
        """The column with the first of `titles` that the table has. Letter case only breaks ties."""
        for title in titles:
            for fold, index in self._titles.items():
                if len(found := index.get(fold(title), [])) > 1:
                    raise self.fault(self.header, found[1], f"two columns are named `{title}`", "rename one")
                if found:
                    return found[0]
        return next((self.aliases[x] for x in map(loosely, titles) if x in self.aliases), None)

    @functools.cached_property
    def _titles(self) -> dict[Any, dict[str, list[int]]]:
        indexes: dict[Any, dict[str, list[int]]] = {canonical: {}, loosely: {}}
        for k, cell in enumerate(self.header.cells):
            for fold, index in indexes.items():
                for title in set(map(fold, spellings(unguarded(cell), self.is_guessed))):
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
            self.sheet.is_text
            and self.sheet.delimiter == ","
            and cell.isdecimal()
            and self._spills(row, column)
        ):
            message = (
                f"`{cell},{row.cells[column + 1]}` looks like one number that has spilt into the next column"
            )
            raise self.fault(row, column, message, "write it without the comma, or put it in quotes")
        if cell.isascii() and cell.isdecimal() and len(cell) < 300:
            return float(cell)
        mark = self._mark(row, column) if "," in cell or "." in cell else "point"
        if (value := numbers.read_number(cell, mark)) is None and numbers.is_masked(cell):
            self._masked.setdefault(column, {})[id(row)] = row
        elif value is None and not numbers.is_missing(cell):
            hint = "write a plain number, such as 1234.5, or leave the cell empty"
            if numbers.is_number(cell):
                hint = f"this table is read with a decimal {mark}: write all its numbers in one way"
            raise self.fault(row, column, f"`{cell}` is not a number", hint)
        return value

    def _spills(self, row: Row, column: int) -> bool:
        return column + 1 in self._remarks and row.cells[column + 1].isdecimal()

    @functools.cached_property
    def _remarks(self) -> set[int]:
        """The last column, if it is for remarks. Any other would push a row past the header."""
        if self.made_column is not None:
            return set()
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
                    else numbers.likely_mark(cells, doubtful.cells[column], self.sheet.delimiter)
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
        """Return the cell as a date, or None if it is none."""
        return self.in_order(row, column, dates.readings) if dates.readings(row.cells[column]) else None

    def in_order(self, row: Row, column: int, readings: Callable[[str], Mapping[str, T]]) -> T:
        """Return that one of the cell's `readings` which has the column's order of day, month and year."""
        cell = row.cells[column]
        found = readings(cell)
        if len(found) == 3 and len(set(found.values())) == 1:
            return found["ymd"]
        if column not in self._orders:
            self._orders[column] = self.conventions.dates or self._order(row, column, readings)
        if self._orders[column] not in found:
            hint = "write all dates in one way; YYYY-MM-DD is never in doubt"
            raise self.fault(row, column, f"`{cell}` is no date in the order {self._orders[column]}", hint)
        return found[self._orders[column]]

    def _order(self, first: Row, column: int, readings: Callable[[str], Mapping[str, Any]]) -> str:
        distinct = {row.cells[column]: row for row in reversed(self.rows)}
        read = [(distinct[x], found) for x in self.cells(column) if (found := readings(x))]
        fitting = [x for x in ("dmy", "mdy", "ymd") if all(x in found for _, found in read)]
        orders = [x for x in fitting if x in dates.usual_orders(first.cells[column])] or fitting
        if len(orders) > 1 and self.unfiltered_times:  # the rows of other districts may settle it
            others = [
                found for row in self.unfiltered_times([column]) if (found := readings(row.cells[column]))
            ]
            orders = [x for x in orders if all(x in found for found in others)] or orders
        for row, found in read:
            if len(meant := {_days_in_words(found[order]) for order in orders}) > 1:
                message = f"`{row.cells[column]}` could mean {' or '.join(sorted(meant))}"
                raise self.fault(
                    row, column, message, self.conventions.remedy("dates", tuple(orders), "write YYYY-MM-DD")
                )
        return orders[0] if orders else next(iter(readings(first.cells[column])))

    def place(self, row: Row, column: int) -> Place:
        text, start = self.sheet.text_of(row), 0
        for cell in row.cells[:column]:
            start = max(start, text.find(cell, start)) + len(cell) + 1
        cell = row.cells[column]
        start = min(max(start, text.find(cell, start)), len(text))
        return Place(self.name, row.line, start + 1, len(cell), text)

    def fault(self, row: Row, column: int, message: str, hint: str) -> CompartcError:
        return error("E503", message, hint, self.place(row, column))


def _days_in_words(moment: datetime.datetime | tuple[datetime.datetime, ...]) -> str:
    return " to ".join(str(x.date()) for x in (moment if isinstance(moment, tuple) else [moment]))
