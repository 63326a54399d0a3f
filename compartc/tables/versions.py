"""Tables that hold several versions of their data, told apart by a column `as_of`.

A version may repeat all rows, or give only those that are new or changed. What was known at a date is the
latest version of each row up to then. A stamp is the time of a version: days since 1970, or a plain number.
"""

import datetime
import functools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import CompartcError, Place, error
from compartc.spelling import counted, listed
from compartc.tables import dates
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import is_blank, is_number, read_number
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import date_columns, find_clock
from compartc.tables.titles import label_of, normalise_title

AS_OF = "as_of"
_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(days=1)
# Columns of words that say something about a row, and may change while it stays the same row.
_REMARKS = re.compile(r"(?:note|comment|remark|status|flag|provisional|preliminary|version|issue|revis)")
# So many rows show which columns hold the times.
_SAMPLE = 2000

Codes = NDArray[np.intp]


class VersionTable(TextTable):
    """What was known at one date, without the column `as_of`. It has these `columns` of the `whole` table."""

    def __init__(self, whole: TextTable, rows: list[Row], columns: list[int], options: Conventions) -> None:
        self._whole, self._columns = whole, columns
        self._originals = {row.line: row for row in (whole.header, *rows)}
        super().__init__(whole.sheet, self.narrowed(whole.header), list(map(self.narrowed, rows)), options)
        self.notes += whole.notes
        self.left_out += whole.left_out

    def narrowed(self, row: Row) -> Row:
        """Return a row of the whole table with only the columns of this one."""
        return Row(row.line, [row.cells[k] for k in self._columns])

    def place(self, row: Row, column: int) -> Place:
        """Return where a cell stands in the file."""
        if column >= len(self._columns) or row.line not in self._originals:
            return super().place(row, column)
        return self._whole.place(self._originals[row.line], self._columns[column])


