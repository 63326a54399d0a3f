"""The series of a table as its earlier versions had them."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.inference.observations.revisions import Revisions, estimate_revisions
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element
from compartc.tables.reader import read_table
from compartc.tables.series import ExtractedSeries, SeriesRequest
from compartc.tables.table import TextTable
from compartc.tables.time_columns import Calendar, TimeColumns

# Revisions are learnt from so many earlier versions: from more of a small table, as they are quickly read.
_LEAST_VERSIONS, _MOST_VERSIONS, _ROWS_READ = 16, 60, 100_000


class History:
    """The `wanted` series in each version of a `table`, up to the one that it holds.

    `names` are those of these versions, and `stamps` their times.
    """

    def __init__(
        self,
        table: TextTable,
        wanted: Mapping[str, SeriesRequest],
        calendar: Calendar,
        clock: TimeColumns,
        since: Any,
        since_previous: bool | None,
    ) -> None:
        assert table.versions
        self._table, self.versions = table, table.versions
        self._wanted = wanted
        self._reading = calendar, clock, (since, None), since_previous
        count = self.versions.index_at(table.conventions) + 1
        self.names, self.stamps = self.versions.names[:count], self.versions.stamps[:count]
        self._known = self.versions.extracted.setdefault(repr((table.header, wanted, self._reading)), {})

    def series(self, index: int) -> dict[str, tuple[Vector, Vector]]:
        """Return the times and the values of each series in a version. One that cannot be read has none."""
        if index not in self._known:
            self._known[index] = {}
            titles = self._table.header.cells
            options = self._table.conventions._replace(as_of=self.names[index])
            with contextlib.suppress(CompartcError):  # a first version may be too short for a sum, say
                table = read_table(self.versions, options, [titles[k] for k in self._table.views])
                if table.header.cells == titles:
                    extracted = ExtractedSeries(table, self._wanted, *self._reading).series
                    self._known[index] = {
                        name: (x.t[is_known], x.values[is_known])
                        for name, x in extracted.items()
                        if (is_known := ~np.isnan(x.values)).any()
                    }
        return self._known[index]

    def last_time(self, index: int) -> float:
        """Return the time of the last value in a version, or minus infinity if it has none."""
        return float(max((t[-1] for t, _ in self.series(index).values()), default=-np.inf))

    def revisions(self, t: Vector) -> dict[str, Revisions]:
        """Return the revisions to expect of each series at the times `t`. Strata are pooled."""
        count = int(np.clip(_ROWS_READ // len(self._table.rows), _LEAST_VERSIONS, _MOST_VERSIONS))
        recent = range(len(self.names))[-count - 1 :]
        kinds: dict[str, list[str]] = {}
        for name in self.series(recent[-1]):
            kinds.setdefault(split_element(name)[0], []).append(name)
        revisions = {}
        for names in kinds.values():
            times = np.unique(np.concatenate([self.series(recent[-1])[name][0] for name in names]))
            reports = np.array([[self._values_at(k, name, times) for name in names] for k in recent])
            has_values = ~np.isnan(reports).all(axis=(1, 2))
            reports = reports[has_values]
            expected = estimate_revisions(
                reports, self._ages(reports, self.stamps[recent][has_values], times)
            )
            places = np.minimum(np.searchsorted(times, t), len(times) - 1)
            for name, completeness, sd in zip(names, *expected, strict=True):
                revisions[name] = Revisions(completeness[places], sd[places])
        return revisions

    def _values_at(self, index: int, name: str, times: Vector) -> Vector:
        """Return the values that a series had at these times in a version, with NaN where it had none."""
        if name not in self.series(index):
            return np.full(len(times), np.nan)
        t, values = self.series(index)[name]
        places = np.minimum(np.searchsorted(t, times), len(t) - 1)
        return np.where(t[places] == times, values[places], np.nan)

    def _ages(self, reports: Vector, stamps: Vector, times: Vector) -> Any:
        """Return the age of each row in each version, of shape (versions, times)."""
        newest = np.where(np.isnan(reports), 0, np.arange(len(times))).max(axis=(1, 2))
        ages = newest[:, None] - np.arange(len(times))
        calendar = self._reading[0]
        if len(times) == 1 or self.versions.is_dated != bool(calendar.first_day):
            return ages
        # In a version that came later than usual after its newest row, all rows have had longer to fill.
        delays = (stamps - times[newest]) / np.median(np.diff(times))
        extra = np.maximum(np.floor(delays - np.median(delays) + 0.25), 0).astype(int)
        return np.where(ages >= 0, ages + extra[:, None], ages)
