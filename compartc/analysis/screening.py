"""Picks the members of an ensemble whose R0 has to be checked against the growth rate, one by one.

For the others a theorem says that the two agree (van den Driessche and Watmough 2002; Allen and van den
Driessche 2008), under the conditions on F and V that the module tests as it works R0 out.
"""

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.growth import has_delayed_exits
from compartc.model.graph import Graph
from compartc.runtime.analysis.disease_free import DiseaseFree, generation_at
from compartc.runtime.analysis.generation import TRACE, DenseGeneration
from compartc.runtime.analysis.kernels import Kernels
from compartc.runtime.failure import SimulationError
from compartc.simulate.trajectory import Vector


def may_lack_threshold(graph: Graph, kernels: Kernels, t: Vector, p: Vector, y0: Vector) -> NDArray[np.bool_]:
    """Return whether exits from infection may take more than is there. Members are the last axis."""
    infected = {name for reading in kernels.readings for name in reading.infected}
    if has_delayed_exits(graph, infected):
        return np.ones(len(t), bool)
    if not graph.clock.discrete:
        return np.zeros(len(t), bool)
    try:
        return graph.clock.step * _fastest_exits(kernels, t, p, y0) > 1
    except SimulationError:
        return np.ones(len(t), bool)


@np.errstate(all="ignore")
def _fastest_exits(kernels: Kernels, t: Vector, p: Vector, y0: Vector) -> Vector:
    """Return the largest diagonal entry of each member's V, at its initial state without infection."""
    population = DiseaseFree(kernels, t[0], p[:, 0], y0[:, 0]).population

    def transfers(members: int | slice) -> Vector:
        start = population.without_infection(p[:, members], y0[:, members])
        return generation_at(
            population, population.reading.slopes, t[members], start, p[:, members], TRACE
        ).transfers

    if kernels.generation is DenseGeneration and not kernels.has_strata:
        return transfers(slice(None)).diagonal(axis1=1, axis2=2).max(axis=1)
    return np.array([transfers(k).diagonal().max() for k in range(len(t))])
