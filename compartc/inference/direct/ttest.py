"""Student's and Welch's tests of a column's mean."""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats

from compartc.analysis.summaries.ensembles import SummariesJob
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.inference.observations.columns import DataSource, align_columns
from compartc.inference.observations.formulas import ObservationModel
from compartc.inference.observations.observed_data import read_curve, with_formulas
from compartc.inference.observations.row_plan import RowPlan
from compartc.inference.observations.series import OVER_EMPTY_CELLS, SQUARES, Period, SeriesMaker
from compartc.model.capabilities import Operation, require
from compartc.model.summary_states import has_incidence
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner, not_finite
from compartc.simulate.tasks import FAILED, Task
from compartc.simulate.values import Values
from compartc.tables.conventions import OF_SERIES
from compartc.tables.numbers import read_number
from compartc.tables.series import COUNT, LEVEL, ExtractedSeries, SeriesRequest
from compartc.tables.table import TextTable
from compartc.tables.time_columns import find_clock

_CAUTION = "A large p does not show agreement. "
_CAUTIONS = {
    "one-sample": _CAUTION + "The test also takes the values as independent, which daily estimates are not.",
    "two-sample": _CAUTION
    + "The test compares means alone and ignores time: a curve run backwards passes it as well.",
}


@dataclasses.dataclass(frozen=True)
class TTest:
    """The result of a two-sided t-test, whose `kind` is "one-sample" or "two-sample".

    `means` and `sizes` are of the column, then of what it is set against. `caution` says what the test cannot
    show.
    """

    kind: str
    statistic: float
    degrees_of_freedom: float
    p_value: float
    means: tuple[float, float]
    sizes: tuple[int, int]
    caution: str


def against_table(data: DataSource, column: str, against: Any) -> tuple[TTest, list[Diagnostic]]:
    """Return the test of a column against another column or a number, and the warnings."""
    table = data.table_as_reported([column, str(against)])
    number = read_number(str(against), "point") if table.find_column(str(against)) is None else None
    other = _values(table, str(against)) if number is None else number
    return _test(_values(table, column), other), table.warnings


def against_model(
    data: DataSource, column: str, against: str, runner: Runner, base: Values
) -> tuple[TTest, list[Diagnostic]]:
    """Return the test of a column against the model, and the warnings.

    `against` is a summary such as R0; or else a curve such as I, at the column's times or periods.
    """
    require(Operation.TTEST, runner.outline.features)
    if runner.outline.noises:
        test, warnings = against_model(data, column, against, runner.at_mean, base)
        return test, runner.at_mean_warnings() + warnings
    table, graph = data.table_as_reported([column]), runner.program.graph
    try:
        job = SummariesJob(runner, [against], RunOptions(backend="numpy"))
    except CompartcError as failure:
        if failure.diagnostics[0].code not in ("E206", "E214"):
            raise
    else:
        batch = job(Task(0, 1, base))
        value = batch.columns[against][0]
        if np.isnan(value):
            raise CompartcError(*(fault for _, fault in batch.faults.values()))
        return _test(_values(table, column), float(value)), table.warnings + batch.warnings()
    curve = read_curve(graph, against)
    is_count = has_incidence(graph, curve)
    wanted = SeriesRequest(table.column(column), COUNT if is_count else LEVEL)
    aligned = align_columns(table, data, {column: wanted}, runner.outline)
    maker = SeriesMaker(runner, aligned, data, is_squares=True)
    period = Period() if is_count else None
    readings = maker.periods(None, [column]) if is_count else {}
    if OVER_EMPTY_CELLS in readings:
        message = "cells are empty at regular times, and each count is taken as that of its own row"
        table.warn(message, "if it takes in the empty cells before it, remove their rows")
    elif len(readings) > 1:
        period = Period(first=float(np.median(np.diff(aligned.t))))
        message = "the rows have gaps or are uneven, and each count is taken as all since the row before"
        table.warn(message, "if it covers less, give each row a `start` and an `end`")
    series = maker.series(column, ObservationModel(SQUARES, (curve,)), period)
    plan = RowPlan([series])
    rows = RowsJob(with_formulas(runner, maker.outputs), RunOptions(times=plan.times))
    batch = rows(Task(0, 1, base))
    if FAILED in batch.faults:
        raise CompartcError(batch.faults[FAILED][1])
    expected = plan.arguments(rows, batch)[0][0][0]
    warnings = table.warnings + maker.warnings + batch.warnings()
    is_lost = ~np.isfinite(expected)
    if is_lost.any():
        warnings.append(not_finite(against, expected[is_lost][0], series.t[is_lost][0]))
    return _test(series.values, expected), warnings


def _values(table: TextTable, title: str) -> Any:
    """Return a column's numbers. They need no times, unless the options for reading do."""
    column = table.column(title)
    if column in table.views or any(getattr(table.conventions, name) for name in OF_SERIES):
        clock = find_clock(table, [column], None, None)
        values = ExtractedSeries(table, {title: SeriesRequest(column)}, None, clock).series[title].values
        return values[~np.isnan(values)]
    return np.array([value for row in table.rows if (value := table.number(row, column)) is not None])


def _test(values: Any, other: Any) -> TTest:
    """Return Welch's test against an array, or Student's one-sample test against a number."""
    kind = "two-sample" if np.ndim(other) else "one-sample"
    if len(values) < 2 or (np.ndim(other) and len(other) < 2) or not (np.ptp(values) or np.ptp(other)):
        raise error("E505", "a t-test needs at least two values, which differ", "give more data")
    result = (
        stats.ttest_ind(values, other, equal_var=False)
        if np.ndim(other)
        else stats.ttest_1samp(values, other)
    )
    means, sizes = (float(np.mean(values)), float(np.mean(other))), (len(values), int(np.size(other)))
    return TTest(
        kind, float(result.statistic), float(result.df), float(result.pvalue), means, sizes, _CAUTIONS[kind]
    )