class Versions:
    """The versions of a table, up to the one that the option `as_of` names.

    Attributes:
        stamps: The stamp of each version, in order.
        names: What each is called, which the option `as_of` takes too.
        is_dated: Whether the stamps are dates.
        extracted: The series that were made of each version, so that a backtest makes them only once.
    """

    def __init__(self, whole: TextTable, column: int, across: list[int], keys: Collection[int]) -> None:
        """Take the table of all versions, and its `column` of stamps.

        `across` are the columns of a wide table whose titles are times. `keys` hold times or labels.
        """
        self._whole, self._column, self._across = whole, column, across
        self.extracted: dict[str, dict[int, Any]] = {}
        codes, firsts = _coded(whole.rows, column)
        moments = [self._moment(whole.rows[k]) for k in firsts]
        self.is_dated = isinstance(moments[0], datetime.datetime)
        for k, moment in zip(firsts, moments, strict=True):
            if moment is None or isinstance(moment, datetime.datetime) != self.is_dated:
                cell = whole.rows[k].cells[column]
                message = f"`{cell}` is not the date of a version" if cell else "this row has no `as_of`"
                hint = "write the date on which the row was known, as YYYY-MM-DD"
                raise error("E510", message, hint, whole.place(whole.rows[k], column))
        self.stamps, inverse = np.unique([_stamp(x) for x in moments], return_inverse=True)
        self.names = [self._name(x) for x in self.stamps]
        count = self.index_at(whole.conventions) + 1
        self.stamps, self.names = self.stamps[:count], self.names[:count]
        versions = inverse[codes]
        self._rows = [whole.rows[k] for k in np.flatnonzero(versions < count).tolist()]
        self._versions = versions[versions < count]
        self._identities = None
        if not whole.conventions.count:
            self._identities = _identities(whole, self._rows, self._versions, keys, [column, *across])

    def _moment(self, row: Row) -> datetime.datetime | float | None:
        """Return the date or the number in a row's `as_of`, or None."""
        whole = self._whole
        if not is_number(row.cells[self._column]):
            return whole.date(row, self._column)
        number = whole.number(row, self._column) or 0.0
        return dates.from_number(number, whole.conventions.dates, whole.sheet.epoch) or number

    def _name(self, stamp: float) -> str:
        if not self.is_dated:
            return f"{stamp:.15g}"
        moment = _EPOCH + datetime.timedelta(seconds=round(stamp * 86400))
        return moment.isoformat() if (self.stamps % 1).any() else moment.date().isoformat()

    def _limit(self, options: Conventions) -> float:
        """Return the latest stamp that the option `as_of` takes in. A date alone takes in its whole day."""
        text = options.as_of
        if text is None:
            return math.inf
        if self.is_dated and re.match(r"\d{4}-\d\d-\d\d", text) and (readings := dates.dates_by_order(text)):
            has_hour = ":" in text
            return _stamp(readings["ymd"]) + (1 if has_hour else 86399.5) / 86400
        if not self.is_dated and (number := read_number(text, "point")) is not None:
            return number
        message = f"{options.written('as_of', text)} is not a {'date' if self.is_dated else 'number'}"
        raise error("E510", message, f"write it as in {options.written('as_of', self.names[-1])}")

    def index_at(self, options: Conventions) -> int:
        """Return the position of the latest version that the option `as_of` takes in."""
        index = int(np.searchsorted(self.stamps, self._limit(options), side="right")) - 1
        if index < 0:
            message = f"`{self._whole.name}` has no version as early as {options.as_of}"
            raise error("E510", message, f"its first is of {self.names[0]}")
        return index

    def table(self, options: Conventions) -> tuple[VersionTable, list[int]]:
        """Return what was known at `options.as_of`, and its columns whose titles are times."""
        whole, index = self._whole, self.index_at(options)
        known = self._rows_known(index)
        rows = [self._rows[k] for k in known.tolist()]
        # A wide table has empty columns for the times that were still to come.
        across = list(self._across)
        while len(across) > 1 and not any(row.cells[across[-1]] for row in rows):
            across.pop()
        unknown = {self._column, *self._across[len(across) :]}
        columns = [k for k in range(len(whole.header.cells)) if k not in unknown]
        table = VersionTable(whole, rows, columns, options)
        dropped = np.flatnonzero(self._versions[known] < index)
        if len(dropped) and self._repeats_rows(index):
            lacking = counted(len(dropped), "earlier row")
            message = f"the version of {self.names[index]} lacks {lacking}, kept all the same"
            hint = "if such a row was withdrawn, or its label renamed, repeat it with an empty cell"
            table.warn(message, hint, table.rows[dropped[0]])
        if whole.unfiltered_times:
            limit = self._limit(options)
            table.unfiltered_times = lambda some: [
                table.narrowed(row) for row in self._unfiltered_times([columns[k] for k in some], limit)
            ]
        return table, [columns.index(k) for k in across]

    def _repeats_rows(self, index: int) -> bool:
        """Return whether a version has a row just as the one before had it, as a list of changes does not."""
        column = self._column
        before, own = (
            {
                (*self._rows[k].cells[:column], *self._rows[k].cells[column + 1 :])
                for k in np.flatnonzero(self._versions == x)
            }
            for x in (index - 1, index)
        )
        return not own.isdisjoint(before)

    def _unfiltered_times(self, columns: list[int], limit: float) -> list[Row]:
        """Return a row for each time that the versions up to `limit` have under any label."""
        assert self._whole.unfiltered_times
        rows = self._whole.unfiltered_times((*columns, self._column))
        return [row for row in rows if (moment := self._moment(row)) is not None and _stamp(moment) <= limit]

    def _rows_known(self, index: int) -> Codes:
        """Return the positions of the rows that stood in this version, in the order in which they came."""
        if self._identities is None:
            return self._whole_list(index)
        known = np.flatnonzero(self._versions <= index)
        identities, versions = self._identities[known], self._versions[known]
        latest = np.zeros(identities.max() + 1, dtype=np.intp)
        np.maximum.at(latest, identities, versions)
        first = np.full(len(latest), np.iinfo(np.intp).max)
        np.minimum.at(first, identities, versions * len(self._rows) + known)
        is_latest = versions == latest[identities]
        return known[is_latest][np.argsort(first[identities[is_latest]], kind="stable")]

    def _whole_list(self, index: int) -> Codes:
        """Return the rows of one version of a line list, whose cases have nothing to be recognised by."""
        column = self._whole.column(self._whole.conventions.count or "")
        before, rows = (np.flatnonzero(self._versions == k) for k in (index - 1, index))
        earlier, later = (Counter(self._rows[k].cells[column] for k in some) for some in (before, rows))
        if (earlier - later).total() > max(earlier.total() / 3, 1) or (earlier and not earlier & later):
            message = f"the version of {self.names[index]} lacks many of the cases of the one before"
            hint = (
                "each version of a line list must be the whole list; if this is a date of report, rename it"
            )
            raise error("E510", message, hint, self._whole.place(self._rows[rows[0]], self._column))
        return rows


