"""Moves estimates of initial values to where the compartments hold whole individuals.

The filter rounds a fraction at random. So the likelihood is linear between whole numbers, and one of them is
the best. A stochastic run takes nothing else.
"""

import math
from collections.abc import Callable

import numpy as np

from compartc.inference.filtering.smoothed import SmoothedLikelihood
from compartc.inference.fitting.unknowns import Unknowns
from compartc.model.graph import Graph
from compartc.model.scheduling import why_constant
from compartc.runtime.jumps.counting import are_counts
from compartc.simulate.rounding import LEAST_POPULATION
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# It maps one set of values to the compartments at the start.
InitialState = Callable[[Vector], Vector]


def with_whole_counts(
    surface: SmoothedLikelihood, unknowns: Unknowns, graph: Graph, initial_state: InitialState
) -> tuple[Vector, dict[int, float]]:
    """Return the best position at which initial counts are whole, and the values of the unknowns so held."""
    position = surface.best
    whole: dict[int, float] = {}
    if initial_state(surface.values(position)).sum() < LEAST_POPULATION:
        return position, whole
    for k, name in enumerate(unknowns.names):
        is_only_initial = bool(why_constant(graph, split_element(name)[0]))
        neighbours = _whole_neighbours(initial_state, surface.values(position), k, is_only_initial)
        choices = [x for x in neighbours if unknowns.low[k] <= x <= unknowns.high[k]]
        if choices:
            maxima = np.array([surface.maximum(whole | {k: x}) for x in choices])
            best = int(surface.log_likelihoods(maxima).argmax())
            position, whole = maxima[best], whole | {k: choices[best]}
    return position, whole


def _whole_neighbours(initial_state: InitialState, values: Vector, k: int, may_be_share: bool) -> list[float]:
    """Return the values of one unknown on either side that give whole counts. There may be none."""

    def state_at(value: float) -> Vector:
        return initial_state(np.where(np.arange(len(values)) == k, value, values))

    value = float(values[k])
    state = state_at(value)
    slopes = 2 * (state_at(value + 0.5) - state)
    moved = np.flatnonzero(slopes)
    if not len(moved) or not np.isfinite(slopes).all():
        return []
    if np.allclose(np.abs(slopes[moved]), 1.0):  # it is a count itself
        return [float(math.floor(value)), math.floor(value) + 1.0]
    if not may_be_share:
        return []
    least = moved[state[moved].argmin()]
    counts = math.floor(state[least]) + np.arange(2)
    neighbours = value + (counts - state[least]) / slopes[least]
    return [x for x in neighbours.tolist() if are_counts(state_at(x)[moved]).all()]
