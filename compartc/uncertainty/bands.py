"""Quantiles of many runs at each time, and the share that has died out."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.simulate.options import Options
from compartc.simulate.trajectory import Vector, curves_of, find_column, time_columns
from compartc.tables.spool import Spool
from compartc.tables.writer import free_title

# The levels of a fan.
FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_SORTED_AT_ONCE = 4_000_000


def checked_levels(levels: Iterable[Any]) -> list[float]:
    try:
        numbers = [float(level) for level in levels]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(0 <= level <= 1 for level in numbers):
        raise error("E505", "quantiles are a list of numbers between 0 and 1", "give, say, 0.05,0.5,0.95")
    return numbers


def are_extinct(columns: Iterable[Vector]) -> Vector:
    """By member and time: 1 where all these compartments are empty, and NaN for a member that failed."""
    return 1.0 - np.sign(sum(column.sum(axis=tuple(range(2, column.ndim))) for column in columns))


@dataclasses.dataclass(frozen=True)
class Bands:
    outline: Outline
    options: Options
    t: Vector
    runs: int
    levels: list[float]
    # By level and time.
    quantiles: dict[str, Vector]
    means: dict[str, Vector]
    carriers: tuple[str, ...]
    extinct: Vector

    @property
    def scenario(self) -> str | None:
        return self.options.scenario

    @property
    def extinction(self) -> str:
        """In words."""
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
        return self.quantiles[name][[self.levels.index(level) for level in levels]]

    def curves(self, names: Iterable[str], strata: bool) -> dict[str, Vector]:
        """The fan of each."""
        shapes = {
            x: () if (found := find_column(self.outline, x))[1] else self.outline.shape(found[0])
            for x in names
        }
        titles = curves_of(
            self.outline, {name: np.empty((0, *shape)) for name, shape in shapes.items()}, strata
        )
        return {title: self.at(title, FAN) for title in titles}

    def table(self, levels: Sequence[float]) -> dict[str, Any]:
        times = {
            name: np.tile(column, len(levels)) for name, column in time_columns(self.outline, self.t).items()
        }
        return (
            {free_title("quantile", self.quantiles): np.repeat(levels, len(self.t))}
            | times
            | {name: self.at(name, levels).ravel() for name in self.quantiles}
            | (
                {free_title("extinct", self.quantiles): np.tile(self.extinct, len(levels))}
                if self.options.jumps
                else {}
            )
        )

    def heading(self) -> dict[str, Any]:
        probability = float(self.extinct[-1])
        return {
            "bands": {"t": self.t, "levels": self.levels, "quantiles": self.quantiles, "means": self.means},
            "extinction": None
            if not self.options.jumps
            else {
                "compartments": self.carriers,
                "probability": probability,
                "interval": _wilson(probability, self.runs),
                "by_time": self.extinct,
            },
        }


def _wilson(share: float, count: int) -> tuple[float, float]:
    spread = 1.959964**2 / count
    reach = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = np.clip((share + spread / 2 + np.array([-reach, reach])) / (1 + spread), 0, 1).round(12)
    return float(low), float(high)


class BandMaker:
    """The quantiles are exact. The runs that they need are spooled to disk."""

    def __init__(
        self,
        outline: Outline,
        options: Options,
        t: Vector,
        carriers: tuple[str, ...],
        is_banded: bool,
        strata: bool,
    ) -> None:
        """Unless `is_banded`, only extinction is counted."""
        self._is_banded = is_banded
        self._outline, self._options, self._t, self._carriers = outline, options, t, carriers
        self._strata, self._spool, self._runs, self._extinct = strata, Spool(), 0, np.zeros(len(t))

    def add(self, columns: Mapping[str, Vector]) -> None:
        if self._is_banded:
            curves = curves_of(self._outline, columns, strata=False)
            curves |= curves_of(self._outline, columns, strata=True) if self._strata else {}
            self._spool.add({name: curve.T for name, curve in curves.items()})
        self._runs += len(next(iter(columns.values())))
        if self._carriers:
            self._extinct += are_extinct(columns[name] for name in self._carriers).sum(axis=0)

    def bands(self, levels: Iterable[float] = ()) -> Bands:
        levels, stride = sorted({*FAN, *levels}), max(_MOST_SORTED_AT_ONCE // self._runs, 1)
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
