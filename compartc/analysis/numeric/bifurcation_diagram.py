"""The branches of equilibria along one parameter, with their special points and their bistable ranges."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.numeric.centre_manifold import NormalForm
from compartc.analysis.numeric.continuation import BranchPoint, BranchTracer
from compartc.analysis.numeric.equilibria import fill_fed_compartments, imbalance
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.stability import spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector

# The search goes this many times as far as the present and the critical value, and over the declared range.
_REACH = 10


class BifurcationDiagram:
    """The branch that leaves R0 = 1, and any other through the `known` endemic equilibria.

    Attributes:
        searched: The range of the parameter in which the branches were followed.
        branches: The points of each branch, in their order along it.
        has_all_branches: False if a branch is withheld, so that the special points may not be all.
    """

    def __init__(
        self,
        numerics: NumericModel,
        parameter: str,
        critical: float | None,
        normal_form: NormalForm | None,
        known: list[Vector],
        is_known_complete: bool,
        budget: Budget,
    ) -> None:
        """Trace the branches, and withhold any that fails its check.

        `is_known_complete` says that `known` is proved to hold all endemic equilibria at the present value.
        """
        self.numerics = numerics
        self.parameter = parameter
        value = numerics.frozen.parameters[parameter]
        # The parameter's present value, and then its critical one.
        self._landmarks = [value] if critical is None else [value, critical]
        self.searched = _search_span(numerics, parameter, self._landmarks)
        tracer = BranchTracer(numerics, parameter, self.searched, _linear_scale(self._landmarks), budget)
        branches = []
        if normal_form and critical is not None:
            start = next(points_near_bifurcation(numerics, parameter, critical, normal_form), None)
            if start:
                branches.append(tracer.branch(*start))
        for state in known:
            if not any(np.allclose(x, state, 1e-5, 0) for x in self._states_at(value, branches)):
                branches.append(tracer.branch(value, state))
        branches = [_stable_up_to_special_points(tracer, branch) for branch in branches if branch]
        self.branches = [x for x in branches if self._confirm_branch(x, known if is_known_complete else None)]
        self.has_all_branches = len(self.branches) == len(branches)

    def _confirm_branch(self, branch: list[BranchPoint], all_equilibria: list[Vector] | None) -> bool:
        """Return whether each point is an equilibrium, and none is missing from a complete list."""
        name, numerics = self.parameter, self.numerics
        values = [point.parameter for point in branch]
        result = f"the branch for `{name}` from {min(values):.4g} to {max(values):.4g}"
        for point in branch:
            if fault := imbalance(numerics.with_nearby_value(name, point.parameter), point.state):
                claim = f"its point at {point.parameter:.7g} should be an equilibrium"
                return numerics.checks.confirm(False, result, claim, str(fault))
        if all_equilibria is None:
            return True
        for state in self._states_at(self._landmarks[0], [branch]):
            if not any(
                np.allclose(state, other, 1e-4, 1e-7 * state.max())
                for other in [*all_equilibria, numerics.dfe]
            ):
                claim = f"it has {state[numerics.infected].sum():.6g} infected at the present value"
                return numerics.checks.confirm(False, result, claim, "no endemic equilibrium does")
        return True

    def _states_at(self, value: float, branches: list[list[BranchPoint]]) -> list[Vector]:
        """Return the distinct equilibria of the branches at one value of the parameter."""
        states: list[Vector] = []
        tracer = BranchTracer(
            self.numerics, self.parameter, self.searched, _linear_scale(self._landmarks), Budget(math.inf)
        )
        for before, after in itertools.chain.from_iterable(map(itertools.pairwise, branches)):
            low, high = sorted((before.parameter, after.parameter))
            if low == high or not low <= value <= high:
                continue
            state = tracer.between(before, after, value)
            if state is not None and not any(np.allclose(state, other, 1e-6, 0) for other in states):
                states.append(state)
        return states

    @cached_property
    def special_points(self) -> list[BranchPoint]:
        """Return the special points within the search at which the model makes sense, in order."""
        points: list[BranchPoint] = []
        for point in (point for branch in self.branches for point in branch if point.kind):
            is_new = not any(
                np.isclose(x.parameter, point.parameter, 1e-6, 0) and x.kind == point.kind for x in points
            )
            is_within = self.searched[0] <= point.parameter <= self.searched[1]
            if is_new and is_within and self._is_admissible(point.parameter):
                points.append(point)
        return sorted(points, key=lambda point: point.parameter)

    def _is_admissible(self, value: float) -> bool:
        """Return whether R0 is defined at this value, and no further flow or state is negative."""
        moved = self.numerics.with_parameter(self.parameter, value)
        return bool(np.isfinite(moved.r0_or_nan())) and moved.negative_parts <= self.numerics.negative_parts

    @cached_property
    def bistable(self) -> list[tuple[float, float]]:
        """Return the ranges of the parameter in which several equilibria are stable."""
        ranges: list[tuple[float, float]] = []
        for low, high in itertools.pairwise(self._breakpoints()):
            if self._branches_show_bistability((low + high) / 2) and self._confirm_bistable(low, high):
                if ranges and ranges[-1][1] == low:
                    ranges[-1] = (ranges[-1][0], high)
                else:
                    ranges.append((low, high))
        return ranges

    def _breakpoints(self) -> list[float]:
        """Return the values between which no equilibrium appears, vanishes or changes its stability."""
        edges = {*self.searched, *self._landmarks[1:]}
        ends = [point for branch in self.branches for point in (branch[0], branch[-1])]
        edges.update(point.parameter for point in self.special_points)
        slack = 1e-4 * _linear_scale(self._landmarks)
        for value in (point.parameter for point in ends):
            # A branch stops just short of the point where it meets another.
            is_known = any(math.isclose(value, edge, rel_tol=1e-3, abs_tol=slack) for edge in edges)
            if not is_known and self.searched[0] < value < self.searched[1]:
                edges.add(value)
        return sorted(edges)

    def _branches_show_bistability(self, value: float) -> bool:
        """Return whether the branches and the disease-free state have two stable points at `value`."""
        count = sum(
            (after if before.kind else before).is_stable
            for branch in self.branches
            for before, after in itertools.pairwise(branch)
            if min(before.parameter, after.parameter) <= value < max(before.parameter, after.parameter)
        )
        if not count or not self._is_admissible(value):
            return False
        return count > 1 or bool(self._is_dfe_stable(self.numerics.with_parameter(self.parameter, value)))

    def _confirm_bistable(self, low: float, high: float) -> bool:
        """Return whether two distinct stable equilibria are found afresh at three values in a range."""
        name = self.parameter
        for value in (low + share * (high - low) for share in (0.5, 0.1, 0.9)):
            if not self._is_admissible(value):
                continue
            moved = self.numerics.with_nearby_value(name, value)
            states = self._states_at(value, self.branches)
            count = sum(spectrum(moved, x).is_stable and not imbalance(moved, x) for x in states)
            count += bool(self._is_dfe_stable(self.numerics.with_parameter(name, value)))
            if count < 2:
                return self.numerics.checks.confirm(
                    False,
                    f"the bistable range of `{name}` from {low:.7g} to {high:.7g}",
                    "the branches have two stable equilibria in it",
                    f"{'one' if count else 'none'} was found at {value:.7g}",
                )
        return True

    @cached_property
    def disease_free(self) -> list[tuple[float, bool | None]]:
        """Return pairs of a value of the parameter, and whether the disease-free state is stable there.

        They cover the range that is worth drawing.
        """
        landmarks = [*self._landmarks, *(point.parameter for point in self.special_points)]
        low, high = _span(self.numerics, self.parameter, landmarks, 1.6)
        low, high = max(low, self.searched[0]), min(high, self.searched[1])
        beside = [mark * (1 + side * 1e-6) for mark in landmarks for side in (-1, 1)]
        values = np.unique(np.clip([*np.linspace(low, high, 61), *beside], low, high)).tolist()
        moved = ((x, self.numerics.with_parameter(self.parameter, x)) for x in values)
        line = [(x, self._is_dfe_stable(there)) for x, there in moved if np.isfinite(there.r0_or_nan())]
        if len(line) < 2:
            message = f"R0 is not defined as `{self.parameter}` changes"
            raise CompartcError(self.numerics.graph.fault("E307", None, message, "choose another parameter"))
        return line

    def _is_dfe_stable(self, moved: NumericModel) -> bool | None:
        """Return None where cases arise without infection, so that it is no equilibrium."""
        if moved.has_imports:
            return None
        moved.conservation_laws = self.numerics.conservation_laws
        return spectrum(moved, moved.dfe, is_disease_free=True).is_stable

    @property
    def span(self) -> tuple[float, float]:
        """Return the range of the parameter that is worth drawing."""
        return self.disease_free[0][0], self.disease_free[-1][0]


def points_near_bifurcation(
    numerics: NumericModel, parameter: str, critical: float, normal_form: NormalForm
) -> Iterator[tuple[float, Vector]]:
    """Yield the parameter and the state of endemic equilibria that lie ever closer to the bifurcation."""
    if not normal_form.a or normal_form.negative:
        return
    scale = _linear_scale([numerics.frozen.parameters[parameter], critical])
    tracer = BranchTracer(numerics, parameter, (critical, critical), scale, Budget(math.inf))
    for size in (1e-4, 1e-6, 1e-8):
        # To first order, a s / 2 + b (parameter - critical) = 0 on the branch.
        shift = -size * scale * np.sign(normal_form.a * normal_form.b)
        moved = numerics.with_parameter(parameter, critical + shift)
        state = moved.dfe - 2 * normal_form.b * shift / normal_form.a * normal_form.right
        if state.min() < -1e-9 * state.max():
            continue
        # Co-infection, say, is of second order: it is empty in the guess, but not on the branch.
        if point := tracer.nearest(critical + shift, fill_fed_compartments(moved, np.maximum(state, 0))):
            yield point


def _linear_scale(landmarks: list[float]) -> float:
    """Return the size below which the tracer counts the parameter in proportion."""
    sizes = [abs(mark) for mark in landmarks]
    return max(min(filter(None, sizes), default=1.0), 1e-3 * max(sizes)) / 2


def _search_span(numerics: NumericModel, parameter: str, landmarks: list[float]) -> tuple[float, float]:
    """Return the range in which branches are followed. It includes the declared one."""
    low, high = _span(numerics, parameter, landmarks, _REACH)
    ends = [x for x in numerics.graph.parameters[parameter].bounds or () if math.isfinite(x)]
    return min([low, *ends]), max([high, *ends])


def _span(
    numerics: NumericModel, parameter: str, landmarks: list[float], reach: float
) -> tuple[float, float]:
    """Return a range from near 0 to `reach` times the marks, within the declared range if they are."""
    low, high = min(*landmarks, 0.0), max(*landmarks, 0.0)
    low, high = (reach * low, reach * high) if low < high else (0.0, 1.0)
    low = low or 0.02 * min(landmarks)
    bounds = numerics.graph.parameters[parameter].bounds
    if bounds and bounds[0] <= min(landmarks) and max(landmarks) <= bounds[1]:
        return max(low, bounds[0]), min(high, bounds[1])
    return low, high


def _stable_up_to_special_points(tracer: BranchTracer, branch: list[BranchPoint]) -> list[BranchPoint]:
    """Return the branch with each special point as stable as the stretch that it ends."""
    points = branch[:1]
    for before, point in itertools.pairwise(branch):
        is_stable = before.is_stable if point.kind else point.is_stable
        # Two of them, such as a fold and a Hopf point, may have no ordinary point between them.
        if point.kind and before.kind and point.parameter != before.parameter:
            value = (before.parameter + point.parameter) / 2
            state = tracer.between(before, point, value)
            moved = tracer.numerics.with_nearby_value(tracer.parameter, value)
            is_stable = state is not None and spectrum(moved, state).is_stable
        points.append(point._replace(is_stable=is_stable))
    return points
