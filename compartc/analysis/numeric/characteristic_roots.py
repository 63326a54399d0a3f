"""The linear stability of a model with delays: its Jacobians by lag, and their characteristic roots.

About an equilibrium, x'(t) = Σ A(lag) x(t - lag). The roots λ solve det(λ - Σ A(lag) exp(-λ lag)) = 0.
"""

import functools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.analysis.matrices import coupled, spectral_radius
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model import graph as g
from compartc.model.delays import undelayed
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.residence import with_past_rates
from compartc.model.scalar import without_strata
from compartc.runtime.r0.next_generation import NEGLIGIBLE, TRACE
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.analysis.numeric.model import NumericModel

Lengths = tuple[ex.Expr, ...]
# By the length of a delay, with 0 for none: the slopes of the rates in the states of that long ago.
Slopes = Mapping[float, Vector]
_FEWEST_NODES, _MOST_UNKNOWNS, _ROOTS_KEPT = 16, 1500, 6


class DelayAugmentedModel:
    """The model with a copy of each delayed compartment, so that one Jacobian has all slopes.

    `copies` maps a compartment and the lengths of its nested delays to the copy's name.
    """

    def __init__(self, runner: Runner) -> None:
        whole = in_prevalence(with_past_rates(runner.program.graph))[0]
        self.written = graph = without_strata(whole) if whole.axes else whole
        self.copies: dict[tuple[str, Lengths], str] = {}
        self._lets: dict[str, g.Let] = {}
        flows = tuple(x.model_copy(update={"rate": self._shifted(x.rate, ())}) for x in graph.flows)
        copies = {x: g.Compartment(name=x, initial=ex.ZERO, span=ex.NOWHERE) for x in self.copies.values()}
        lets = {
            name: let.model_copy(update={"is_output": False, "value": undelayed(let.value)})
            for name, let in graph.lets.items()
        }
        changes = {
            "compartments": graph.compartments | copies,
            "lets": lets | self._lets,
            "order": (*graph.order, *self._lets),
            "flows": flows,
            **dict.fromkeys(
                ("events", "shown", "scheduled", "peaks", "equations", "observations", "claims"), ()
            ),
            "scenarios": {},
        }
        self._runner = runner
        self._graph = graph.model_copy(update=changes)

    @cached_property
    def module(self) -> Any:
        return self._runner.derived("unfolded", lambda: self._graph).program.compiled("numpy").module

    def _shifted(self, formula: ex.Expr, lengths: Lengths) -> ex.Expr:
        """Return the formula as it was `lengths` ago, in terms of copies, which are added as needed."""
        if ex.is_delay(formula):
            return self._shifted(formula.operands[0], (*lengths, formula.operands[1]))
        if isinstance(formula, ex.Name) and formula.name in self.written.compartments and lengths:
            return ex.Name(self.copies.setdefault((formula.name, lengths), f"past`{len(self.copies)}"))
        if isinstance(formula, ex.Name) and (let := self.written.lets.get(formula.name)):
            name = f"{let.name}`{' '.join(map(show, lengths))}"
            if name not in self._lets:
                value = self._shifted(let.value, lengths)
                self._lets[name] = let.model_copy(update={"name": name, "value": value, "is_output": False})
            return ex.Name(name)
        return ex.map_operands(formula, lambda x: self._shifted(x, lengths))


@functools.lru_cache(maxsize=16)
def unfolded(runner: Runner) -> DelayAugmentedModel:
    return DelayAugmentedModel(runner)


def slopes_at(numerics: "NumericModel", state: Vector) -> Slopes:
    """Return the Jacobian at an equilibrium by the states of each lag ago. The lag 0 is always there."""
    model = unfolded(numerics.runner)
    frozen = numerics.frozen
    named = numerics.named(state)
    named |= {x: TRACE for x in numerics.infected_names if not named[x]}
    states = [*model.written.compartments, *(name for name, _ in model.copies)]
    y = np.array([named.get(x, 0.0) for x in states] + [0.0] * (len(model.module.STATES) - len(states)))
    p = np.array([frozen.parameters[x] for x in model.written.parameters], dtype=float)
    matrix = model.module.jacobian(frozen.time, y, p)
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    rows = list(map(states.index, numerics.names))
    matrix = np.nan_to_num(matrix)[rows]
    lags = [0.0] * len(model.written.compartments)
    lags += [sum(map(frozen.point, lengths)) for _, lengths in model.copies]
    found = {lag: np.zeros((len(named), len(named))) for lag in (0.0, *lags)}
    for name, lag, column in zip(states, lags, matrix.T, strict=False):
        if name in named:
            found[lag][:, numerics.names.index(name)] += np.where(np.abs(column) < NEGLIGIBLE, 0.0, column)
    return {lag: x for lag, x in found.items() if x.any() or not lag}


