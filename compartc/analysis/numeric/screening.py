"""Picks the members of an ensemble whose R0 has to be checked against the growth rate, one by one.

For the others a theorem says that the two agree (van den Driessche and Watmough 2002; Allen and van den
Driessche 2008), under the conditions on F and V that the module tests as it works R0 out.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.numeric.growth_rates import delayed_exits
from compartc.codegen.program import Program
from compartc.model.residence import fixed_stays
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.disease_free import DiseaseFreeState, f_and_v_at
from compartc.runtime.r0.kernels import R0Kernels
from compartc.runtime.r0.next_generation import TRACE, DenseNextGeneration
from compartc.simulate.trajectory import Vector


def may_lack_threshold(
    program: Program, kernels: R0Kernels, t: Vector, p: Vector, y0: Vector
) -> NDArray[np.bool_]:
    """Return whether exits from infection may take more than is there. Members are the last axis.

    Fixed stays are left to `stay_faults`, which knows for each member whether they do.
    """
    clock = program.graph.clock
    infected = frozenset(name for roles in kernels.role_options for name in roles.infected)
    if program.outline.has_delays and _has_other_delayed_exits(program, infected):
        return np.ones(len(t), bool)
    if not clock.discrete:
        return np.zeros(len(t), bool)
    try:
        return clock.step * _fastest_exits(kernels, t, p, y0) > 1
    except SimulationError:
        return np.ones(len(t), bool)


@functools.lru_cache(maxsize=16)
def _has_other_delayed_exits(program: Program, infected: frozenset[str]) -> bool:
    """Return whether a delayed flow leaves an infected compartment other than at the end of a fixed stay."""
    exits = delayed_exits(program.graph, infected)
    return bool(exits) and not exits <= {k for stay in fixed_stays(program.graph) for k in stay.shares}


@np.errstate(all="ignore")
def _fastest_exits(kernels: R0Kernels, t: Vector, p: Vector, y0: Vector) -> Vector:
    """Return the largest diagonal entry of each member's V, at its initial state without infection."""
    population = DiseaseFreeState(kernels, t[0], p[:, 0], y0[:, 0]).population

    def transfers(members: int | slice) -> Vector:
        start = population.without_infection(p[:, members], y0[:, members])
        return f_and_v_at(
            population, population.roles.slopes, t[members], start, p[:, members], TRACE
        ).transfers

    if kernels.generation is DenseNextGeneration and not kernels.has_strata:
        return transfers(slice(None)).diagonal(axis1=1, axis2=2).max(axis=1)
    return np.array([transfers(k).diagonal().max() for k in range(len(t))])
