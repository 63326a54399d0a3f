"""What is kept of a forecast's sample paths as they pass: some of the paths, and sums along all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.inference.bayes.sample_paths import SamplePaths
from compartc.inference.forecasting.predictive import SeriesForecast, time_column
from compartc.inference.forecasting.scores import LEVELS
from compartc.inference.observations.series import ObservedSeries
from compartc.model.distributions import OBSERVATION_FAMILIES
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

USUAL_PATHS = 1000
_FEWEST_PATHS, _MOST_ROWS = 100, 2_500_000


class PathSum(NamedTuple):
    """A sum along each path: of the future values named by series and time in `terms`, and of `known`."""

    terms: list[tuple[str, float]]
    known: float = 0.0


def some_paths(values: Vector, count: int) -> Vector:
    """Return `count` of these paths, or all if there are fewer. The same ones are taken of every series."""
    rows = np.random.default_rng(0).choice(len(values), min(count, len(values)), replace=False)
    return values[rows]


class PathSums:
    """Sums along paths: for each its `quantiles` at `levels`, its mean, and `count` of its `draws`.

    A sum's paths are dropped once all its terms have come, since those of all places may not fit in memory.
    """

    def __init__(self, sums: Sequence[PathSum], levels: Vector, count: int = 0) -> None:
        self._levels, self._count = levels, count
        self.quantiles = np.full((len(sums), len(levels)), np.nan)
        self.means = np.full(len(sums), np.nan)
        self.draws: list[Vector] = [np.empty(0)] * len(sums)
        self._so_far: dict[int, Any] = {k: x.known for k, x in enumerate(sums)}
        self._n_awaited = [len(x.terms) for x in sums]
        self._sums_with = defaultdict(list)
        for k, x in enumerate(sums):
            for term in x.terms:
                self._sums_with[term].append(k)

    def add(self, piece: SamplePaths) -> None:
        """Add these paths to the sums that they are terms of."""
        for t, values in zip(piece.t.tolist(), piece.values.T, strict=True):
            for k in self._sums_with.get((piece.name, t), ()):
                self._so_far[k] = self._so_far[k] + values
                self._n_awaited[k] -= 1
                if not self._n_awaited[k]:
                    total = self._so_far.pop(k)
                    self.quantiles[k] = np.quantile(total, self._levels, method="inverted_cdf")
                    self.means[k] = total.mean()
                    self.draws[k] = some_paths(total, self._count)


class KeptPaths:
    """Some joint paths of the `future`. There are fewer than usual if their table would be very long."""

    def __init__(self, future: list[ObservedSeries]) -> None:
        size = sum(len(item.t) for item in future)
        self._count = int(np.clip(_MOST_ROWS // size, _FEWEST_PATHS, USUAL_PATHS))
        self._pieces: list[SamplePaths] = []

    def add(self, piece: SamplePaths) -> None:
        self._pieces.append(piece._replace(values=some_paths(piece.values, self._count)))

    def table(self, outline: Outline, forecasts: list[SeriesForecast]) -> dict[str, Any]:
        """Return the columns of a table with a row for each path, series and time."""
        values = np.hstack([x.values for x in self._pieces]).astype(float)
        count, size = values.shape
        of_one_path = {
            "target": np.array([x.name for x in forecasts for _ in x.t]),
            "horizon": np.concatenate([np.arange(len(x.t)) + 1 for x in forecasts]),
            **time_column(outline, "target_end", np.concatenate([x.t for x in forecasts])),
        }
        return {
            "path": np.repeat(np.arange(count) + 1, size),
            **{title: np.tile(column, count) for title, column in of_one_path.items()},
            "value": values.ravel(),
        }


class Total:
    """The sum over the strata of one observation: of the data, and along the paths of its `future`."""

    def __init__(self, name: str, strata: list[ObservedSeries], future: list[ObservedSeries]) -> None:
        self.name = f"sum of {name}"
        self.t = _shared_times(strata)
        self.values = np.sum([item.values[np.isin(item.t, self.t)] for item in strata], axis=0)
        names = {item.name for item in strata}
        coming = [item for item in future if item.name in names]
        self.future_t = _shared_times(coming) if len(coming) == len(strata) else np.empty(0)
        sums = [PathSum([(item.name, t) for item in strata]) for t in self.future_t.tolist()]
        self.sums = PathSums(sums, LEVELS)

    @property
    def forecast(self) -> SeriesForecast:
        return SeriesForecast(self.name, self.future_t, self.sums.quantiles.T)


def totals_of(series: list[ObservedSeries], future: list[ObservedSeries]) -> list[Total]:
    """Return the total of each observation that has counts in several strata, at times that they share."""
    totals = [
        Total(name, strata, future)
        for name, strata in by_observation(series).items()
        if len(strata) > 1 and are_counts(strata) and not _has_own_total(strata)
    ]
    return [x for x in totals if len(x.t) and len(x.future_t)]


def by_observation(series: list[ObservedSeries]) -> dict[str, list[ObservedSeries]]:
    """Return the series under the names of the observations that they are strata of."""
    groups = defaultdict(list)
    for item in series:
        groups[split_element(item.name)[0]].append(item)
    return dict(groups)


def are_counts(series: list[ObservedSeries]) -> bool:
    """Return whether these series are counts, by their distribution or as nearly all values are whole."""
    family = OBSERVATION_FAMILIES.get(series[0].family)
    if family and family.is_discrete:
        return True
    values = np.concatenate([item.values for item in series])
    values = values[values != 0]
    return len(values) > 0 and bool(np.mean(values % 1 == 0) >= 0.9)


def shown_to(paths: Iterable[SamplePaths], readers: Sequence[KeptPaths | PathSums]) -> Iterator[SamplePaths]:
    """Yield the paths, each piece after it has been added to all `readers`."""
    for piece in paths:
        for reader in readers:
            reader.add(piece)
        yield piece


def _has_own_total(strata: list[ObservedSeries]) -> bool:
    """Return whether one of several series is about the sum of the others, as a nation's is."""
    t = _shared_times(strata)
    values = np.array([item.values[np.isin(item.t, t)] for item in strata])
    largest = values[values.sum(axis=1).argmax()]
    others = values.sum(axis=0) - largest
    return len(strata) > 2 and bool(np.abs(others - largest).sum() < 0.02 * largest.sum())


def _shared_times(series: list[ObservedSeries]) -> Vector:
    times, counts = np.unique(np.concatenate([item.t for item in series]), return_counts=True)
    return times[counts == len(series)]
