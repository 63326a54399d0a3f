"""Early growth, without a model: the slope of a logarithm, and mean ratios."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import stats

from compartc.calibrate.columns import Data, aligned
from compartc.diagnostics import Diagnostic, error
from compartc.spelling import counted
from compartc.tables.series import COUNT, Gathered, Wanted


@dataclasses.dataclass(frozen=True)
class Growth:
    """Rates are for each unit of the table's time, which with dates is a day. Intervals are of 95%."""

    column: str
    observations: int
    growth_rate: float
    interval: tuple[float, float]
    # None unless it grows.
    doubling_time: float | None
    # For each other column, the mean of its change in a unit of time, divided by `column` before that change.
    ratios: dict[str, float]
    warnings: tuple[Diagnostic, ...]


def early_growth(data: Data, column: str, ratios: Sequence[str]) -> Growth:
    table = data.table([column, *ratios])
    wanted = {title: Wanted(table.column(title)) for title in (column, *ratios)}
    if wanted[column].column in map(table.column, table.conventions.cumulative) and not ratios:
        wanted[column] = wanted[column]._replace(kind=COUNT)
    gathered = Gathered(table, wanted, None, data.clock(table, [x.column for x in wanted.values()], None))
    t, series = aligned(gathered.series)
    inside = gathered.timeline.between(t, data.since, data.until)
    t, (values, *others) = t[inside], (series[title].values[inside] for title in (column, *ratios))
    if (count := int(np.count_nonzero(is_used := values > 0))) < 3:
        raise error(
            "E505",
            f"`{column}` has {counted(count, 'positive value')} in this span",
            "a slope with an interval needs three",
        )
    times, levels, lengths = t[is_used], values[is_used], (t - series[column].began[inside])[is_used]
    if lengths.max() > 1.12 * lengths.min():  # months differ by less
        times, levels = times - lengths / 2, levels / lengths
        message = (
            f"the periods of `{column}` differ in length, so each value "
            "is taken as a count, and divided by that"
        )
        table.warn(message, "if the values are levels, keep only the date at which each was read")
    line = stats.linregress(times, np.log(levels))
    rate = float(line.slope)
    reach = float(line.stderr * stats.t.ppf(0.975, count - 2))
    warnings = table.warnings
    if left_out := np.count_nonzero(values <= 0):
        message = f"`{column}` has {counted(left_out, 'value')} of 0 or less, which the slope leaves out"
        warnings.append(Diagnostic("W601", message, "that flattens it: begin later, or use `fit`"))
    means = {}
    for title, other in zip(ratios, others, strict=True):
        each = np.diff(other) / np.diff(t) / np.where(is_used, values, np.nan)[:-1]
        if np.isnan(each).all():
            raise error("E505", f"`{title}` has no two values in a row in this span", "widen it")
        means[title] = float(np.nanmean(each))
    doubling = float(np.log(2) / rate) if rate > 0 else None
    return Growth(column, count, rate, (rate - reach, rate + reach), doubling, means, tuple(warnings))