def characteristic_roots(numerics: "NumericModel", slopes: Slopes) -> Any:
    """Return the rightmost characteristic roots, by discretising the history at nodes.

    For a discrete model they are (multiplier - 1) / step, like the eigenvalues of its rates.
    """
    slopes = _on_feedback_loops(slopes)
    present = slopes[0.0]
    longest = max(slopes)
    clock = numerics.graph.clock
    if not longest:
        return np.linalg.eigvals(present).astype(complex)
    size = len(present)
    # The states whose past is read.
    read = np.flatnonzero(np.any([x for lag, x in slopes.items() if lag], axis=(0, 1)))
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
    discretise = _shift_matrices if clock.discrete else _chebyshev_matrices
    shift, weights = discretise(count, longest, list(slopes))
    # The state now, and then the delayed part of it at each earlier node.
    spread = np.zeros(((count + 1) * len(read), size + count * len(read)))
    spread[np.arange(len(read)), read] = 1.0
    spread[len(read) :, size:] = np.eye(count * len(read))
    top = sum(
        np.kron(weights[k], x[:, read]) @ spread if lag else np.pad(x, ((0, 0), (0, count * len(read))))
        for k, (lag, x) in enumerate(slopes.items())
    )
    history = np.kron(shift[1:], np.eye(len(read))) @ spread
    roots = np.linalg.eigvals(np.vstack([top, history])).astype(complex)
    growth = np.abs(1 + clock.step * roots) if clock.discrete else roots.real
    roots = roots[np.lexsort((-roots.imag, -growth))]
    if not clock.discrete:  # the nodes add roots of their own
        roots = np.array([x for x in roots[: 4 * size + 6 * _ROOTS_KEPT + count] if _is_root(slopes, x)])
    growing = int((np.abs(1 + clock.step * roots) > 1 if clock.discrete else roots.real > 0).sum())
    kept = max(growing + size, _ROOTS_KEPT)
    if len(roots) > kept and roots[kept - 1].imag > 0:  # keep its conjugate too
        kept += 1
    return roots[:kept]


def _on_feedback_loops(slopes: Slopes) -> Slopes:
    """Return the slopes with 0 for those on no loop, which leave the determinant as it is."""
    is_on_loop = np.zeros(slopes[0.0].shape, bool)
    for group in coupled(np.any(list(slopes.values()), axis=0)):
        is_on_loop[np.ix_(group, group)] = True
    kept = {lag: x * is_on_loop for lag, x in slopes.items()}
    return {lag: x for lag, x in kept.items() if x.any() or not lag}


def _is_root(slopes: Slopes, root: complex) -> bool:
    """Return whether `root` solves the characteristic equation, and is no artefact of the nodes."""
    if root.real * max(slopes) < -30:
        return False
    terms = [x * np.exp(-root * lag) for lag, x in slopes.items()]
    unit = np.eye(len(terms[0]))
    scale = abs(root) + np.abs(slopes[0.0]).max() + 1 / max(slopes)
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


def _chebyshev_matrices(count: int, longest: float, lags: list[float]) -> tuple[Vector, Vector]:
    """Return the differentiation matrix of `count + 1` Chebyshev nodes, and the weights for each lag.

    The nodes span the longest delay (Breda et al. 2005). The weights interpolate between them, a row for each
    lag.
    """
    nodes = np.cos(np.pi * np.arange(count + 1) / count)
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count))
    slopes = np.polynomial.chebyshev.chebval(nodes, np.polynomial.chebyshev.chebder(basis)).T
    return 2 / longest * slopes, np.polynomial.chebyshev.chebval(1 - 2 * np.array(lags) / longest, basis).T


def _shift_matrices(count: int, longest: float, lags: list[float]) -> tuple[Vector, Vector]:
    """Return what `_chebyshev_matrices` does, for discrete time, with a node at each step."""
    step = longest / count
    unit = np.eye(count + 1)
    return (np.eye(count + 1, k=-1) - unit) / step, unit[np.rint(np.array(lags) / step).astype(int)]
