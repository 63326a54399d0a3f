"""A model with delays about an equilibrium: its linear equations, and their characteristic roots."""

import functools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.analysis.exact.matrices import coupled, spectral_radius
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model import graph as g
from compartc.model.delays import undelayed
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.residence import with_past_rates
from compartc.model.scalar import without_strata
from compartc.runtime.r0.generation import NEGLIGIBLE, TRACE
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.analysis.numeric.numerics import Numerics

Lengths = tuple[ex.Expr, ...]
# By the length of a delay, with 0 for none: the slopes of the rates in the states of that long ago.
Slopes = Mapping[float, Vector]
_FEWEST_NODES, _MOST_UNKNOWNS, _ROOTS_KEPT = 16, 1500, 6


class Unfolded:
    """The model with a further compartment for each delayed one, so that one Jacobian has all slopes."""

    def __init__(self, runner: Runner) -> None:
        whole = in_prevalence(with_past_rates(runner.program.graph))[0]
        self.written = graph = without_strata(whole) if whole.axes else whole
        self.copies, self._lets = dict[tuple[str, Lengths], str](), dict[str, g.Let]()
        flows = tuple(x.model_copy(update={"rate": self._shifted(x.rate, ())}) for x in graph.flows)
        copies = {x: g.Compartment(name=x, initial=ex.ZERO, span=ex.NOWHERE) for x in self.copies.values()}
        changes = {
            "compartments": graph.compartments | copies,
            "lets": {
                x: let.model_copy(update={"is_output": False, "value": undelayed(let.value)})
                for x, let in graph.lets.items()
            }
            | self._lets,
            "order": (*graph.order, *self._lets),
            "flows": flows,
            **dict.fromkeys(
                ("events", "shown", "scheduled", "peaks", "equations", "observations", "claims"), ()
            ),
            "scenarios": {},
        }
        self._runner, self._graph = runner, graph.model_copy(update=changes)

    @cached_property
    def module(self) -> Any:
        return self._runner.derived("unfolded", lambda: self._graph).program.compiled("numpy").module

    def _shifted(self, formula: ex.Expr, lengths: Lengths) -> ex.Expr:
        if ex.is_delay(formula):
            return self._shifted(formula.operands[0], (*lengths, formula.operands[1]))
        if isinstance(formula, ex.Name) and formula.name in self.written.compartments and lengths:
            return ex.Name(self.copies.setdefault((formula.name, lengths), f"past`{len(self.copies)}"))
        if isinstance(formula, ex.Name) and (let := self.written.lets.get(formula.name)):
            if (name := f"{let.name}`{' '.join(map(show, lengths))}") not in self._lets:
                value = self._shifted(let.value, lengths)
                self._lets[name] = let.model_copy(update={"name": name, "value": value, "is_output": False})
            return ex.Name(name)
        return ex.map_operands(formula, lambda x: self._shifted(x, lengths))


@functools.lru_cache(maxsize=16)
def unfolded(runner: Runner) -> Unfolded:
    return Unfolded(runner)


def slopes_at(numerics: "Numerics", state: Vector) -> Slopes:
    model, frozen, named = unfolded(numerics.runner), numerics.frozen, numerics.named(state)
    named |= {x: TRACE for x in numerics.infected_names if not named[x]}
    states = [*model.written.compartments, *(name for name, _ in model.copies)]
    y = np.array([named.get(x, 0.0) for x in states] + [0.0] * (len(model.module.STATES) - len(states)))
    matrix = model.module.jacobian(
        frozen.time, y, np.array([frozen.parameters[x] for x in model.written.parameters], dtype=float)
    )
    matrix = np.nan_to_num(matrix.toarray() if hasattr(matrix, "toarray") else matrix)[
        list(map(states.index, numerics.names))
    ]
    lags = [0.0] * len(model.written.compartments) + [
        sum(map(frozen.point, lengths)) for _, lengths in model.copies
    ]
    found = {lag: np.zeros((len(named), len(named))) for lag in (0.0, *lags)}
    for name, lag, column in zip(states, lags, matrix.T, strict=False):
        if name in named:
            found[lag][:, numerics.names.index(name)] += np.where(np.abs(column) < NEGLIGIBLE, 0.0, column)
    return {lag: x for lag, x in found.items() if x.any() or not lag}


