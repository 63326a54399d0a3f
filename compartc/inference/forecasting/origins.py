"""The past moments that a backtest forecasts from: times of the data, or versions of them."""

import bisect
from typing import NamedTuple

import numpy as np

from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.inference.forecasting.future_rows import origin_of
from compartc.inference.observations.history import History
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.trajectory import Vector


class Origin(NamedTuple):
    """The time of the last row that a past forecast knows, and its version if the data have any."""

    t: float
    as_of: str | None = None


def origins_of(series: list[ObservedSeries], ahead: float, count: int) -> list[Origin]:
    """Return up to `count` origins, in order of time.

    They are spread evenly, from a quarter of the way to the last that has its whole future in the data.
    """
    t = np.unique(np.concatenate([item.t for item in series]))
    has_future = np.append(np.diff(t) <= ahead * (1 + 1e-9), False) & (
        t <= origin_of(series) - ahead * (1 - 1e-9)
    )
    usable = t[has_future & (np.arange(len(t)) >= max(len(t) // 4, 3))]
    if not len(usable):
        hint = (
            f"it needs four rows before a past forecast, and {option('ahead')} after it: look less far ahead"
        )
        raise error("E505", "the data are too short for a backtest", hint)
    histories = [item.source.history for item in series if item.source and item.source.history]
    if histories and len(histories[0].names) > 1:
        return _versions(histories[0], usable, count)
    return [Origin(float(usable[k])) for k in _spread(len(usable), count)]


def _spread(size: int, count: int) -> list[int]:
    """Return up to `count` evenly spread positions below `size`, of which the last is always one."""
    return np.unique(np.linspace(size - 1, 0, min(count, size)).round().astype(int)).tolist()


def _versions(history: History, usable: Vector, count: int) -> list[Origin]:
    """Return up to `count` versions whose last rows lie within the `usable` times."""
    # The last row never moves back, so only a few versions need be read to find the ends.
    versions = range(len(history.names))
    first = bisect.bisect_left(versions, usable[0], key=history.last_time)
    end = bisect.bisect_right(versions, usable[-1], key=history.last_time)
    if first >= end:
        message = "no earlier version of the data has enough rows before and after its last for a backtest"
        hint = (
            f"look less far ahead; or make a table of one version, with {option('where', {'as_of': 'DATE'})}"
        )
        raise error("E510", message, hint)
    origins: dict[float, Origin] = {}
    for k in _spread(end - first, count):
        t = history.last_time(first + k)
        if np.isfinite(t):  # of versions that end at one time, the first was the first to forecast from it
            origins.setdefault(t, Origin(t, history.names[first + k]))
    return list(origins.values())
