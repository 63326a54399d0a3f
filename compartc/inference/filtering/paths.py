"""Filters that also draw paths of the hidden states, back from the last row and on into the future.

A path is kept as the arguments of each observation's distribution. Given the values of the model, a path that
is weighed by its filter's likelihood is an exact draw given all data (Andrieu, Doucet and Holenstein 2010).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic, once_each
from compartc.inference.filtering.particle_filter import LikelihoodEstimates, ParticleFilter, Seed
from compartc.inference.filtering.particles import Particles
from compartc.inference.filtering.stages import with_future
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# A genealogy that holds fewer numbers than this is not worth pruning.
_LEAST_PRUNED = 2_000_000


class FilterPaths(NamedTuple):
    """What some filters have found, and their paths.

    `past` and `future` have the shape (filters, paths, observations, arguments). Their observations are
    numbered series by series. `warnings` are those of the particles' runs.
    """

    estimates: LikelihoodEstimates
    past: Vector
    future: Vector
    warnings: list[Diagnostic]


class PathFilter:
    """A particle filter that runs some of its particles on to the rows of `future`.

    Attributes:
        plain: The filter of the data alone, which keeps no paths.
        future: The series to predict. Their values are not read.
        width: The most arguments that a series' distribution has.
        warnings: Those about the times of the rows.
    """

    def __init__(self, plain: ParticleFilter, future: Sequence[ObservedSeries]) -> None:
        self.plain, self.future = plain, future
        series = with_future(plain.series, future)
        self._filter = ParticleFilter(plain.runner, plain.options, series, plain.threads)
        self.width = max(len(item.arguments) for item in series)
        self.warnings = self._filter.warnings

    def draw(
        self,
        values: Values,
        filters: int,
        particles: int,
        paths: int,
        seed: Seed,
        on_progress: Callable[[int], None] | None = None,
        floors: Vector | None = None,
    ) -> FilterPaths:
        """Run independent filters as `ParticleFilter.estimate` does. `paths` is at most `particles`.

        A filter whose log-likelihood is below its own of `floors` is spared the future, which is then NaN.
        """
        work = functools.partial(
            self._draw_batch, paths, np.full(filters, -np.inf) if floors is None else floors
        )
        parts = self._filter.in_batches(work, values, filters, particles, seed, on_progress)
        return FilterPaths(
            LikelihoodEstimates.joined([x.estimates for x in parts]),
            np.concatenate([x.past for x in parts]),
            np.concatenate([x.future for x in parts]),
            once_each(warning for x in parts for warning in x.warnings),
        )

    def _draw_batch(self, paths: int, floors: Vector, particles: Particles, batch: slice) -> FilterPaths:
        stages, observed = self._filter.stages, self.plain.size
        members = particles.filters * particles.size
        shares = np.full((particles.filters, self._filter.size), -np.inf)
        genealogy = _Genealogy(members, self._filter.size, self.width)
        warnings: list[Diagnostic] = []
        count = len(self.plain.stages)
        for stage in stages[:count]:
            particles.advance(stage)
            arguments = particles.arguments(stage)
            shares[:, stage.positions] = particles.weigh(stage, arguments)
            particles.stop_exploded(shares[:, stage.positions])
            if particles.is_dead.all():
                break
            genealogy.extend(stage.positions, arguments)
            ancestors = particles.draw_ancestors()
            genealogy.resample(ancestors)
            warnings += particles.result.warnings()
            particles.resample(stage, ancestors)
        # What becomes of a particle after the data is no evidence about the values.
        has_failed = particles.has_failed.copy()
        shuffled = particles.generator.permuted(np.arange(members).reshape(particles.filters, -1), axis=1)
        is_spare = np.ones(members, dtype=bool)
        is_spare[shuffled[shares[:, :observed].sum(axis=1) > floors[batch], :paths]] = False
        particles.states.mark_lost(is_spare)
        particles.states.most_jumps *= 100  # few particles go on, so each may do more
        for stage in () if particles.is_dead.all() else stages[count:]:
            particles.advance(stage)
            genealogy.extend(stage.positions, particles.arguments(stage))
            particles.resample(stage, np.arange(members))
        drawn = genealogy.paths(shuffled[:, :paths])
        return FilterPaths(
            LikelihoodEstimates(shares[:, :observed], has_failed, particles.failure),
            drawn[:, :, :observed],
            drawn[:, :, observed:],
            warnings + particles.start_warnings,
        )


class _Generation(NamedTuple):
    """The particles of one stage: their arguments of these observations, and their parents in the last."""

    positions: list[int]
    arguments: Vector
    parents: NDArray[np.intp]


class _Genealogy:
    """The ancestors of the present particles.

    Lines that have died out are dropped, which leaves little more than one (Jacob, Murray and Rubenthaler
    2015).
    """

    def __init__(self, members: int, observations: int, width: int) -> None:
        self._observations, self._width = observations, width
        self._generations: list[_Generation] = []
        # Each present particle's place in the latest generation.
        self._places = np.arange(members)
        self._held, self._most_held = 0, _LEAST_PRUNED

    def extend(self, positions: list[int], arguments: list[tuple[Vector, ...]]) -> None:
        """Add the present particles as a generation, with the arguments of a stage's observations."""
        if self._held > self._most_held:
            self._prune()
        table = np.zeros((len(self._places), len(positions), self._width))
        for k, of_observation in enumerate(arguments):
            for j, argument in enumerate(of_observation):
                table[:, k, j] = argument
        self._generations.append(_Generation(positions, table, self._places))
        self._places = np.arange(len(table))
        self._held += table.size

    def resample(self, ancestors: NDArray[np.intp]) -> None:
        self._places = self._places[ancestors]

    def _prune(self) -> None:
        needed, self._places = np.unique(self._places, return_inverse=True)
        for k, (positions, arguments, parents) in reversed(list(enumerate(self._generations))):
            kept = arguments[needed]
            needed, parents = np.unique(parents[needed], return_inverse=True)
            self._generations[k] = _Generation(positions, kept, parents)
        self._held = sum(x.arguments.size for x in self._generations)
        self._most_held = max(2 * self._held, _LEAST_PRUNED)

    def paths(self, members: NDArray[np.intp]) -> Vector:
        """Return these particles' arguments since the start: (*members.shape, observations, arguments)."""
        paths = np.full((*members.shape, self._observations, self._width), np.nan)
        places = self._places[members]
        for positions, arguments, parents in reversed(self._generations):
            paths[..., positions, :] = arguments[places]
            places = parents[places]
        return paths
