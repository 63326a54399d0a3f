"""The factors of `with weekdays` in a fit: which are estimated, and whether the rows can tell them.

Six of each seven are unknowns. The remaining one follows from them, as the mean is 1.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.diagnostics.options import option
from compartc.inference.observations.series import ObservedSeries
from compartc.model.distributions import Distribution
from compartc.model.graph import REMAINING_DAY, Graph, Observation
from compartc.model.hidden_parameters import is_hidden
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# It allows for a day without reports, and for one that has three days' worth.
WEEKDAY_PRIOR = Distribution("normal", (1.0, 1.0))


class WeekdayFactors(NamedTuple):
    """The names of a series' seven factors, from Monday's on."""

    names: tuple[str, ...]

    @property
    def remaining(self) -> str:
        return self.names[REMAINING_DAY]

    @property
    def free(self) -> list[str]:
        return [name for name in self.names if name != self.remaining]

    def remainder(self, names: Sequence[str], values: Vector) -> Vector:
        """Return the remaining factor. The last axis of `values` has one for each of `names`."""
        return np.maximum(7 - values[..., [names.index(x) for x in self.free]].sum(axis=-1), 0.0)


def factors_among(graph: Graph, names: Collection[str]) -> list[WeekdayFactors]:
    """Return the factors of each series whose free ones are all among these names."""
    declared = dict.fromkeys(WeekdayFactors(x.weekdays) for x in graph.observations if x.weekdays)
    return [factors for factors in declared if all(name in names for name in factors.free)]


def weekdays_to_estimate(graph: Graph) -> list[str]:
    """Return the free factors of the series that are compared with data. `graph` is that from `compare`."""
    compared = graph.reads(*(let.value for let in graph.outputs if is_hidden(let.name)))
    return [name for factors in factors_among(graph, compared) for name in factors.free]


def refuse_given_remainder(graph: Graph, estimated: Collection[str], given: Collection[str]) -> None:
    """Refuse a remaining factor that is estimated or set, where the other six are estimated."""
    for factors in factors_among(graph, estimated):
        name = factors.remaining
        if name in estimated or name in given:
            message = f"`{name}` is what the other six days leave of 7, so a fit cannot set or estimate it"
            hint = f"leave it out: the factors are estimated without being named in {option('estimate')}"
            raise CompartcError(graph.fault("E219", graph.parameters[name].span, message, hint))


def weekday_fields(
    all_factors: Sequence[WeekdayFactors], found: Mapping[str, Sequence[float]]
) -> dict[str, Any]:
    """Return the entry `weekdays` of a fit's JSON, if it has any. `found` has each value, low and high."""
    names = [name for factors in all_factors for name in factors.names]
    if not names:
        return {}
    return {"weekdays": {x: {"value": found[x][0], "interval": tuple(found[x][1:3])} for x in names}}


def check_rows(graph: Graph, readings: Collection[Sequence[ObservedSeries]]) -> None:
    """Refuse `with weekdays` for a series whose rows all cover the same days, however they are read."""
    for item in graph.observations:
        own = [[x for x in series if _describes(item, x)] for series in readings]
        if not item.weekdays or not own[0]:
            continue
        shares = [np.vstack([_shares_of_days(x, graph.clock.start) for x in series]) for series in own]
        if all(map(_are_alike, shares)):
            is_even = np.ptp(np.median(shares[0], axis=0)) < 1e-6
            rows = "cover whole weeks" if is_even else "all cover the same days of the week"
            message = (
                f"the rows of `{own[0][0].header}` {rows}, so they say nothing of the factor of each day"
            )
            hint = "leave out `with weekdays`, or fit daily rows"
            raise CompartcError(graph.fault("E219", item.span, message, hint))


def _describes(item: Observation, series: ObservedSeries) -> bool:
    return series.name == item.name or (bool(item.axes) and split_element(series.name)[0] == item.name)


def _shares_of_days(series: ObservedSeries, start: float) -> Vector:
    """Return the share of each row's period in each of seven days, with the shape (rows, 7)."""
    ends = series.t[:, None] - start - np.arange(7)
    if series.began is None:
        return 1.0 * (np.ceil(ends - 1e-9) % 7 == 1)
    begins = series.began[:, None] - start - np.arange(7)
    earlier, later = (x // 7 + np.minimum(x % 7, 1) for x in (begins, ends))
    return (later - earlier) / (ends - begins)


def _are_alike(shares: Vector) -> bool:
    """Return whether all rows are the same, but for a few, such as a first week that is cut short."""
    is_unusual = np.abs(shares - np.median(shares, axis=0)).max(axis=1) > 1e-6
    return bool(is_unusual.mean() <= 0.1 or (is_unusual.sum() == 1 and len(shares) > 2))
