"""Early growth, without a model: the slope of a logarithm, and mean ratios."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from compartc.calibrate.columns import Data
from compartc.diagnostics import Diagnostic, error
from compartc.tables.series import calendar_from, moment_of, time_column, timed_rows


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
    places = [table.column(title) for title in (column, *ratios)]
    clock = time_column(table, places, dated=True)
    is_dated = any(
        isinstance(moment_of(table, row, clock), datetime.date) for row in table.rows[:5] if row.cells[clock]
    )
    origin = datetime.date(2000, 1, 1) if is_dated else None
    rows = timed_rows(table, clock, places, calendar_from(origin, 0.0))
    low, high = (
        default if end is None else _time(end, origin)
        for end, default in ((data.since, -np.inf), (data.until, np.inf))
    )
    rows = {time: cells for time, cells in rows.items() if low <= time <= high}
    t = np.array(list(rows))
    values, *others = np.reshape(
        [[cell[1] if cell else np.nan for cell in cells] for cells in rows.values()], (-1, len(places))
    ).T
    if (count := int(np.count_nonzero(is_used := values > 0))) < 3:
        raise error(
            "E505",
            f"`{column}` has {count} positive values in this span",
            "a slope with an interval needs three",
        )
    line = stats.linregress(t[is_used], np.log(values[is_used]))
    rate, reach, warnings = float(line.slope), float(line.stderr * stats.t.ppf(0.975, count - 2)), []
    if left_out := np.count_nonzero(values <= 0):
        message = (
            f"{left_out} values of `{column}` are not positive, so they have no logarithm and are left out"
        )
        warnings.append(
            Diagnostic("W601", message, "that flattens the slope: begin after them, or use `fit`")
        )
    means = {}
    for title, other in zip(ratios, others, strict=True):
        each = np.diff(other) / np.diff(t) / np.where(is_used, values, np.nan)[:-1]
        if np.isnan(each).all():
            raise error("E505", f"`{title}` has no two values in a row in this span", "widen it")
        means[title] = float(np.nanmean(each))
    doubling = float(np.log(2) / rate) if rate > 0 else None
    return Growth(column, count, rate, (rate - reach, rate + reach), doubling, means, tuple(warnings))


def _time(given: Any, origin: datetime.date | None) -> float:
    try:
        return float((datetime.date.fromisoformat(str(given)[:10]) - origin).days) if origin else float(given)
    except (TypeError, ValueError):
        hint = "the table has dates: write YYYY-MM-DD" if origin else "the table has no dates: write a number"
        raise error("E505", f"`{given}` is not a time of this table", hint) from None
