"""The stages of a Kalman filter, and the lanes in which it counts.

An `incidence` is a state of the filter: a counter, which is cleared where a period begins. Periods that
overlap, as those of daily and of weekly counts do, need counters of their own. A *lane* is one set of
counters, and holds periods that do not overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.inference.observations.formulas import interval_counts
from compartc.inference.observations.series import ObservedSeries
from compartc.language import expressions as ex
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

Indices = NDArray[np.intp]
# The lane of what is observed at an instant.
NO_LANE = -1


class Statement(NamedTuple):
    """What the series of one `observe` share. It `is_divided` if some period is a sum over intervals."""

    name: str
    family: str
    arguments: tuple[ex.Expr, ...]
    is_divided: bool


class SeriesPlan(NamedTuple):
    """The stage and the lane of each row of a series, which belongs to the `statement` with this number.

    `interval_rows` and `interval_stages` have the row and the last stage of each interval. A row that is not
    divided is one interval.
    """

    statement: int
    stages: Indices
    lanes: Indices
    interval_rows: Indices
    interval_stages: Indices


class StagePlan:
    """The times at which a filter stops, and what is counted between them.

    Attributes:
        times: The time of each stage.
        statements: The statements that the series belong to.
        series: The plan of each series.
        reported: The stage of each time at which the states are wanted.
        report_lanes: For each of those, the lane that counts from the one before, if any does.
        beginnings: For each lane, the stages at which its periods begin.
    """

    def __init__(
        self, series: Sequence[ObservedSeries], start: float, report_times: Vector, counts_for_reports: bool
    ) -> None:
        intervals = [_interval_ends(item) for item in series]
        periods = [np.array([item.began, item.t]) for item in series if item.began is not None]
        report_periods = np.array([np.append(start, report_times)[:-1], report_times])
        if counts_for_reports:
            periods.append(report_periods)
        edges = [report_times, *(ends for _, ends in intervals), *(x[0] for x in periods)]
        times = np.unique(np.maximum(np.concatenate(edges), start))
        self._rounding = 1e-11 * max(abs(times[0]), abs(times[-1]), 1e-300)
        self.times: Vector = times[np.append(np.diff(times) > self._rounding, True)]
        self._periods = np.unique(np.concatenate([np.zeros(0, int), *map(self._period_numbers, periods)]))
        self._lanes, self.beginnings = self._deal_periods()
        self.reported = self._stages(report_times)
        self.report_lanes = np.full(len(report_times), NO_LANE)
        if counts_for_reports:
            self.report_lanes = self._lanes_of(report_periods)

        keys = [(split_element(item.name)[0], item.family, item.arguments) for item in series]
        divided = {
            key
            for key, item, (rows, _) in zip(keys, series, intervals, strict=True)
            if len(rows) > len(item.t)
        }
        numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        self.statements = [Statement(*key, key in divided) for key in numbers]
        self.series = []
        for key, item, (rows, ends) in zip(keys, series, intervals, strict=True):
            lanes = np.full(len(item.t), NO_LANE)
            if item.began is not None:
                lanes = self._lanes_of(np.array([item.began, item.t]))
            self.series.append(
                SeriesPlan(numbers[key], self._stages(item.t), lanes, rows, self._stages(ends))
            )

    @property
    def uses(self) -> list[tuple[int, int]]:
        """Return each pair of a statement and a lane in which it has rows."""
        return sorted({(x.statement, lane) for x in self.series for lane in np.unique(x.lanes).tolist()})

    def _stages(self, times: Vector) -> Indices:
        return np.searchsorted(self.times, times - self._rounding / 2)

    def _period_numbers(self, periods: Vector) -> Indices:
        """Return a number for each column of a beginning and an end. They ascend with the beginnings."""
        first, last = self._stages(periods)
        return first * len(self.times) + last

    def _lanes_of(self, periods: Vector) -> Indices:
        return self._lanes[np.searchsorted(self._periods, self._period_numbers(periods))]

    def _deal_periods(self) -> tuple[Indices, list[list[int]]]:
        """Give each period the first lane that is free, and return those lanes and each lane's beginnings."""
        lanes: list[int] = []
        free_from: list[int] = []
        beginnings: list[list[int]] = []
        for number in self._periods.tolist():
            first, last = divmod(number, len(self.times))
            lane = next((k for k, stage in enumerate(free_from) if stage <= first), len(free_from))
            if lane == len(free_from):
                free_from.append(last)
                beginnings.append([])
            free_from[lane] = last
            beginnings[lane].append(first)
            lanes.append(lane)
        return np.array(lanes, dtype=np.intp), beginnings


def _interval_ends(item: ObservedSeries) -> tuple[Indices, Vector]:
    """Return the row and the end of each interval of a series. They are counted back from the row's time."""
    if item.began is None or item.interval is None:
        return np.arange(len(item.t)), item.t
    counts = interval_counts(item.t - item.began, item.interval)
    rows = np.repeat(np.arange(len(item.t)), counts)
    steps_back = np.cumsum(counts)[rows] - 1 - np.arange(len(rows))
    return rows, item.t[rows] - item.interval * steps_back
