"""Sample paths of what will be observed, and the arguments of observations along paths of hidden states."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.inference.fitting.prediction import FittedValues
from compartc.inference.observations.row_plan import Arguments
from compartc.inference.observations.series import ObservedSeries
from compartc.model.distributions import OBSERVATION_FAMILIES
from compartc.simulate.trajectory import Vector

# Given the series of the data, it returns those whose rows are to be predicted.
FutureOf = Callable[[list[ObservedSeries]], list[ObservedSeries]]

LEAST_PATHS = 20_000
_MOST_TIMES_AT_ONCE = 200
# How many new values a band is made from, if they fit into the second number.
_DRAWS_FOR_BANDS, _MOST_DRAWN = 4000, 4_000_000


class SamplePaths(NamedTuple):
    """Draws of one series at the times `t`, with the noise of observation: `values` is (paths, times).

    A long series comes in several such pieces. The same row of all pieces and series is one joint draw.
    """

    name: str
    t: Vector
    values: Vector


def no_future(series: list[ObservedSeries]) -> list[ObservedSeries]:
    """Return no series to predict, as for a posterior that is wanted for its own sake."""
    return []


def observe(
    item: ObservedSeries, arguments: Sequence[Vector], draw: Callable[..., Vector], failure: Diagnostic | None
) -> Iterator[SamplePaths]:
    """Yield a series' sample paths, from arguments of shape (runs, times). The paths take the runs in turn.

    `draw` gives one value for each element of its arguments. `failure` says why a run may have no value.
    """
    runs = len(arguments[0])
    if lost := np.count_nonzero(~np.isfinite(arguments).all(axis=(0, 2))):
        message = f"`{item.name}` has no value in the future for {lost:,} of {runs:,} draws"
        hint = "the rest would be a biased sample: look less far ahead, or mend the model"
        raise CompartcError(*filter(None, [failure]), Diagnostic("E601", message, hint))
    members = np.arange(max(LEAST_PATHS, runs)) % runs
    for first in range(0, len(item.t), _MOST_TIMES_AT_ONCE):
        times = slice(first, first + _MOST_TIMES_AT_ONCE)
        yield SamplePaths(item.name, item.t[times], draw(*(x[members, times] for x in arguments)))


def by_series(series: Sequence[ObservedSeries], paths: Vector) -> Arguments:
    """Return each series' valid arguments, from a filter's paths: (paths, observations, arguments)."""
    arguments, first = [], 0
    for item in series:
        own = paths[:, first : first + len(item.t), : len(item.arguments)]
        arguments.append(OBSERVATION_FAMILIES[item.family].validated(*np.moveaxis(own, -1, 0)))
        first += len(item.t)
    return arguments


def observe_hidden_paths(
    future: Sequence[ObservedSeries], paths: Vector, seed: int, failure: Diagnostic | None
) -> Iterator[SamplePaths]:
    """Yield the sample paths of each series, from a filter's paths of the future."""
    generator = np.random.default_rng([seed, 2])
    for item, arguments in zip(future, by_series(future, paths), strict=True):
        draw = functools.partial(OBSERVATION_FAMILIES[item.family].exact_draw, generator)
        yield from observe(item, arguments, draw, failure)


class SmoothedValues(FittedValues):
    """The fitted values of a stochastic model: means over paths of the hidden states, given all data."""

    def __init__(self, series: Sequence[ObservedSeries], outline: Outline, paths: Vector, seed: int) -> None:
        """Take a filter's paths of the past, of shape (paths, observations, arguments)."""
        super().__init__(series, outline)
        self._arguments, self._seed = by_series(series, paths), seed

    def bands(self) -> Iterator[tuple[Vector, Vector, Vector]]:
        generator = np.random.default_rng(self._seed)
        for item, arguments in zip(self.series, self._arguments, strict=True):
            family = item.distribution()
            count = int(np.clip(_MOST_DRAWN // len(item.t), 200, _DRAWS_FOR_BANDS))
            drawn = [x[np.arange(count) % len(x)] for x in arguments]
            low, high = np.quantile(family.exact_draw(generator, *drawn), [0.025, 0.975], axis=0)
            yield family.centre(*drawn).mean(axis=0), low, high
