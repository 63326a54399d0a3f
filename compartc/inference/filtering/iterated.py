"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle has its own values of the unknowns, which take a random walk and are resampled with its state.
One pass through the data starts from the values that the last one ended with, and takes smaller steps. So the
values gather at a maximum of the likelihood. Those of one filter are its *swarm*.
"""

import numpy as np

from compartc.inference.filtering.coordinates import ArcsinhCoordinates
from compartc.inference.filtering.particle_filter import ParticleFilter, Seed
from compartc.inference.filtering.particles import Particles
from compartc.inference.fitting.unknowns import Unknowns
from compartc.model.delays import all_delays
from compartc.model.graph import Graph
from compartc.model.scheduling import why_constant
from compartc.simulate import alteration
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# The log-likelihood of a stage that no particle explains. The pass goes on, as better values may turn up.
_UNEXPLAINED = -1000.0


def is_fixed_at_start(graph: Graph, name: str) -> bool:
    """Return whether a value cannot be changed during a run, or would then not mean the same.

    That holds for initial values, for all that an event reads or sets, and for the length of a delay.
    """
    formulas = [formula for event in graph.events for formula in event.formulas()]
    formulas += [delay.operands[1] for delay in all_delays(graph)]
    places = [assignment.place for event in graph.events for assignment in event.assignments]
    return bool(why_constant(graph, name)) or name in graph.rests_on(*formulas, *places)


class IteratedFilter:
    """Makes passes of IF2 with several swarms side by side."""

    def __init__(self, filter: ParticleFilter, unknowns: Unknowns, coordinates: ArcsinhCoordinates) -> None:
        self._filter, self._unknowns, self._coordinates = filter, unknowns, coordinates
        names = [split_element(name)[0] for name in unknowns.names]
        self._walks = np.array([not is_fixed_at_start(filter.runner.program.graph, x) for x in names])
        self._walking = {name for name, walks in zip(names, self._walks, strict=True) if walks}

    def run(self, swarms: Vector, spread: float, seed: Seed) -> tuple[Vector, Vector]:
        """Make one pass, and return the new swarms and the log-likelihood of each perturbed model.

        Args:
            swarms: Points of shape (swarms, particles, unknowns).
            spread: The standard deviation of the whole walk of each coordinate in this pass.
            seed: The same seed gives the same results.
        """
        count, size, _ = swarms.shape
        step = spread / np.sqrt(len(self._filter.stages))
        noise = np.random.default_rng(list(seed)).standard_normal(swarms.shape)
        swarms = self._coordinates.reflected(swarms + np.where(self._walks, step, spread) * noise)
        values = self._unknowns.for_members(self._coordinates.values(swarms.reshape(count * size, -1)))
        is_given = alteration.given_parameters(self._filter.outline, values)

        def run_batch(particles: Particles, batch: slice) -> tuple[Vector, Vector]:
            points = swarms[batch].reshape(particles.filters * size, -1)
            log_likelihoods = np.zeros(particles.filters)
            for k, stage in enumerate(self._filter.stages):
                if k and self._walking:
                    noise = particles.generator.standard_normal(points.shape)
                    points = self._coordinates.reflected(points + step * self._walks * noise)
                    self._set_values(particles, points, is_given)
                particles.advance(stage)
                shares = particles.weigh(stage, particles.arguments(stage))
                log_likelihoods += np.where(particles.is_dead, _UNEXPLAINED, shares.sum(axis=1))
                particles.revive()
                ancestors = particles.draw_ancestors()
                particles.resample(stage, ancestors)
                points = points[ancestors]
            return points.reshape(particles.filters, size, -1), log_likelihoods

        parts = self._filter.in_batches(run_batch, values, count, size, seed, values_per_filter=size)
        return np.concatenate([x for x, _ in parts]), np.concatenate([x for _, x in parts])

    def _set_values(self, particles: Particles, points: Vector, is_given: alteration.Mask) -> None:
        """Give running particles the values at these points. Defaults that read them follow."""
        values = self._unknowns.for_members(self._coordinates.values(points))
        walking = {name: values[name] for name in self._walking}
        alteration.set_parameters(
            self._filter.runner, particles.compiled, particles.states, walking, is_given
        )
        particles.states.mark_altered()
