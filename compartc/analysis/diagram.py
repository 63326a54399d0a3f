"""The data of a bifurcation diagram."""

import itertools
from typing import NamedTuple

import numpy as np

from compartc.algebra.field import Budget
from compartc.analysis.bifurcation import Coefficients
from compartc.analysis.continuation import BranchPoint, Tracer
from compartc.analysis.numerics import Numerics
from compartc.analysis.stability import spectrum
from compartc.diagnostics import CompartcError
from compartc.simulate.trajectory import Vector


class Diagram(NamedTuple):
    span: tuple[float, float]
    # Values of the parameter, and whether the disease-free state is stable at each.
    disease_free: list[tuple[float, bool]]
    branches: list[list[BranchPoint]]


def trace(
    numerics: Numerics,
    parameter: str,
    critical: float | None,
    local: Coefficients | None,
    known: list[Vector],
    budget: Budget,
) -> Diagram:
    """Follows the branch that leaves R0 = 1, and any other through the `known` endemic equilibria."""
    value = numerics.frozen.parameters[parameter]
    marks = [value] if critical is None else [value, critical]
    line = _disease_free_line(numerics, parameter, marks)
    span = line[0][0], line[-1][0]
    tracer, branches = Tracer(numerics, parameter, span, budget), []
    if local and local.a and critical is not None:
        # To first order, a s / 2 + b (parameter - critical) = 0 on the branch.
        shift = -1e-4 * (span[1] - span[0]) * np.sign(local.a * local.b)
        state = (
            numerics.with_parameter(parameter, critical + shift).dfe
            - 2 * local.b * shift / local.a * local.right
        )
        branches.append(tracer.branch(critical + shift, np.maximum(state, 0.0)))
    for state in known:
        if not any(_passes(branch, value, state) for branch in branches):
            branches.append(tracer.branch(value, state))
    return Diagram(span, line, list(filter(None, branches)))


def _disease_free_line(numerics: Numerics, parameter: str, marks: list[float]) -> list[tuple[float, bool]]:
    """From near 0 to half as far again as the marks, within the declared range and where R0 is defined."""
    low, high = min(*marks, 0.0), max(*marks, 0.0)
    low, high = (1.6 * low, 1.6 * high) if low < high else (0.0, 1.0)
    low = low or 0.02 * min(marks)
    bounds = numerics.graph.parameters[parameter].bounds
    if bounds and bounds[0] <= min(marks) and max(marks) <= bounds[1]:
        low, high = max(low, bounds[0]), min(high, bounds[1])
    beside = [mark * (1 + side * 1e-6) for mark in marks for side in (-1, 1)]
    line = []
    for value in np.unique(np.clip([*np.linspace(low, high, 61), *beside], low, high)).tolist():
        moved = numerics.with_parameter(parameter, value)
        if np.isfinite(moved.r0_or_nan()):
            moved.laws = numerics.laws
            line.append((value, spectrum(moved, moved.dfe, is_disease_free=True).is_stable))
    if len(line) < 2:
        message = f"R0 is not defined as `{parameter}` changes"
        raise CompartcError(numerics.graph.fault("E307", None, message, "choose another parameter"))
    return line


def _passes(branch: list[BranchPoint], value: float, state: Vector) -> bool:
    for before, after in itertools.pairwise(branch):
        if (before.parameter - value) * (after.parameter - value) <= 0:
            low, high = np.minimum(before.state, after.state), np.maximum(before.state, after.state)
            if ((state >= 0.95 * low) & (state <= 1.05 * high)).all():
                return True
    return False