def find_versions(
    table: TextTable, across: list[int], time: str | None, labels: Sequence[str]
) -> Versions | None:
    """Return the versions of a table over time, or None if it has none.

    `time` and `labels` are the titles that the user gave for times and labels. A column `as_of` is an
    ordinary one if the user names it as such, or if no other column gives a time.
    """
    options = table.conventions
    column = table.find_column(AS_OF)
    named = [
        table.find_column(x) for x in (time, options.time, options.count, *options.sum_over, *labels) if x
    ]
    if not table.rows:
        return None
    if column is not None and column not in named:
        clock = () if across else _time_columns(table, column, time)
        if across or clock:
            return Versions(table, column, across, {*clock, *(k for k in named if k is not None)})
    for name in ("as_of", "revisions"):
        if value := getattr(options, name):
            message = f"{options.written(name, value)} is given, but `{table.name}` has no versions"
            if column is None:
                hint = f"they need a column `as_of`, and it has {listed(filter(None, table.header.cells))}"
            else:
                hint = (
                    "they need `as_of` for the date on which a row was known, and another column for its time"
                )
            raise error("E510", message, hint)
    return None


def _time_columns(table: TextTable, stamps: int, time: str | None) -> Sequence[int]:
    """Return the columns other than `stamps` that hold times."""
    sample = TextTable(table.sheet, table.header, table.rows[:_SAMPLE], table.conventions)
    try:
        return find_clock(sample, [stamps], None, time).columns
    except CompartcError:  # if it is open which of them is meant, the reader of the series says so
        return [k for k in date_columns(sample) if k != stamps]


def _stamp(moment: Any) -> float:
    return (moment - _EPOCH) / _DAY if isinstance(moment, datetime.datetime) else moment


def _coded(rows: Sequence[Row], column: int) -> tuple[Codes, list[int]]:
    """Return a number for each row's cell, and for each number the position of the first row with it."""
    firsts: dict[str, int] = {}
    positions = np.array([firsts.setdefault(row.cells[column], k) for k, row in enumerate(rows)])
    distinct = list(firsts.values())
    codes = np.zeros(len(rows), dtype=np.intp)
    codes[distinct] = np.arange(len(distinct))
    return codes[positions], distinct


def _combined(first: Codes, second: Codes) -> Codes:
    """Return a number from 0 for each distinct pair of codes."""
    pairs = first * (second.max() + 1) + second
    if pairs.max() > 20 * len(pairs):
        return np.unique(pairs, return_inverse=True)[1]
    is_present = np.zeros(pairs.max() + 1, dtype=bool)
    is_present[pairs] = True
    return np.searchsorted(np.flatnonzero(is_present), pairs)


def _identities(
    table: TextTable, rows: list[Row], versions: Codes, keys: Collection[int], ignored: Collection[int]
) -> Codes:
    """Return a number for each row, which the versions of one row share.

    A row is known by its time and its labels. Columns of words are labels. So are columns of numbers that are
    needed to tell the rows of a version apart, such as the codes of districts.
    """
    identities = np.zeros(len(rows), dtype=np.intp)
    numeric: dict[int, Codes] = {}
    filtered = {table.column(title) for title, _ in table.conventions.where}
    for k, title in enumerate(table.header.cells):
        is_key = k in keys or k in filtered
        is_aside = _REMARKS.match(normalise_title(title)) or normalise_title(title) in ("", "unnamed: 0")
        if k in ignored or (is_aside and not is_key):
            continue
        codes, firsts = _coded(rows, k)
        cells = [rows[first].cells[k] for first in firsts]
        if is_key or _are_labels(cells):
            # As for an index, 01 and 1 are one label, and letter case does not count.
            spelt = np.unique([normalise_title(label_of(x)) for x in cells], return_inverse=True)[1]
            identities = _combined(identities, spelt[codes])
        else:
            numeric[k] = codes
    within_version = _combined(identities, versions)

    def count(columns: Collection[int]) -> int:
        return int(functools.reduce(_combined, map(numeric.__getitem__, columns), within_version).max()) + 1

    if count([]) == len(rows):
        return identities
    # Values differ more than codes do, so they are tried first. A few clashes are mistakes in the file.
    needed, enough = set(numeric), count(numeric) - len(rows) // 100
    for k in sorted(numeric, key=lambda k: (numeric[k].max(), k), reverse=True):
        if count(needed - {k}) >= enough:
            needed.remove(k)
    if needed and len(needed) == len(numeric):
        needed.remove(max(needed))
    return functools.reduce(_combined, map(numeric.__getitem__, needed), identities)


def _are_labels(cells: list[str]) -> bool:
    """Return whether most of these distinct cells are words, or some are codes such as 01."""
    filled = [x for x in cells[:_SAMPLE] if not is_blank(x)]
    return 2 * sum(map(is_number, filled)) < len(filled) or any(re.fullmatch(r"0\d+", x) for x in filled)
