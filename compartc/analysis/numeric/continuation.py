"""Follows branches of endemic equilibria as a parameter changes, and finds where their stability does.

The method is pseudo-arclength continuation (Keller 1977; Kuznetsov 2004, Elements of Applied Bifurcation
Theory, section 10.2): a step along the tangent, and then Newton's method in the plane normal to it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.numeric.equilibria import equilibrium_equations
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.stability import Spectrum, oscillation_period, spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector

_LONGEST_STEP, _SHORTEST_STEP = 0.3, 1e-7
_BESIDE_A_FOLD = 1e-5
_MOST_POINTS = 1_500
# An e-fold change in the parameter counts for as much as this many in a state.
_PARAMETER_WEIGHT = 4.0


class BranchPoint(NamedTuple):
    """An equilibrium on a branch, with the parameter's value there."""

    parameter: float
    state: Vector
    is_stable: bool
    # "fold", "Hopf" (which stands for Neimark–Sacker too), "flip", "branch point" or "corner"; or nothing.
    kind: str = ""
    # At a Hopf point: the cycles' period, and 1 or -1 for the side on which oscillations grow.
    period: float = math.nan
    unstable_side: int = 0


class _ArcPoint(NamedTuple):
    """A position on a branch, and the unit tangent there."""

    position: Vector
    tangent: Vector


