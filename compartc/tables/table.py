"""A header and its rows, and the reading of single cells as numbers and dates.

A title is the header's cell of a column. Columns are passed around as indices from 0.
"""

import datetime
import functools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from compartc.diagnostics import CompartcError, Diagnostic, Place, error
from compartc.diagnostics.options import option
from compartc.spelling import canonical, counted, did_you_mean, listed
from compartc.tables import dates, numbers
from compartc.tables.conventions import Conventions
from compartc.tables.sheets import Row, Sheet
from compartc.tables.titles import normalise_title, spellings, without_apostrophe

if TYPE_CHECKING:
    from compartc.tables.versions import Versions

T = TypeVar("T")


class TextTable:
    """A table as it was read. Cells stay text until a caller says what they should be.

    The decimal mark and the order of day, month and year are inferred for each column when first needed.
    `is_guessed` says whether the file's encoding had to be guessed.
    """

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], options: Conventions) -> None:
        self.name = sheet.name
        self.is_guessed = sheet.is_guessed
        self.sheet = sheet
        self.header = header
        self.rows = rows
        self.conventions = options
        # By column: the decimal mark, the order of dates, and the rows with a masked cell, by their `id`.
        self._decimal_marks: dict[int, str] = {}
        self._date_orders: dict[int, str] = {}
        self._masked: dict[int, dict[int, Row]] = {}
        self.notes: list[Diagnostic] = []
        # What is not among the rows, in words.
        self.left_out: list[str] = []
        # The column that holds the values of a wide table, or the counts of a line list.
        self.made_column: int | None = None
        # A view is a column that stands for the rows with one label. Each maps to (column of labels, label).
        self.views: dict[int, tuple[int, str]] = {}
        # Further titles by which columns are found.
        self.aliases: dict[str, int] = {}
        # If rows were filtered out and their times matter: a row for each time that these columns had before.
        self.unfiltered_times: Callable[[tuple[int, ...]], list[Row]] | None = None
        # If the file has versions: those, and the name of the one that this table holds.
        self.versions: Versions | None = None
        self.as_of: str | None = None
        width = len(header.cells)
        if not sheet.is_text:  # a workbook's rows end at their last filled cell
            header.cells.extend([""] * (max((len(row.cells) for row in rows), default=0) - width))
            width = len(header.cells)
        for row in rows:
            if len(row.cells) == width:
                continue
            if any(row.cells[width:]):
                message = f"this row has {len(row.cells)} cells, and the header has {width}"
                raise self.fault(
                    row, width, message, "name every column, and put a cell with a comma in quotes"
                )
            row.cells[width:] = [""] * (width - len(row.cells))

    def with_rows(self, rows: list[Row]) -> "TextTable":
        """Return a table with further rows, whose dates are read in the order that was found for these."""
        width = len(self.header.cells)
        for row in rows:
            row.cells.extend([""] * (width - len(row.cells)))
        table = TextTable(self.sheet, self.header, [*self.rows, *rows], self.conventions)
        table._date_orders = dict(self._date_orders)
        return table

    def add_column(self, title: str, cells: Iterable[str]) -> int:
        """Append a column, and return its index."""
        for row, cell in zip(self.rows, cells, strict=False):
            row.cells.append(cell)
        self.header.cells.append(title)
        self.__dict__.pop("_title_indexes", None)
        return len(self.header.cells) - 1

    def cells(self, column: int) -> list[str]:
        """Return the distinct cells of a column, in the order in which they first occur."""
        return list(dict.fromkeys([row.cells[column] for row in self.rows]))

    def title(self, column: int) -> str:
        """Return what messages call a column: its title, or else its number."""
        return self.header.cells[column] or f"column {column + 1}"

    def warn(self, message: str, hint: str, row: Row | None = None, column: int = 0) -> None:
        """Record a warning, which points to a cell if a `row` is given."""
        self.notes.append(Diagnostic("W601", message, hint, row and self.place(row, column)))

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return the warnings about all that has been read of the table so far."""
        of_masks = []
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
            of_masks.append(Diagnostic("W601", message, hint, self.place(first, column)))
        return list(dict.fromkeys(of_masks + self.notes))

    def find_column(self, *titles: str) -> int | None:
        """Return the column with the first of `titles` that the table has, or None.

        Letter case only breaks ties.
        """
        for title in titles:
            for normalise, index in self._title_indexes.items():
                columns = index.get(normalise(title), [])
                if len(columns) > 1:
                    raise self.fault(
                        self.header, columns[1], f"two columns are named `{title}`", "rename one"
                    )
                if columns:
                    return columns[0]
        return next((self.aliases[x] for x in map(normalise_title, titles) if x in self.aliases), None)

    @functools.cached_property
    def _title_indexes(self) -> dict[Any, dict[str, list[int]]]:
        """Return, for the strict and then the loose normalisation of titles, the columns of each title."""
        indexes: dict[Any, dict[str, list[int]]] = {canonical: {}, normalise_title: {}}
        for k, cell in enumerate(self.header.cells):
            for normalise, index in indexes.items():
                for title in set(map(normalise, spellings(without_apostrophe(cell), self.is_guessed))):
                    index.setdefault(title, []).append(k)
        return indexes

    def column(self, title: str) -> int:
        """Return the column with this title, or raise an error that suggests a similar one."""
        column = self.find_column(title)
        if column is None:
            hint = did_you_mean(title, filter(None, self.header.cells))
            raise error("E503", f"`{self.name}` has no column `{title}`", hint)
        return column

    def asking_for(self, name: str, header: str = "HEADER") -> str:
        """Return the hint for a column that is needed and was not found."""
        titles = listed(filter(None, self.header.cells))
        return f"it has {titles}: say which is which, as in {option('columns', {name: header})}"

    def number(self, row: Row, column: int, is_small: bool = False) -> float | None:
        """Return the cell as a number, or None if it is missing or masked. Any other text is refused.

        A value that `is_small` has no thousands, so the comma of 1,234 is a decimal mark.
        """
        cell = row.cells[column]
        if is_small and numbers.is_ambiguous(cell):
            return numbers.read_number(cell, "comma" if "," in cell else "point")
        if (
            self.sheet.is_text
            and self.sheet.delimiter == ","
            and cell.isdecimal()
            and self._spills_into_remarks(row, column)
        ):
            message = (
                f"`{cell},{row.cells[column + 1]}` looks like one number that has spilt into the next column"
            )
            raise self.fault(row, column, message, "write it without the comma, or put it in quotes")
        if cell.isascii() and cell.isdecimal() and len(cell) < 300:
            return float(cell)
        mark = self._decimal_mark(row, column) if "," in cell or "." in cell else "point"
        if (value := numbers.read_number(cell, mark)) is None and numbers.is_masked(cell):
            self._masked.setdefault(column, {})[id(row)] = row
        elif value is None and not numbers.is_missing(cell):
            hint = "write a plain number, such as 1234.5, or leave the cell empty"
            if numbers.is_number(cell):
                hint = f"this table is read with a decimal {mark}: write all its numbers in one way"
            raise self.fault(row, column, f"`{cell}` is not a number", hint)
        return value

    def _spills_into_remarks(self, row: Row, column: int) -> bool:
        """Return whether the next cell holds digits, though its column is for remarks."""
        return column + 1 in self._remark_columns and row.cells[column + 1].isdecimal()

    @functools.cached_property
    def _remark_columns(self) -> set[int]:
        """Return a set of the last column if it is for remarks, or else an empty one.

        Only there can an unquoted 1,234 spill unnoticed: elsewhere it would push the row past the header.
        """
        if self.made_column is not None:
            return set()
        last = len(self.header.cells) - 1
        is_titled = re.match(
            "note|comment|remark|description|source|unit", normalise_title(self.header.cells[last])
        )
        digits = [row.cells[last] for row in self.rows if row.cells[last].isdecimal()]
        is_padded = len(digits) < len(self.rows) and any(len(x) == 3 and x[0] == "0" for x in digits)
        return {last} if is_padded or (is_titled and len(digits) < len(self.rows)) else set()

    def _decimal_mark(self, row: Row, column: int) -> str:
        """Return the decimal mark, "point" or "comma", with which to read this cell.

        It is the user's choice, or else the one that the column shows, or else the whole table. A number such
        as 1,234 is refused if nothing settles it.
        """
        if column not in self._decimal_marks:
            cells = [other.cells[column] for other in self.rows]
            shown = numbers.shown_marks(cells) or self._all_marks
            mark = self.conventions.decimal or (next(iter(shown)) if len(shown) == 1 else None)
            doubtful = next((x for x in (row, *self.rows) if numbers.is_ambiguous(x.cells[column])), None)
            if not mark and doubtful:
                cell = doubtful.cells[column]
                if not shown:
                    mark = numbers.likely_mark(cells, cell, self.sheet.delimiter)
                if not mark:
                    whole, fraction = re.sub("[.,]", "", cell), cell.replace(",", ".")
                    hint = self.conventions.remedy(
                        "decimal", ("point", "comma"), f"write {whole} or {fraction}0"
                    )
                    raise self.fault(doubtful, column, f"`{cell}` could mean {whole} or {fraction}", hint)
            self._decimal_marks[column] = mark or ""
        return self._decimal_marks[column] or next(iter(numbers.shown_marks([row.cells[column]])), "point")

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        """Return the decimal marks that the cells of the whole table show."""
        return numbers.shown_marks(cell for row in (self.header, *self.rows) for cell in row.cells)

    def date(self, row: Row, column: int) -> datetime.datetime | None:
        """Return the cell as a date, or None if it is none."""
        return (
            self.in_order(row, column, dates.dates_by_order)
            if dates.dates_by_order(row.cells[column])
            else None
        )

    def in_order(self, row: Row, column: int, readings: Callable[[str], Mapping[str, T]]) -> T:
        """Return that one of the cell's `readings` which has the column's order of day, month and year."""
        cell = row.cells[column]
        by_order = readings(cell)
        if len(by_order) == 3 and len(set(by_order.values())) == 1:
            return by_order["ymd"]
        if column not in self._date_orders:
            self._date_orders[column] = self.conventions.dates or self._date_order(row, column, readings)
        if self._date_orders[column] not in by_order:
            hint = "write all dates in one way; YYYY-MM-DD is never in doubt"
            raise self.fault(
                row, column, f"`{cell}` is no date in the order {self._date_orders[column]}", hint
            )
        return by_order[self._date_orders[column]]

    def _date_order(self, first: Row, column: int, readings: Callable[[str], Mapping[str, Any]]) -> str:
        """Return the order, such as "dmy", that fits all dates of the column. Ambiguous dates are refused."""
        distinct = {row.cells[column]: row for row in reversed(self.rows)}
        read = [(distinct[x], by_order) for x in self.cells(column) if (by_order := readings(x))]
        fitting = [x for x in ("dmy", "mdy", "ymd") if all(x in by_order for _, by_order in read)]
        orders = [x for x in fitting if x in dates.usual_orders(first.cells[column])] or fitting
        if len(orders) > 1 and self.unfiltered_times:  # the rows of other districts may settle it
            others = [
                by_order
                for row in self.unfiltered_times((column,))
                if (by_order := readings(row.cells[column]))
            ]
            orders = [x for x in orders if all(x in by_order for by_order in others)] or orders
        for row, by_order in read:
            if len(meant := {_days_in_words(by_order[order]) for order in orders}) > 1:
                message = f"`{row.cells[column]}` could mean {' or '.join(sorted(meant))}"
                raise self.fault(
                    row, column, message, self.conventions.remedy("dates", tuple(orders), "write YYYY-MM-DD")
                )
        return orders[0] if orders else next(iter(readings(first.cells[column])))

    def place(self, row: Row, column: int) -> Place:
        """Return where a cell stands in the file, for a diagnostic to point to."""
        text = self.sheet.text_of(row)
        start = 0
        for cell in row.cells[:column]:
            start = max(start, text.find(cell, start)) + len(cell) + 1
        cell = row.cells[column]
        start = min(max(start, text.find(cell, start)), len(text))
        return Place(self.name, row.line, start + 1, len(cell), text)

    def fault(self, row: Row, column: int, message: str, hint: str) -> CompartcError:
        """Return an error that points to a cell."""
        return error("E503", message, hint, self.place(row, column))


def _days_in_words(moment: datetime.datetime | tuple[datetime.datetime, ...]) -> str:
    return " to ".join(str(x.date()) for x in (moment if isinstance(moment, tuple) else [moment]))
