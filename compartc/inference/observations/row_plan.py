"""The rows of a run that observed series need, and the arguments of their distributions from those rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.inference.observations.formulas import interval_counts
from compartc.inference.observations.period_formulas import OutputReference, PeriodSum
from compartc.inference.observations.series import ObservedSeries
from compartc.language import expressions as ex
from compartc.model.evaluate import apply_operation
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.tasks import FAILED, TaskResult
from compartc.simulate.trajectory import Vector

# For each series, the arguments of its distribution, by member and observation.
Arguments = list[tuple[Vector, ...]]


class _Picks(NamedTuple):
    """The positions of a series' values among the picked rows."""

    # The end of each period, and of each interval.
    periods: slice
    intervals: Any = None
    # How many intervals each period has.
    counts: Any = None


class RowPlan:
    """The times at which a run must give rows, and the rows that each series picks from those.

    Outputs are evaluated as if the `picks` of `times` were the rows. An incidence is the difference between
    two neighbouring rows. So each period is picked as a pair of its own, and then, if its formulas need that,
    as its beginning and the ends of its intervals.
    """

    def __init__(self, series: Sequence[ObservedSeries]) -> None:
        self._series = series
        self._rows: list[_Picks] = []
        wanted, first = [], 0
        # Series with the same periods, as strata have, share their picks.
        known: dict[Any, _Picks] = {}
        for item in series:
            key = item.t.tobytes(), None if item.began is None else item.began.tobytes(), item.interval
            if key not in known:
                times, known[key] = _rows_of(item, first)
                wanted.append(times)
                first += len(times)
            self._rows.append(known[key])
        self.times, self.picks = np.unique(np.concatenate(wanted), return_inverse=True)

    def arguments(self, job: RowsJob, batch: TaskResult) -> Arguments:
        """Return the arguments for a batch of runs at `times`. They are NaN for a member that failed."""
        return self.arguments_from(job.outputs(batch, self.picks), batch.outcomes == FAILED)

    def arguments_from(self, by_output: dict[str, Vector], has_failed: Any) -> Arguments:
        """Return the arguments from the outputs at the picked rows. `has_failed` marks members."""
        outputs = [x.reshape(len(x), len(self.picks), -1) for x in by_output.values()]

        def argument(formula: ex.Expr, item: ObservedSeries, rows: _Picks) -> Vector:
            if isinstance(formula, OutputReference):
                return outputs[formula.position][:, rows.periods, item.stratum]
            with np.errstate(all="ignore"):
                return np.where(has_failed[:, None], np.nan, _value(formula, item, rows, outputs))

        return [
            tuple(argument(formula, item, rows) for formula in item.arguments)
            for item, rows in zip(self._series, self._rows, strict=True)
        ]


def _rows_of(item: ObservedSeries, first: int) -> tuple[Vector, _Picks]:
    """Return the times that a series picks, and their places if the earlier series have picked `first`."""
    if item.began is None:
        return item.t, _Picks(slice(first, first + len(item.t)))
    pairs = np.column_stack([item.began, item.t]).ravel()
    periods = slice(first + 1, first + len(pairs), 2)
    counts = None if item.interval is None else interval_counts(item.t - item.began, item.interval)
    if counts is None or counts.max() == 1:
        return pairs, _Picks(periods)
    # Each period gives its beginning, and then the ends of its intervals, counted back from its own.
    lasts = np.cumsum(counts + 1) - 1
    steps_back = np.repeat(lasts, counts + 1) - np.arange(lasts[-1] + 1)
    edges = np.repeat(item.t, counts + 1) - item.interval * steps_back
    edges[lasts - counts] = item.began
    intervals = first + len(pairs) + np.delete(np.arange(len(edges)), lasts - counts)
    return np.concatenate([pairs, edges]), _Picks(periods, intervals, counts)


def _value(
    formula: ex.Expr, item: ObservedSeries, rows: _Picks, outputs: list[Vector], by_interval: bool = False
) -> Vector:
    """Return a split formula's values by member, and by period or by interval."""
    match formula:
        case OutputReference(position):
            return outputs[position][:, rows.intervals if by_interval else rows.periods, item.stratum]
        case ex.Name(name):
            return np.repeat(item.columns[name], rows.counts if by_interval else 1)[None]
        case PeriodSum((term,)) if rows.counts is None:
            return _value(term, item, rows, outputs)
        case PeriodSum((term,)):
            values = _value(term, item, rows, outputs, by_interval=True)
            return np.add.reduceat(values, np.cumsum(rows.counts) - rows.counts, axis=1)
    assert isinstance(formula, ex.Operation)
    return apply_operation(formula, [_value(x, item, rows, outputs, by_interval) for x in formula.operands])
