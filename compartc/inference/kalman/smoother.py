"""The states given all data, by the modified Bryson–Frazier smoother (Bierman 1977).

It inverts no covariance, so it takes states that are certain, and totals that are conserved. No product here
goes through BLAS, whose rounding may depend on the number of threads.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from compartc.diagnostics import error
from compartc.inference.kalman.filter import FilterPass
from compartc.inference.kalman.normal_states import NormalStates
from compartc.progress import Progress
from compartc.runtime.kalman import state as ks
from compartc.simulate.trajectory import Vector

# The smoother holds several dense matrices over all states.
_MOST_STATES = 6000


class _Stage(NamedTuple):
    """What the filter did at one stage. All matrices but `factor` are sparse, and all are by position."""

    number: int
    # The linear map from the stage before, and the one that carried the covariance along with the mean.
    transition: Any
    move: Any
    # The covariance after the update and before the move.
    blocks: Any
    factor: Vector
    # What the observations add to the precision; and the slope of their log density at the updated mean.
    precision: Any
    slope: Vector
    y: Vector
    env: Vector

    def covariance_times(self, matrix: Vector) -> Vector:
        inner = np.einsum("ik,i...->k...", self.factor, matrix)
        return self.blocks @ matrix + np.einsum("ik,k...->i...", self.factor, inner)

    def through_update(self, matrix: Vector) -> Vector:
        """Return (I - K H)' times a matrix, for the gain K."""
        return matrix - self.precision @ self.covariance_times(matrix)


def smooth(started: FilterPass) -> Iterator[tuple[int, NormalStates, Vector]]:
    """Run a pass that records. Yield each reported stage's number, states and `env`, from the last on."""
    system = started.system
    size = system.layout.states
    if size > _MOST_STATES:
        message = f"this model has {size:,} states, and the Kalman smoother takes at most {_MOST_STATES:,}"
        raise error("E607", message, "use fewer strata; `fit`, `sample` and `forecast` have no such limit")
    stages = _filter_forwards(started)
    adjoint: Vector = np.zeros(size)
    information: Vector = np.zeros((size, size))
    with contextlib.closing(Progress(len(stages), "times smoothed")) as progress:
        for done in range(len(stages)):
            stage = stages.pop()
            adjoint, information = stage.move.T @ adjoint, _sandwich(stage.move.T, information)
            if stage.number in system.plan.reported:
                yield stage.number, _smoothed(started, stage, adjoint, information), stage.env
            adjoint = stage.through_update(adjoint) + stage.slope
            information = stage.through_update(stage.through_update(information).T + stage.precision)
            adjoint, information = stage.transition.T @ adjoint, _sandwich(stage.transition.T, information)
            progress.update(done + 1)


def _sandwich(outer: Any, symmetric: Vector) -> Vector:
    return outer @ (outer @ symmetric).T


def _filter_forwards(started: FilterPass) -> list[_Stage]:
    """Run all phases, and return the record of each stage that is observed or reported."""
    system, run, layout = started.system, started.run, started.system.layout
    product = run.transition.reshape(layout.states, -1)
    identity = layout.identity(product.shape[1])
    gradients = run.gradients.reshape(-1, int(run.probes.width))
    ends = system.fields["observation_ends"]

    def taken_product() -> Any:
        matrix = layout.expanded(product, layout.block_at)
        product[:] = identity
        return matrix

    product[:] = identity
    stages, done = [], 0
    for number in np.union1d(np.flatnonzero(np.diff(ends)), system.plan.reported).tolist():
        moving = ks.PHASES_IN_A_STAGE * number + ks.MOVING
        started.advance(done, moving)
        started.check()
        transition = taken_product()
        own = started.blocks[:, : layout.first_shared_column]
        blocks, factor = layout.expanded(own, layout.block_at), started.factor[:, : layout.rank].copy()
        seen = slice(ends[number], ends[number + 1])
        terms = started.terms[seen]
        observed = layout.expanded(gradients[: len(terms)], system.observations[seen, ks.OF_BLOCK])
        precision = observed.T @ sparse.diags_array(terms[:, ks.TERM_PRECISION]) @ observed
        slope = observed.T @ terms[:, ks.TERM_SHIFT] - precision @ run.shift
        done = moving + 1
        started.advance(moving, done)
        move = taken_product()
        stages.append(
            _Stage(number, transition, move, blocks, factor, precision, slope, run.y.copy(), run.env.copy())
        )
    return stages


def _smoothed(started: FilterPass, stage: _Stage, adjoint: Vector, information: Vector) -> NormalStates:
    """Return the distribution of the states at a stage, from the adjoints of all later observations."""
    covariance = stage.blocks.toarray() + np.einsum("ik,jk->ij", stage.factor, stage.factor)
    covariance -= stage.covariance_times(stage.covariance_times(information).T)
    covariance = _sandwich(stage.move, covariance)
    shift = stage.move @ stage.covariance_times(adjoint)
    return NormalStates.of_covariance(started.system, stage.y, covariance, stage.move @ stage.factor).moved(
        shift
    )
