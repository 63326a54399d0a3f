"""The data of a bifurcation diagram."""

import itertools
from functools import cached_property

import numpy as np

from compartc.algebra.field import Budget
from compartc.analysis.bifurcation import Coefficients
from compartc.analysis.continuation import BranchPoint, Tracer
from compartc.analysis.numerics import Numerics
from compartc.analysis.stability import spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector

# The search goes this many times as far as the present and the critical value.
_REACH = 10


class Diagram:
    """The branch that leaves R0 = 1, and any other through the `known` endemic equilibria."""

    def __init__(
        self,
        numerics: Numerics,
        parameter: str,
        critical: float | None,
        local: Coefficients | None,
        known: list[Vector],
        budget: Budget,
    ) -> None:
        self.numerics, self.parameter = numerics, parameter
        value = numerics.frozen.parameters[parameter]
        self._marks = [value] if critical is None else [value, critical]
        self.searched = _span(numerics, parameter, self._marks, _REACH)
        scale = (
            max(min(filter(None, map(abs, self._marks)), default=1.0), 1e-3 * max(map(abs, self._marks))) / 2
        )
        tracer, branches = Tracer(numerics, parameter, self.searched, scale, budget), []
        for size in (1e-4, 1e-6, 1e-8):
            if not (local and local.a) or critical is None:
                break
            # To first order, a s / 2 + b (parameter - critical) = 0 on the branch.
            shift = -size * scale * np.sign(local.a * local.b)
            state = numerics.with_parameter(parameter, critical + shift).dfe
            state = state - 2 * local.b * shift / local.a * local.right
            if state.min() >= -1e-9 * state.max() and (
                branch := tracer.branch(critical + shift, np.maximum(state, 0))
            ):
                branches.append(branch)
                break
        for state in known:
            if not any(_passes(branch, value, state) for branch in branches):
                branches.append(tracer.branch(value, state))
        self.branches = list(map(_stable_up_to_special_points, filter(None, branches)))

    @cached_property
    def special(self) -> list[BranchPoint]:
        """Those within the search at which the model makes sense, in order of the parameter."""
        found: list[BranchPoint] = []
        for point in (point for branch in self.branches for point in branch if point.kind):
            moved = self.numerics.with_parameter(self.parameter, point.parameter)
            is_new = not any(
                np.isclose(x.parameter, point.parameter, 1e-6, 0) and x.kind == point.kind for x in found
            )
            is_within = self.searched[0] <= point.parameter <= self.searched[1]
            if (
                is_new
                and is_within
                and np.isfinite(moved.r0_or_nan())
                and moved.negatives <= self.numerics.negatives
            ):
                found.append(point)
        return sorted(found, key=lambda point: point.parameter)

    @cached_property
    def bistable(self) -> list[tuple[float, float]]:
        """The ranges of the parameter in which several equilibria are stable."""
        edges = [*self.searched, *(x.parameter for x in self.special), *self._marks[1:]]
        ranges: list[tuple[float, float]] = []
        for low, high in itertools.pairwise(sorted(set(edges))):
            middle = (low + high) / 2
            count = sum(
                (after if before.kind else before).is_stable
                for branch in self.branches
                for before, after in itertools.pairwise(branch)
                if min(before.parameter, after.parameter) <= middle < max(before.parameter, after.parameter)
            )
            if count > 1 or (count and _is_stable(self.numerics, self.parameter, middle)):
                ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == low else low, high))
        return ranges

    @cached_property
    def disease_free(self) -> list[tuple[float, bool]]:
        """Across what is worth drawing: values of the parameter, and whether that state is stable at each."""
        marks = [*self._marks, *(point.parameter for point in self.special)]
        low, high = _span(self.numerics, self.parameter, marks, 1.6)
        low, high = max(low, self.searched[0]), min(high, self.searched[1])
        beside = [mark * (1 + side * 1e-6) for mark in marks for side in (-1, 1)]
        values = np.unique(np.clip([*np.linspace(low, high, 61), *beside], low, high)).tolist()
        line = [
            (x, stable)
            for x in values
            if (stable := _is_stable(self.numerics, self.parameter, x)) is not None
        ]
        if len(line) < 2:
            message = f"R0 is not defined as `{self.parameter}` changes"
            raise CompartcError(self.numerics.graph.fault("E307", None, message, "choose another parameter"))
        return line

    @property
    def span(self) -> tuple[float, float]:
        return self.disease_free[0][0], self.disease_free[-1][0]


def _span(numerics: Numerics, parameter: str, marks: list[float], reach: float) -> tuple[float, float]:
    """From near 0 to beyond the marks, within the declared range."""
    low, high = min(*marks, 0.0), max(*marks, 0.0)
    low, high = (reach * low, reach * high) if low < high else (0.0, 1.0)
    low = low or 0.02 * min(marks)
    bounds = numerics.graph.parameters[parameter].bounds
    if bounds and bounds[0] <= min(marks) and max(marks) <= bounds[1]:
        return max(low, bounds[0]), min(high, bounds[1])
    return low, high


def _is_stable(numerics: Numerics, parameter: str, value: float) -> bool | None:
    """Of the disease-free state. None where R0 is not defined."""
    moved = numerics.with_parameter(parameter, value)
    if not np.isfinite(moved.r0_or_nan()):
        return None
    moved.laws = numerics.laws
    return spectrum(moved, moved.dfe, is_disease_free=True).is_stable and not moved.has_imports


def _stable_up_to_special_points(branch: list[BranchPoint]) -> list[BranchPoint]:
    """Each such point takes the stability of the stretch that it ends."""
    return [
        x._replace(is_stable=branch[k - 1].is_stable) if x.kind and k else x for k, x in enumerate(branch)
    ]


def _passes(branch: list[BranchPoint], value: float, state: Vector) -> bool:
    for before, after in itertools.pairwise(branch):
        if (before.parameter - value) * (after.parameter - value) <= 0:
            low, high = np.minimum(before.state, after.state), np.maximum(before.state, after.state)
            if ((state >= 0.95 * low) & (state <= 1.05 * high)).all():
                return True
    return False