def characteristic_roots(numerics: "Numerics", slopes: Slopes) -> Any:
    """The rightmost. For a discrete model, (multiplier - 1) / step, like the eigenvalues of its rates."""
    slopes = _within_loops(slopes)
    present, longest, clock = slopes[0.0], max(slopes), numerics.graph.clock
    if not longest:
        return np.linalg.eigvals(present).astype(complex)
    size, read = len(present), np.flatnonzero(np.any([x for lag, x in slopes.items() if lag], axis=(0, 1)))
    # No root to the right of the axis turns faster than this.
    sizes = sum(map(np.abs, slopes.values())) + np.diag(np.minimum(present.diagonal(), 0))
    turning = longest * spectral_radius(sizes)
    count = round(longest / clock.step) if clock.discrete else _FEWEST_NODES + math.ceil(1.25 * turning)
    if size + count * len(read) > _MOST_UNKNOWNS:
        message = (
            f"a delay of {longest:g} is too long, against this model's rates, for its stability to be "
            "worked out"
        )
        raise CompartcError(
            numerics.graph.fault("E307", None, message, "a long run shows what the model does")
        )
    shift, weights = (_steps if clock.discrete else _chebyshev)(count, longest, list(slopes))
    # The state now, and then the delayed part of it at each earlier node.
    spread = np.zeros(((count + 1) * len(read), size + count * len(read)))
    spread[np.arange(len(read)), read], spread[len(read) :, size:] = 1.0, np.eye(count * len(read))
    top = sum(
        np.kron(weights[k], x[:, read]) @ spread if lag else np.pad(x, ((0, 0), (0, count * len(read))))
        for k, (lag, x) in enumerate(slopes.items())
    )
    roots = np.linalg.eigvals(np.vstack([top, np.kron(shift[1:], np.eye(len(read))) @ spread])).astype(
        complex
    )
    roots = roots[
        np.lexsort((-roots.imag, -(np.abs(1 + clock.step * roots) if clock.discrete else roots.real)))
    ]
    if not clock.discrete:  # the nodes add roots of their own
        roots = np.array([x for x in roots[: 4 * size + 6 * _ROOTS_KEPT + count] if _is_root(slopes, x)])
    growing = int((np.abs(1 + clock.step * roots) > 1 if clock.discrete else roots.real > 0).sum())
    kept = max(growing + size, _ROOTS_KEPT)
    return roots[: kept + (len(roots) > kept and roots[kept - 1].imag > 0)]


def _within_loops(slopes: Slopes) -> Slopes:
    """A slope that is on no loop leaves the determinant as it is."""
    is_on_loop = np.zeros(slopes[0.0].shape, bool)
    for group in coupled(np.any(list(slopes.values()), axis=0)):
        is_on_loop[np.ix_(group, group)] = True
    kept = {lag: x * is_on_loop for lag, x in slopes.items()}
    return {lag: x for lag, x in kept.items() if x.any() or not lag}


def _is_root(slopes: Slopes, root: complex) -> bool:
    if root.real * max(slopes) < -30:
        return False
    terms = [x * np.exp(-root * lag) for lag, x in slopes.items()]
    unit, scale = np.eye(len(terms[0])), abs(root) + np.abs(slopes[0.0]).max() + 1 / max(slopes)
    matrix = root * unit - sum(terms)
    if np.linalg.svd(matrix, compute_uv=False)[-1] > 1e-7 * scale:
        return False
    # Far to the left, a huge delayed term makes the matrix nearly singular anywhere. Newton's step on the
    # determinant is short only at a root.
    try:
        slope = np.linalg.solve(matrix, unit + sum(lag * x for lag, x in zip(slopes, terms, strict=True)))
    except np.linalg.LinAlgError:
        return True
    return not abs(np.trace(slope)) * 1e-4 * scale < 1


def _chebyshev(count: int, longest: float, lags: list[float]) -> tuple[Vector, Vector]:
    """The derivative, and the value at each lag, from nodes over the longest delay (Breda et al. 2005)."""
    nodes = np.cos(np.pi * np.arange(count + 1) / count)
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count))
    slopes = np.polynomial.chebyshev.chebval(nodes, np.polynomial.chebyshev.chebder(basis)).T
    return 2 / longest * slopes, np.polynomial.chebyshev.chebval(1 - 2 * np.array(lags) / longest, basis).T


def _steps(count: int, longest: float, lags: list[float]) -> tuple[Vector, Vector]:
    step, unit = longest / count, np.eye(count + 1)
    return (np.eye(count + 1, k=-1) - unit) / step, unit[np.rint(np.array(lags) / step).astype(int)]
