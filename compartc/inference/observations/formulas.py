"""The formulas of each observed series, made ready for the periods that its counts cover."""

import math
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.inference.observations.columns import AlignedColumns
from compartc.inference.observations.period_formulas import FormulaSplitter, Outputs, PeriodSum
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# Periods count as equal below this ratio of their lengths, as months do.
EQUAL_PERIOD_RATIO = 1.12
# A spec's step of 1/7, 1/12, 1/52 or 1/365 says that its unit of time is a week or a year.
_CALENDAR_PARTS = (7, 12, 52, 365)
_MOST_INTERVALS = 100_000
# What is left of a period joins its first interval, if it is less than this share of one.
_SLACK = 0.3


class ObservationModel(NamedTuple):
    """What a series is compared with: a distribution, and the formulas of its arguments.

    The formulas are arrays on `axes`, and `stratum` is the flat position of the element that is meant.
    """

    family: str
    arguments: tuple[ex.Expr, ...]
    axes: tuple[str, ...] = ()
    stratum: int = 0


class SeriesFormulas:
    """The splitting of each series' formulas for its periods, which adds any caveats to `warnings`.

    It adds to `outputs` the formulas that the model must give for them.
    """

    def __init__(
        self, runner: Runner, aligned: AlignedColumns, warnings: list[Diagnostic], outputs: Outputs
    ) -> None:
        self._graph, self._outline = runner.program.graph, runner.outline
        self._aligned, self._warnings = aligned, warnings
        self._splitter = FormulaSplitter(self._graph, outputs)
        self._interval = interval_length(
            self._outline, aligned.row_spacing, aligned.t[-1] - self._outline.start
        )

    def arguments(
        self, name: str, target: ObservationModel, lengths: Vector | None
    ) -> tuple[tuple[ex.Expr, ...], float | None]:
        """Return the split arguments for periods of these lengths, and their interval if they need one."""
        is_summed = lengths is not None and bool(self._aligned.table.conventions.sum_every)
        is_sum_of_rows = is_summed and self._aligned.row_spacing < 1.5 * self._interval
        arguments = self._splitter.arguments(target.family, target.arguments, target.axes, is_sum_of_rows)
        if lengths is None:
            return arguments, None
        mean = target.arguments[0]
        if interval_counts(lengths, self._interval).max() > 1 and not is_sum_of_rows:
            self._warn_of_whole_periods(name, mean, is_summed)
        if not any(isinstance(node, PeriodSum) for x in arguments for node in ex.walk(x)):
            return arguments, None
        if not self._outline.first_day and self._outline.step < 0.7 * self._interval and not is_sum_of_rows:
            message = (
                f"the factors of the counts of `{split_element(name)[0]}` are read once in each "
                f"{self._interval:g} of time, and not at the spec's step of {self._outline.step:g}"
            )
            hint = (
                "that suits days; a factor that changes sooner belongs in a flow, whose `incidence` is exact"
            )
            self._warnings.append(Diagnostic("W610", message, hint))
        return arguments, self._interval

    def _warn_of_whole_periods(self, name: str, mean: ex.Expr, is_summed: bool) -> None:
        """Warn of the parts of a mean that cannot be spread over the intervals of a period."""
        whole = split_element(name)[0]
        if levels := self._splitter.levels_read_at_end(mean):
            message = f"`{show(levels[0])}` is read only at the end of each period of `{whole}`"
            hint = (
                "a factor of `incidence` acts over the whole period: write it as one, or as a flow of its own"
            )
            self._warnings.append(self._graph.fault("W610", levels[0].span, message, hint))
        elif is_summed and not self._splitter.is_proportional(mean):
            message = (
                f"the mean of `{whole}` is not proportional to `incidence`, and is applied once to each sum"
            )
            hint = "if it describes one row of the file, fit the rows as they are"
            self._warnings.append(Diagnostic("W610", message, hint))


def interval_length(outline: Outline, row_spacing: float, span: float) -> float:
    """Return the time for which one value of a factor in `observe` holds.

    It is the unit of time, which with dates is a day; or the spacing of the file's rows, if that is less. It
    does not depend on how the rows are summed, so that a sum has the same mean as its parts together.
    """
    length = min(1.0, row_spacing)
    if not outline.first_day and round(1 / outline.step) in _CALENDAR_PARTS:
        length = min(length, outline.step)
    length *= max(math.ceil(span / length / _MOST_INTERVALS), 1)
    if outline.discrete:
        return outline.step * max(math.floor(length / outline.step + 1e-6), 1)
    return length


def interval_counts(lengths: Vector, interval: float) -> Any:
    """Return how many intervals make up periods of these lengths."""
    return np.maximum(np.ceil(lengths / interval - _SLACK), 1).astype(int)
