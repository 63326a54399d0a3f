"""Follows branches of endemic equilibria as a parameter changes, and finds where their stability does."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc.analysis.exact.field import Budget
from compartc.analysis.numeric.newton import per_head
from compartc.analysis.numeric.numerics import Numerics
from compartc.analysis.numeric.stability import Spectrum, period_of, spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector

_LONGEST_STEP, _SHORTEST_STEP = 0.3, 1e-7
_BESIDE_A_FOLD = 1e-5
_MOST_POINTS = 1_500
# An e-fold change in the parameter counts for as much as this many in a state.
_WEIGHT = 4.0


class BranchPoint(NamedTuple):
    parameter: float
    state: Vector
    is_stable: bool
    # "fold", "Hopf" (which stands for Neimark–Sacker too), "flip", "branch point" or "corner"; or nothing.
    kind: str = ""
    # At a Hopf point: that of the cycles, and 1 or -1 for the side on which they are driven to grow.
    period: float = math.nan
    unstable_side: int = 0


class _Place(NamedTuple):
    position: Vector
    tangent: Vector


class Tracer:
    """By pseudo-arclength. A position is the logarithms of the positive states, then the parameter.

    The parameter counts in proportion below `scale`, and by its logarithm above.
    """

    def __init__(
        self, numerics: Numerics, parameter: str, span: tuple[float, float], scale: float, budget: Budget
    ) -> None:
        self.numerics = numerics
        self.parameter = parameter
        self.span = span
        self.budget = budget
        self._scale = scale

    def nearest(self, value: float, state: Vector) -> tuple[float, Vector] | None:
        """Return the parameter and the state of the equilibrium that is nearest to a close guess."""
        place = self._start(value, state, 1e-7)
        return (self._value(place.position), self._state(place.position)) if place else None

    def _start(self, value: float, state: Vector, within: float) -> _Place | None:
        self._present = state > 0
        position = self._position(value, state)
        tangent = self._tangent(position)
        return None if tangent is None else self._corrected(position, tangent, within)

    def between(self, before: BranchPoint, after: BranchPoint, value: float) -> Vector | None:
        """Return the equilibrium at a value that lies between those of two neighbouring points.

        It is bracketed along their chord. Beside a fold, Newton's method could cross to the other side.
        """
        from scipy.optimize import brentq

        self._present = before.state > 0
        first, last = (self._position(point.parameter, point.state) for point in (before, after))
        length = float(np.linalg.norm(last - first))
        chord = _Place(first, (last - first) / length)
        gaps = {0.0: before.parameter - value, length: after.parameter - value}

        def gap(distance: float) -> float:
            if distance in gaps:
                return gaps[distance]
            return self._value(self._along(chord, distance).position) - value

        try:
            return self._state(self._along(chord, brentq(gap, 0.0, length, xtol=1e-9)).position)
        except ValueError:
            return None

    def _position(self, value: float, state: Vector) -> Vector:
        return np.append(np.log(state[self._present]), _WEIGHT * math.asinh(value / self._scale))

    def branch(self, value: float, state: Vector) -> list[BranchPoint]:
        """The whole branch through an equilibrium. The compartments that are empty in it stay so."""
        if not (place := self._start(value, state, 1e-4)):
            return []
        backwards = list(self._walk(_Place(place.position, -place.tangent)))
        first = self._point(place.position, self._spectrum(place.position))
        return [*reversed(backwards), first, *self._walk(place)]

    def _value(self, position: Vector) -> float:
        return self._scale * math.sinh(position[-1] / _WEIGHT)

    def _state(self, position: Vector) -> Vector:
        state = np.zeros(len(self._present))
        state[self._present] = np.exp(position[:-1])
        return state

    def _at(self, position: Vector) -> Numerics:
        return self.numerics.nearby(self.parameter, self._value(position))

    def _spectrum(self, position: Vector) -> Spectrum:
        return spectrum(self._at(position), self._state(position))

    def _point(self, position: Vector, found: Spectrum) -> BranchPoint:
        return BranchPoint(self._value(position), self._state(position), found.is_stable)

    def _system(self, position: Vector) -> tuple[Vector, Vector]:
        laws, state, h = self.numerics.laws, self._state(position), 1e-7
        self.budget.spend(3 * self.numerics.cost)
        residual, slopes, sizes = per_head(self._at(position), state, laws)
        moved = self._at(position + h)
        totals = laws @ (state - moved.start) if len(laws) else np.zeros(0)
        shifted = np.concatenate([moved.rates(state)[self._present], totals]) / sizes
        slopes = np.column_stack([slopes, (shifted - residual) / h])
        # At a fold, an equation may depend on the parameter alone.
        sizes = np.maximum(np.abs(slopes[:, -1]), 1.0)
        return residual / sizes, slopes / sizes[:, None]

    def _tangent(self, position: Vector) -> Vector | None:
        try:
            return np.linalg.svd(self._system(position)[1])[2][-1]
        except (CompartcError, np.linalg.LinAlgError):
            return None

    def _corrected(self, position: Vector, tangent: Vector, within: float = 1e-4) -> _Place | None:
        """The point of the branch across from `position`. Its error is about the square of `within`."""
        for _ in range(8):
            try:
                residual, slopes = self._system(position)
            except CompartcError:
                return None
            bordered = np.vstack([slopes, tangent])
            if not (np.isfinite(bordered).all() and np.isfinite(residual).all()):
                return None
            sides = np.column_stack([np.append(-residual, 0.0), np.append(0 * residual, 1.0)])
            step, direction = np.linalg.lstsq(bordered, sides, rcond=None)[0].T
            if np.abs(step).max() > 1:
                return None
            position = position + step
            # Near 0, a small step in the parameter is still a large share of the flows that it multiplies.
            if np.abs(step).max() < within and abs(step[-1]) < within * abs(position[-1]) + 1e-12:
                is_solved = np.abs(residual).max() < 10 * within
                return _Place(position, direction / np.linalg.norm(direction)) if is_solved else None
        return None

    def _walk(self, place: _Place) -> Iterator[BranchPoint]:
        first, highest, step = place.position, place.position[:-1], _LONGEST_STEP / 4
        before = self._spectrum(first)
        for count in range(_MOST_POINTS):
            if self.budget.is_spent:
                return
            found = self._corrected(
                place.position + step * place.tangent, place.tangent, min(1e-4, step / 100)
            )
            is_smooth = found is not None and found.tangent @ place.tangent >= 0.97
            if not is_smooth and step > _SHORTEST_STEP:
                step /= 2
                continue
            if not (found := found if is_smooth else self._past_corner(place)):
                return
            after = self._spectrum(found.position)
            turns = place.tangent[-1] * found.tangent[-1] < 0
            if is_smooth:
                yield from self._special_points(place, step, (before, after), turns)
            elif turns or before.is_stable != after.is_stable:
                yield self._point(place.position, before)._replace(kind="fold" if turns else "corner")
            place, before, lean = found, after, abs(found.tangent[-1])
            yield self._point(place.position, after)
            highest = np.maximum(highest, place.position[:-1])
            # Where the parameter hardly moves, the branch is closing in on a state with empty compartments.
            step = min(1.5 * step if is_smooth else 1e-2, _LONGEST_STEP if lean > 0.02 else 3 * _LONGEST_STEP)
            has_ended = lean < 1e-5 and (highest - place.position[:-1]).max() > 6
            is_closed = count > 10 and np.linalg.norm(place.position - first) < step
            if has_ended or is_closed or not self.span[0] <= self._value(place.position) <= self.span[1]:
                return

    def _past_corner(self, place: _Place) -> _Place | None:
        """Where a `min`, `max` or condition changes sides, the branch has a corner, and may turn back."""
        if (tangent := self._tangent(place.position + 100 * _SHORTEST_STEP * place.tangent)) is None:
            return None
        for way in (tangent, -tangent) if abs(tangent @ place.tangent) < 0.99 else ():
            found = self._corrected(place.position + 1e-4 * way, way, 1e-8)
            if found and found.tangent @ way > 0.999:
                return found
        return None

    def _along(self, place: _Place, distance: float) -> _Place:
        if not (found := self._corrected(place.position + distance * place.tangent, place.tangent, 1e-7)):
            raise ValueError
        return found

    def _special_points(
        self, place: _Place, step: float, ends: tuple[Spectrum, Spectrum], turns: bool
    ) -> list[BranchPoint]:
        """A fold cuts its step in two: a Hopf point may lie just beside it, and undo its crossing."""
        from scipy.optimize import brentq

        if not turns:
            return self._crossings(place, (0, step), ends, turns)
        try:
            turn = brentq(lambda x: self._along(place, x).tangent[-1], 0, step, xtol=1e-11)
            cuts = [max(turn - _BESIDE_A_FOLD, 0), min(turn + _BESIDE_A_FOLD, step)]
            spectra = [ends[0], *(self._spectrum(self._along(place, x).position) for x in cuts), ends[1]]
        except ValueError:
            return self._crossings(place, (0, step), ends, turns)
        parts = zip(itertools.pairwise([0, *cuts, step]), itertools.pairwise(spectra), strict=True)
        return [x for k, part in enumerate(parts) for x in self._crossings(place, *part, turns=k == 1)]

    def _crossings(
        self, place: _Place, between: tuple[float, float], ends: tuple[Spectrum, Spectrum], turns: bool
    ) -> list[BranchPoint]:
        """The points of a step at which an eigenvalue, or a pair, crosses to the other side."""
        from scipy.optimize import brentq

        def growth(distance: float, k: int) -> float:
            # With delays, only the growing roots and a few more are kept. The last of those declines.
            rates = self._spectrum(self._along(place, distance).position).growth_rates
            return rates[min(k, len(rates) - 1)]

        fewer, more = sorted(counts := [x.unstable for x in ends])
        found: dict[float, BranchPoint] = {}
        for k in range(fewer, more):
            try:
                position, tangent = self._along(place, distance := brentq(growth, *between, (k,), xtol=1e-11))
            except ValueError:  # rounding, where the eigenvalue is 0 all along
                continue
            kind, period = self._kind(self._spectrum(position), k, turns)
            side = int(np.sign((counts[1] - counts[0]) * tangent[-1]))
            if not any(abs(distance - known) < 1e-7 for known in found):
                found[distance] = BranchPoint(
                    self._value(position), self._state(position), not k, kind, period, side
                )
        return [found[distance] for distance in sorted(found)]

    def _kind(self, found: Spectrum, k: int, turns: bool) -> tuple[str, float]:
        if abs(found.growth_rates[k]) > 1e-7 * np.abs(found.eigenvalues).max():
            return "fold" if turns else "corner", math.nan
        if period := period_of(found.eigenvalues[k], self.numerics.graph.clock):
            return "Hopf" if found.eigenvalues[k].imag else "flip", period
        return "fold" if turns else "branch point", math.nan
