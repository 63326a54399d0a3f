"""Early growth, without a model: the exponential rate of a column, and mean ratios."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.direct.log_linear import Slope, least_squares_slope, poisson_slope
from compartc.inference.observations.columns import DataSource, align_series, left_out_zeros
from compartc.inference.observations.formulas import EQUAL_PERIOD_RATIO
from compartc.inference.observations.series import period_length
from compartc.simulate.trajectory import Vector
from compartc.spelling import counted
from compartc.tables.counts import Series
from compartc.tables.series import COUNT, ExtractedSeries, SeriesRequest
from compartc.tables.table import TextTable

# Where so many are expected, chance does not give a 0.
_LARGE_COUNT = 20
# Ratios of likelihoods, as logarithms.
_SOME_EVIDENCE, _STRONG_EVIDENCE = 2.0, 10.0


@dataclasses.dataclass(frozen=True)
class Growth:
    """The exponential growth of a column.

    Rates are for each unit of the table's time, which with dates is a day. `interval` is the 95% confidence
    interval of `growth_rate`, and `observations` the number of values that were used.
    """

    column: str
    observations: int
    growth_rate: float
    interval: tuple[float, float]
    # None unless it grows.
    doubling_time: float | None
    # For each other column, the mean of its change in a unit of time, divided by `column` before that change.
    ratios: dict[str, float]
    warnings: tuple[Diagnostic, ...]


def early_growth(data: DataSource, column: str, ratios: Sequence[str], period: Any = None) -> Growth:
    """Return the growth of a column. `period` is the time that each value covers, or "previous"."""
    table = data.table_as_reported([column, *ratios])
    wanted = {title: SeriesRequest(table.column(title)) for title in (column, *ratios)}
    if wanted[column].column in map(table.column, table.conventions.cumulative) and not ratios:
        wanted[column] = wanted[column]._replace(kind=COUNT)
    clock = data.clock(table, [x.column for x in wanted.values()], None)
    gathered = ExtractedSeries(table, wanted, None, clock, (data.since, data.until), period == "previous")
    t, series = align_series(gathered.series)
    inside = gathered.timeline.between(t, data.since, data.until)
    values = np.where(inside, series[column].values, np.nan)
    positive = np.count_nonzero(values > 0)
    if positive < 3:
        message = f"`{column}` has {counted(positive, 'positive value')} in this span"
        raise error("E505", message, "a slope with an interval needs three")
    is_used = _usable(table, column, t, values)
    lengths = _lengths(table, column, series[column], is_used, period)
    if lengths is not None:
        is_used &= ~np.isnan(lengths)
    slope = _slope(t, values, lengths, is_used)
    count = int(is_used.sum())
    rate = slope.rate
    margin = slope.standard_error * float(stats.t.ppf(0.975, count - 2))
    warnings = table.warnings
    if period != "previous" and not (table.conventions.cumulative or table.conventions.sum_every):
        warnings += left_out_zeros(column, t[values >= 0], values[values >= 0], table.conventions)
    means = {}
    for title in ratios:
        divisors = np.where(values > 0, values, np.nan)[inside][:-1]
        each = np.diff(series[title].values[inside]) / np.diff(t[inside]) / divisors
        if np.isnan(each).all():
            raise error("E505", f"`{title}` has no two values in a row in this span", "widen it")
        means[title] = float(np.nanmean(each))
    doubling = float(np.log(2) / rate) if rate > 0 else None
    return Growth(column, count, rate, (rate - margin, rate + margin), doubling, means, tuple(warnings))


def _usable(table: TextTable, column: str, t: Vector, values: Vector) -> Any:
    """Return which values the slope takes in. A 0 among large values is a missing report, and no count."""
    is_positive, is_zero = values > 0, values == 0
    if negative := np.count_nonzero(values < 0):
        message = f"`{column}` has {counted(negative, 'negative value')}, which the slope leaves out"
        table.warn(
            message, f"the counts that it corrects stay too high, unless summed with {option('sum_every', 7)}"
        )
    if not is_zero.any():
        return is_positive
    logs = np.log(values[is_positive])
    line = np.polynomial.Polynomial.fit(t[is_positive], logs, 1)
    unit = logs.min() if (values[is_positive] % 1).any() else 0.0
    is_small = np.minimum(line(t), np.interp(t, t[is_positive], logs)) < unit + np.log(_LARGE_COUNT)
    if (is_zero & is_small).any() or table.conventions.missing == "zero":
        return is_positive | is_zero
    message = f"the slope leaves out {counted(is_zero.sum(), 'value')} of 0 among large values of `{column}`"
    table.warn(message, f"if nothing was counted there, give {option('missing', 'zero')}")
    return is_positive


def _lengths(table: TextTable, column: str, series: Series, is_used: Any, period: Any) -> Vector | None:
    """Return the time that each value covers, with NaN where that is open; or None if all are alike."""
    if period is not None and period_length(period, _as_number) < np.inf:
        return None
    stated = series.t - series.began
    if (period is None or table.conventions.sum_every) and not np.isnan(stated[is_used]).all():
        if not _differ(stated[is_used]):
            return None
        message = (
            f"the periods of `{column}` differ in length, so each value "
            "is taken as a count, and divided by that"
        )
        table.warn(message, "if the values are levels, keep only the date at which each was read")
        return stated
    lengths = _since_previous(series, is_used)
    is_known = is_used & ~np.isnan(lengths)
    if not _differ(lengths[is_known]):
        return None
    if period is not None:
        if np.count_nonzero(series.values[is_known] > 0) < 3:
            message = f"`{column}` has fewer than three positive values of a known period"
            raise error("E505", message, "the first row's is not known: give more rows")
        return lengths
    if table.conventions.missing or np.count_nonzero(series.values[is_known] > 0) < 3:
        return None
    return lengths if _are_accumulated(table, column, series, lengths, is_known) else None


def _as_number(period: Any) -> float:
    try:
        return float(period)
    except (TypeError, ValueError):
        hint = "give the time that each count covers, or `previous`"
        raise error("E505", f"{option('period')} is {period!r:.60}", hint) from None


def _differ(lengths: Vector) -> bool:
    """Return whether some periods are longer than others by more than months are."""
    return bool(np.nanmax(lengths) > EQUAL_PERIOD_RATIO * np.nanmin(lengths))


def _since_previous(series: Series, is_used: Any) -> Vector:
    """Return the time since the value before. That of the first is known only if the rows begin evenly."""
    rows = np.flatnonzero(is_used | (series.values > 0) | (series.values < 0))
    steps = np.diff(series.t[rows])
    lengths = np.full(len(series.t), np.nan)
    lengths[rows] = np.append(np.nan if _differ(steps[:7]) else steps[0], steps)
    return lengths


def _are_accumulated(table: TextTable, column: str, series: Series, lengths: Vector, is_used: Any) -> bool:
    """Return whether uneven rows are better taken as all since the row before. Warn if that matters."""
    t, values = series.t, series.values
    each, accumulated = (_slope(t, values, x, is_used) for x in (None, lengths))
    deviances = [_deviance(values[is_used], x.fitted) for x in (each, accumulated)]
    # The log-likelihood ratio, each reading with its own dispersion.
    evidence = is_used.sum() / 2 * np.log(deviances[0] / deviances[1])
    is_accumulated = bool(evidence > _SOME_EVIDENCE)
    is_alike = abs(each.rate - accumulated.rate) <= 0.02 * abs(each.rate)
    if is_accumulated:
        message = (
            f"the rows of `{column}` are uneven, and each value is taken as a count of all since the row "
            f"before, which fits best; otherwise the rate would be {each.rate:.3g}"
        )
    elif evidence > -_STRONG_EVIDENCE and not is_alike:
        message = (
            f"the rows of `{column}` are uneven, and each value is taken as it stands; as counts of all "
            f"since the row before, they would give a rate of {accumulated.rate:.3g}"
        )
    else:
        return False
    hint = (
        f"give {option('period', 'previous')} if a count is all since the row before; "
        f"or {option('period', 1)} if the values are levels, or cover equal times"
    )
    table.warn(message, hint)
    return is_accumulated


def _slope(t: Vector, values: Vector, lengths: Vector | None, is_used: Any) -> Slope:
    """Return the log-linear regression of the used values: quasi-Poisson if any is 0."""
    regression = poisson_slope if (values[is_used] == 0).any() else least_squares_slope
    return regression(t[is_used], values[is_used], None if lengths is None else lengths[is_used])


def _deviance(values: Vector, fitted: Vector) -> float:
    """Return the misfit that `_slope` minimises, kept above that of rounding errors."""
    if (values == 0).any():
        return float(2 * special.kl_div(values, fitted).sum()) + 1e-20
    return float(np.sum(np.log(values / fitted) ** 2)) + 1e-20
