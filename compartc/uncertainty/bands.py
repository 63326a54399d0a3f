"""Quantiles of many runs at each time, and the share that has died out."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.simulate.options import RunOptions
from compartc.simulate.trajectory import Vector, curves_of, find_column, time_columns
from compartc.tables.spool import Spool
from compartc.tables.writer import free_title

# The levels of a fan.
FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_SORTED_AT_ONCE = 4_000_000


def checked_levels(levels: Iterable[Any]) -> list[float]:
    """Return the levels of quantiles as floats, or raise an error unless all are within [0, 1]."""
    try:
        numbers = [float(level) for level in levels]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 <= level <= 1 for level in numbers):
        raise error("E505", "quantiles are a list of numbers between 0 and 1", "give, say, 0.05,0.5,0.95")
    return numbers


def are_extinct(columns: Iterable[Vector]) -> Vector:
    """Return (members, times): 1 where these compartments are all empty, else 0, or NaN on failure."""
    return 1.0 - np.sign(sum(column.sum(axis=tuple(range(2, column.ndim))) for column in columns))


@dataclasses.dataclass(frozen=True)
class Bands:
    """The quantiles and the mean of each curve over many runs.

    `extinct` has, for each time, the share of runs in which all the compartments `carriers` are empty.
    """

    outline: Outline
    options: RunOptions
    t: Vector
    runs: int
    levels: list[float]
    # Each has the shape (levels, times).
    quantiles: dict[str, Vector]
    means: dict[str, Vector]
    carriers: tuple[str, ...]
    extinct: Vector

    @property
    def scenario(self) -> str | None:
        return self.options.scenario

    @property
    def extinction(self) -> str:
        """Return the probability of extinction in words, with its 95% interval and earlier values."""
        share = float(self.extinct[-1])
        low, high = _wilson(share, self.runs)
        where = f"no {', '.join(self.carriers)} left at t = {self.t[-1]:g}"
        earlier = sorted(
            {round((len(self.t) - 1) * part) for part in (0.125, 0.25, 0.5)} - {0, len(self.t) - 1}
        )
        before = ", ".join(f"{self.extinct[k]:.3g} at t = {self.t[k]:g}" for k in earlier)
        text = f"Probability of extinction: {share:.3g} (95% interval {low:.3g} to {high:.3g}; {where})"
        return text + (f"\nEarlier: {before}" if before else "")

    def at(self, name: str, levels: Sequence[float]) -> Vector:
        """Return a curve's quantiles at some of the computed levels, as (levels, times)."""
        return self.quantiles[name][[self.levels.index(level) for level in levels]]

    def curves(self, names: Iterable[str], strata: bool) -> dict[str, Vector]:
        """Return the quantiles at the levels `FAN` of each name, or with `strata` of each stratum."""
        shapes = {}
        for name in names:
            column, element = find_column(self.outline, name)
            shapes[name] = () if element else self.outline.shape(column)
        titles = curves_of(
            self.outline, {name: np.empty((0, *shape)) for name, shape in shapes.items()}, strata
        )
        return {title: self.at(title, FAN) for title in titles}

    def table(self, levels: Sequence[float]) -> dict[str, Any]:
        """Return the columns of a table with a row for each level and time."""
        times = {
            name: np.tile(column, len(levels)) for name, column in time_columns(self.outline, self.t).items()
        }
        columns: dict[str, Any] = {free_title("quantile", self.quantiles): np.repeat(levels, len(self.t))}
        columns |= times
        columns |= {name: self.at(name, levels).ravel() for name in self.quantiles}
        if self.options.has_counts:
            columns[free_title("extinct", self.quantiles)] = np.tile(self.extinct, len(levels))
        return columns

    def json_fields(self) -> dict[str, Any]:
        """Return the bands, and extinction if the runs count individuals, as a dictionary for JSON."""
        probability = float(self.extinct[-1])
        return {
            "bands": {"t": self.t, "levels": self.levels, "quantiles": self.quantiles, "means": self.means},
            "extinction": None
            if not self.options.has_counts
            else {
                "compartments": self.carriers,
                "probability": probability,
                "interval": _wilson(probability, self.runs),
                "by_time": self.extinct,
            },
        }


def _wilson(share: float, count: int) -> tuple[float, float]:
    """Return Wilson's 95% score interval for a proportion that was seen in `count` trials."""
    spread = 1.959964**2 / count
    reach = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = np.clip((share + spread / 2 + np.array([-reach, reach])) / (1 + spread), 0, 1).round(12)
    return float(low), float(high)


class BandMaker:
    """Collects batches of runs for `Bands`. The quantiles are exact, so the runs are spooled to disk."""

    def __init__(
        self,
        outline: Outline,
        options: RunOptions,
        t: Vector,
        carriers: tuple[str, ...],
        is_banded: bool,
        strata: bool,
    ) -> None:
        """Unless `is_banded`, only extinction is counted."""
        self._is_banded = is_banded
        self._outline, self._options, self._t, self._carriers = outline, options, t, carriers
        self._strata = strata
        self._spool = Spool()
        self._runs = 0
        self._extinct = np.zeros(len(t))

    def add(self, columns: Mapping[str, Vector]) -> None:
        """Add a batch of runs. Each column has the shape (members, times, *strata)."""
        if self._is_banded:
            curves = curves_of(self._outline, columns, strata=False)
            if self._strata:
                curves |= curves_of(self._outline, columns, strata=True)
            self._spool.add({name: curve.T for name, curve in curves.items()})
        self._runs += len(next(iter(columns.values())))
        if self._carriers:
            self._extinct += are_extinct(columns[name] for name in self._carriers).sum(axis=0)

    def bands(self, levels: Iterable[float] = ()) -> Bands:
        """Return the bands at these levels and those of `FAN`, and close the spool."""
        levels = sorted({*FAN, *levels})
        stride = max(_MOST_SORTED_AT_ONCE // self._runs, 1)
        quantiles: dict[str, Vector] = {}
        means: dict[str, Vector] = {}
        for name in self._spool.names:
            quantiles[name], means[name] = np.empty((len(levels), len(self._t))), np.empty(len(self._t))
            for first in range(0, len(self._t), stride):
                rows = slice(first, first + stride)
                values = np.hstack(list(self._spool.pieces(name, rows)))
                with np.errstate(all="ignore"):
                    quantiles[name][:, rows] = np.quantile(values, levels, 1)
                    means[name][rows] = values.mean(1)
        self._spool.close()
        extinct = self._extinct / self._runs
        return Bands(
            self._outline,
            self._options,
            self._t,
            self._runs,
            levels,
            quantiles,
            means,
            self._carriers,
            extinct,
        )
