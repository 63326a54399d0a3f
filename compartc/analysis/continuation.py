"""Follows branches of endemic equilibria as a parameter changes, through their folds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc.algebra.field import Budget
from compartc.analysis.newton import per_head
from compartc.analysis.numerics import Numerics
from compartc.analysis.stability import spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector

_LONGEST_STEP, _SHORTEST_STEP = 0.3, 1e-7
_MOST_POINTS = 1_500
# The parameter's whole range counts for as much as this many e-fold changes in a state.
_RANGE_LENGTH = 16.0


class BranchPoint(NamedTuple):
    parameter: float
    state: Vector
    is_stable: bool
    is_fold: bool


class Tracer:
    """By pseudo-arclength. A position is the logarithms of the positive states, then the parameter."""

    def __init__(self, numerics: Numerics, parameter: str, span: tuple[float, float], budget: Budget) -> None:
        self.numerics, self.parameter, self.span, self.budget = numerics, parameter, span, budget
        self._unit = (span[1] - span[0]) / _RANGE_LENGTH

    def branch(self, value: float, state: Vector) -> list[BranchPoint]:
        """The whole branch through an equilibrium, or through a close guess at one."""
        self._present = state > 0
        position = np.append(np.log(state[self._present]), value / self._unit)
        try:
            tangent = np.linalg.svd(self._system(position)[1])[2][-1]
        except (CompartcError, np.linalg.LinAlgError):
            return []
        if (found := self._corrected(position, tangent)) is None:
            return []
        position, tangent = found
        backwards = list(self._walk(position, -tangent))
        return [*reversed(backwards), self._point(position), *self._walk(position, tangent)]

    def _decoded(self, position: Vector) -> tuple[Numerics, Vector]:
        state = np.zeros(len(self._present))
        state[self._present] = np.exp(position[:-1])
        return self.numerics.with_parameter(self.parameter, position[-1] * self._unit), state

    def _point(self, position: Vector, is_fold: bool = False) -> BranchPoint:
        numerics, state = self._decoded(position)
        numerics.laws = self.numerics.laws
        return BranchPoint(position[-1] * self._unit, state, spectrum(numerics, state).is_stable, is_fold)

    def _system(self, position: Vector) -> tuple[Vector, Vector]:
        laws, (numerics, state) = self.numerics.laws, self._decoded(position)
        self.budget.spend(3 * self.numerics.cost)
        residual, slopes, sizes = per_head(numerics, state, laws)
        h = 1e-7 * max(abs(position[-1]), 1e-2)
        moved = self.numerics.with_parameter(self.parameter, (position[-1] + h) * self._unit)
        shifted = np.concatenate([moved.rates(state)[self._present], laws @ (state - moved.start)]) / sizes
        return residual, np.column_stack([slopes, (shifted - residual) / h])

    def _corrected(self, position: Vector, tangent: Vector) -> tuple[Vector, Vector] | None:
        """The point of the branch across from `position`, and the tangent there."""
        for _ in range(8):
            residual, slopes = self._system(position)
            bordered = np.vstack([slopes, tangent])
            if not (np.isfinite(bordered).all() and np.isfinite(residual).all()):
                return None
            sides = np.column_stack([np.append(-residual, 0.0), np.append(0 * residual, 1.0)])
            step, direction = np.linalg.lstsq(bordered, sides, rcond=None)[0].T
            if np.abs(step).max() > 1:
                return None
            position = position + step
            if np.abs(step).max() < 1e-7:
                return (
                    (position, direction / np.linalg.norm(direction))
                    if np.abs(residual).max() < 1e-6
                    else None
                )
        return None

    def _walk(self, position: Vector, tangent: Vector) -> Iterator[BranchPoint]:
        first, highest, step = position, position[:-1], _LONGEST_STEP / 4
        for count in range(_MOST_POINTS):
            if step < _SHORTEST_STEP or self.budget.is_spent:
                return
            found = self._corrected(position + step * tangent, tangent)
            if found is None or found[1] @ tangent < 0.97:
                step /= 2
                continue
            if tangent[-1] * found[1][-1] < 0 and min(abs(tangent[-1]), abs(found[1][-1])) > 1e-9:
                yield self._point(self._fold(position, tangent, step), is_fold=True)
            position, tangent = found
            yield self._point(position)
            highest = np.maximum(highest, position[:-1])
            # Where the parameter hardly moves, the branch is closing in on a state with empty compartments.
            step = min(1.5 * step, _LONGEST_STEP if abs(tangent[-1]) > 0.02 else 3 * _LONGEST_STEP)
            has_ended = abs(tangent[-1]) < 1e-5 and (highest - position[:-1]).max() > 6
            is_closed = count > 10 and np.linalg.norm(position - first) < step
            if has_ended or is_closed or not self.span[0] <= position[-1] * self._unit <= self.span[1]:
                return

    def _fold(self, position: Vector, tangent: Vector, step: float) -> Vector:
        near, far, best = 0.0, step, position
        for _ in range(16):
            if (found := self._corrected(position + (near + far) / 2 * tangent, tangent)) is None:
                break
            best = found[0]
            near, far = (
                ((near + far) / 2, far) if found[1][-1] * tangent[-1] > 0 else (near, (near + far) / 2)
            )
        return best