class BranchTracer:
    """Pseudo-arclength continuation of equilibria in one parameter, within `span`.

    A position holds the logarithms of the positive states, then the parameter. The parameter counts in
    proportion below `scale`, and by its logarithm above.
    """

    def __init__(
        self, numerics: NumericModel, parameter: str, span: tuple[float, float], scale: float, budget: Budget
    ) -> None:
        self.numerics = numerics
        self.parameter = parameter
        self.span = span
        self.budget = budget
        self._scale = scale

    def nearest(self, value: float, state: Vector) -> tuple[float, Vector] | None:
        """Return the parameter and the state of the equilibrium that is nearest to a close guess."""
        current = self._start(value, state, 1e-7)
        return (self._parameter_at(current.position), self._state_at(current.position)) if current else None

    def _start(self, value: float, state: Vector, tolerance: float) -> _ArcPoint | None:
        """Return the branch's point nearest to a guess, or None. It fixes which states are positive."""
        self._is_positive = state > 0
        position = self._position(value, state)
        tangent = self._tangent(position)
        return None if tangent is None else self._correct(position, tangent, tolerance)

    def between(self, before: BranchPoint, after: BranchPoint, value: float) -> Vector | None:
        """Return the equilibrium at a value that lies between those of two neighbouring points.

        It is bracketed along their chord. Beside a fold, Newton's method could cross to the other side.
        """
        from scipy.optimize import brentq

        self._is_positive = before.state > 0
        first, last = (self._position(point.parameter, point.state) for point in (before, after))
        length = float(np.linalg.norm(last - first))
        chord = _ArcPoint(first, (last - first) / length)
        # The ends are known already. They are not corrected again.
        gaps = {0.0: before.parameter - value, length: after.parameter - value}

        def gap(distance: float) -> float:
            if distance in gaps:
                return gaps[distance]
            return self._parameter_at(self._point_along(chord, distance).position) - value

        try:
            return self._state_at(self._point_along(chord, brentq(gap, 0.0, length, xtol=1e-9)).position)
        except ValueError:
            return None

    def _position(self, value: float, state: Vector) -> Vector:
        return np.append(
            np.log(state[self._is_positive]), _PARAMETER_WEIGHT * math.asinh(value / self._scale)
        )

    def branch(self, value: float, state: Vector) -> list[BranchPoint]:
        """Return the whole branch through an equilibrium. The compartments that are empty in it stay so."""
        current = self._start(value, state, 1e-4)
        if not current:
            return []
        backwards = list(self._follow(_ArcPoint(current.position, -current.tangent)))
        first = self._branch_point(current.position, self._spectrum_at(current.position))
        return [*reversed(backwards), first, *self._follow(current)]

    def _parameter_at(self, position: Vector) -> float:
        """Return the parameter's value at a position."""
        return self._scale * math.sinh(position[-1] / _PARAMETER_WEIGHT)

    def _state_at(self, position: Vector) -> Vector:
        state = np.zeros(len(self._is_positive))
        state[self._is_positive] = np.exp(position[:-1])
        return state

    def _numerics_at(self, position: Vector) -> NumericModel:
        return self.numerics.with_nearby_value(self.parameter, self._parameter_at(position))

    def _spectrum_at(self, position: Vector) -> Spectrum:
        return spectrum(self._numerics_at(position), self._state_at(position))

    def _branch_point(self, position: Vector, at_position: Spectrum) -> BranchPoint:
        return BranchPoint(self._parameter_at(position), self._state_at(position), at_position.is_stable)

    def _residual_and_jacobian(self, position: Vector) -> tuple[Vector, Vector]:
        """Return the scaled residuals at a position, and their Jacobian by the position's entries."""
        laws = self.numerics.conservation_laws
        state = self._state_at(position)
        h = 1e-7
        self.budget.spend(3 * self.numerics.cost)
        residual, jacobian, sizes = equilibrium_equations(self._numerics_at(position), state, laws)
        moved = self._numerics_at(position + h)
        totals = laws @ (state - moved.start) if len(laws) else np.zeros(0)
        shifted = np.concatenate([moved.rates(state)[self._is_positive], totals]) / sizes
        jacobian = np.column_stack([jacobian, (shifted - residual) / h])
        # At a fold, an equation may depend on the parameter alone.
        sizes = np.maximum(np.abs(jacobian[:, -1]), 1.0)
        return residual / sizes, jacobian / sizes[:, None]

    def _tangent(self, position: Vector) -> Vector | None:
        """Return the Jacobian's null vector, in either direction, or None if it cannot be found."""
        try:
            return np.linalg.svd(self._residual_and_jacobian(position)[1])[2][-1]
        except (CompartcError, np.linalg.LinAlgError):
            return None

    def _correct(self, position: Vector, tangent: Vector, tolerance: float = 1e-4) -> _ArcPoint | None:
        """Return the branch's point in the plane through `position` that is normal to `tangent`.

        This is the corrector, by Newton's method. Its error is about the square of `tolerance`. The result is
        None if it does not converge.
        """
        for _ in range(8):
            try:
                residual, jacobian = self._residual_and_jacobian(position)
            except CompartcError:
                return None
            bordered = np.vstack([jacobian, tangent])
            if not (np.isfinite(bordered).all() and np.isfinite(residual).all()):
                return None
            # One solve gives both Newton's step and the new tangent.
            right_sides = np.column_stack([np.append(-residual, 0.0), np.append(0 * residual, 1.0)])
            step, direction = np.linalg.lstsq(bordered, right_sides, rcond=None)[0].T
            if np.abs(step).max() > 1:
                return None
            position = position + step
            # Near 0, a small step in the parameter is still a large share of the flows that it multiplies.
            if np.abs(step).max() < tolerance and abs(step[-1]) < tolerance * abs(position[-1]) + 1e-12:
                is_solved = np.abs(residual).max() < 10 * tolerance
                return _ArcPoint(position, direction / np.linalg.norm(direction)) if is_solved else None
        return None

    def _follow(self, current: _ArcPoint) -> Iterator[BranchPoint]:
        """Yield the points of the branch along the tangent, with the special points among them.

        It stops where the branch ends, closes or leaves the span, or when the budget is spent.
        """
        first = current.position
        highest = current.position[:-1]
        step = _LONGEST_STEP / 4
        before = self._spectrum_at(first)
        for count in range(_MOST_POINTS):
            if self.budget.is_spent:
                return
            following = self._correct(
                current.position + step * current.tangent, current.tangent, min(1e-4, step / 100)
            )
            is_smooth = following is not None and following.tangent @ current.tangent >= 0.97
            if not is_smooth and step > _SHORTEST_STEP:
                step /= 2
                continue
            if not is_smooth:
                following = self._past_corner(current)
            if not following:
                return
            after = self._spectrum_at(following.position)
            turns_back = current.tangent[-1] * following.tangent[-1] < 0
            if is_smooth:
                yield from self._special_points(current, step, (before, after), turns_back)
            elif turns_back or before.is_stable != after.is_stable:
                yield self._branch_point(current.position, before)._replace(
                    kind="fold" if turns_back else "corner"
                )
            current, before = following, after
            parameter_speed = abs(following.tangent[-1])
            yield self._branch_point(current.position, after)
            highest = np.maximum(highest, current.position[:-1])
            # Where the parameter hardly moves, the branch is closing in on a state with empty compartments.
            longest = _LONGEST_STEP if parameter_speed > 0.02 else 3 * _LONGEST_STEP
            step = min(1.5 * step if is_smooth else 1e-2, longest)
            has_ended = parameter_speed < 1e-5 and (highest - current.position[:-1]).max() > 6
            is_closed = count > 10 and np.linalg.norm(current.position - first) < step
            if (
                has_ended
                or is_closed
                or not self.span[0] <= self._parameter_at(current.position) <= self.span[1]
            ):
                return

    def _past_corner(self, current: _ArcPoint) -> _ArcPoint | None:
        """Return a point just past a corner of the branch, or None.

        Where a `min`, `max` or condition changes sides, the branch has a corner, and may turn back.
        """
        tangent = self._tangent(current.position + 100 * _SHORTEST_STEP * current.tangent)
        if tangent is None or not abs(tangent @ current.tangent) < 0.99:
            return None
        for direction in (tangent, -tangent):
            beyond = self._correct(current.position + 1e-4 * direction, direction, 1e-8)
            if beyond and beyond.tangent @ direction > 0.999:
                return beyond
        return None

    def _point_along(self, current: _ArcPoint, distance: float) -> _ArcPoint:
        """Return the branch's point at this distance along the tangent, or raise `ValueError`."""
        point = self._correct(current.position + distance * current.tangent, current.tangent, 1e-7)
        if not point:
            raise ValueError
        return point

    def _special_points(
        self, current: _ArcPoint, step: float, ends: tuple[Spectrum, Spectrum], turns_back: bool
    ) -> list[BranchPoint]:
        """Return the special points within one step. `turns_back` says that the parameter turns back in it.

        A fold splits its step: a Hopf point may lie just beside it, and undo its crossing.
        """
        from scipy.optimize import brentq

        if not turns_back:
            return self._crossings(current, (0, step), ends, turns_back)
        try:
            turn = brentq(lambda x: self._point_along(current, x).tangent[-1], 0, step, xtol=1e-11)
            cuts = [max(turn - _BESIDE_A_FOLD, 0), min(turn + _BESIDE_A_FOLD, step)]
            spectra = [
                ends[0],
                *(self._spectrum_at(self._point_along(current, x).position) for x in cuts),
                ends[1],
            ]
        except ValueError:
            return self._crossings(current, (0, step), ends, turns_back)
        parts = zip(itertools.pairwise([0, *cuts, step]), itertools.pairwise(spectra), strict=True)
        return [x for k, part in enumerate(parts) for x in self._crossings(current, *part, turns_back=k == 1)]

    def _crossings(
        self,
        current: _ArcPoint,
        between: tuple[float, float],
        ends: tuple[Spectrum, Spectrum],
        turns_back: bool,
    ) -> list[BranchPoint]:
        """Return the points `between` two distances at which an eigenvalue, or a pair, changes sides.

        `ends` holds the spectra at those two distances.
        """
        from scipy.optimize import brentq

        def growth_rate(distance: float, k: int) -> float:
            # With delays, only the growing roots and a few more are kept. The last of those declines.
            rates = self._spectrum_at(self._point_along(current, distance).position).growth_rates
            return rates[min(k, len(rates) - 1)]

        counts = [x.n_unstable for x in ends]
        fewer, more = sorted(counts)
        by_distance: dict[float, BranchPoint] = {}
        for k in range(fewer, more):
            try:
                distance = brentq(growth_rate, *between, (k,), xtol=1e-11)
                position, tangent = self._point_along(current, distance)
            except ValueError:  # rounding, where the eigenvalue is 0 all along
                continue
            kind, period = self._classify(self._spectrum_at(position), k, turns_back)
            side = int(np.sign((counts[1] - counts[0]) * tangent[-1]))
            if not any(abs(distance - known) < 1e-7 for known in by_distance):
                by_distance[distance] = BranchPoint(
                    self._parameter_at(position),
                    self._state_at(position),
                    is_stable=k == 0,
                    kind=kind,
                    period=period,
                    unstable_side=side,
                )
        return [by_distance[distance] for distance in sorted(by_distance)]

    def _classify(self, at_crossing: Spectrum, k: int, turns_back: bool) -> tuple[str, float]:
        """Return the kind of point at which eigenvalue `k` changes sides, and its period or NaN."""
        if abs(at_crossing.growth_rates[k]) > 1e-7 * np.abs(at_crossing.eigenvalues).max():
            return "fold" if turns_back else "corner", math.nan
        if period := oscillation_period(at_crossing.eigenvalues[k], self.numerics.graph.clock):
            return "Hopf" if at_crossing.eigenvalues[k].imag else "flip", period
        return "fold" if turns_back else "branch point", math.nan
