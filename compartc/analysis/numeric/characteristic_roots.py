"""The linear stability of a model with delays: its Jacobians by lag, and their characteristic roots.

About an equilibrium, x'(t) = Σ A(lag) x(t - lag). The roots λ solve det(λ - Σ A(lag) exp(-λ lag)) = 0.
"""

import functools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from compartc.analysis.matrices import irreducible_blocks, spectral_radius
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model import graph as g
from compartc.model.delays import undelayed
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.mean_stays import with_past_rates
from compartc.model.strata_expansion import without_strata
from compartc.runtime.r0.next_generation import NEGLIGIBLE, TRACE
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.analysis.numeric.model import NumericModel

Lengths = tuple[ex.Expr, ...]
# By the length of a delay, with 0 for none: the Jacobian by the states of that long ago.
JacobiansByLag = Mapping[float, Vector]
_FEWEST_NODES, _MOST_UNKNOWNS, _ROOTS_KEPT = 16, 1500, 6


class DelayAugmentedModel:
    """The model with a copy of each delayed compartment, so that one Jacobian has all derivatives.

    `copies` maps a compartment and the lengths of its nested delays to the copy's name.
    """

    def __init__(self, runner: Runner) -> None:
        whole = in_prevalence(with_past_rates(runner.program.graph))[0]
        self.graph_with_delays = graph = without_strata(whole) if whole.axes else whole
        self.copies: dict[tuple[str, Lengths], str] = {}
        self._lets: dict[str, g.Let] = {}
        flows = tuple(x.model_copy(update={"rate": self._earlier(x.rate, ())}) for x in graph.flows)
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
        """Return the generated module, whose Jacobian has a column for each copy."""
        return self._runner.derived("unfolded", lambda: self._graph).program.compiled("numpy").module

    def _earlier(self, formula: ex.Expr, lengths: Lengths) -> ex.Expr:
        """Return the formula as it was `lengths` ago, in terms of copies, which are added as needed."""
        if ex.is_delay(formula):
            return self._earlier(formula.operands[0], (*lengths, formula.operands[1]))
        if isinstance(formula, ex.Name) and formula.name in self.graph_with_delays.compartments and lengths:
            return ex.Name(self.copies.setdefault((formula.name, lengths), f"past`{len(self.copies)}"))
        if isinstance(formula, ex.Name) and (let := self.graph_with_delays.lets.get(formula.name)):
            name = f"{let.name}`{' '.join(map(show, lengths))}"
            if name not in self._lets:
                value = self._earlier(let.value, lengths)
                self._lets[name] = let.model_copy(update={"name": name, "value": value, "is_output": False})
            return ex.Name(name)
        return ex.map_operands(formula, lambda x: self._earlier(x, lengths))


@functools.lru_cache(maxsize=16)
def delay_augmented_model(runner: Runner) -> DelayAugmentedModel:
    """Return the model with copies of its delayed compartments. It is made once."""
    return DelayAugmentedModel(runner)


def jacobians_by_lag(numerics: "NumericModel", state: Vector) -> JacobiansByLag:
    """Return the Jacobian at an equilibrium by the states of each lag ago. The lag 0 is always there."""
    model = delay_augmented_model(numerics.runner)
    frozen = numerics.frozen
    named = numerics.named(state)
    named |= {x: TRACE for x in numerics.infected_names if not named[x]}
    states = [*model.graph_with_delays.compartments, *(name for name, _ in model.copies)]
    y = np.array([named.get(x, 0.0) for x in states] + [0.0] * (len(model.module.STATES) - len(states)))
    p = np.array([frozen.parameters[x] for x in model.graph_with_delays.parameters], dtype=float)
    matrix = model.module.jacobian(frozen.time, y, p)
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    rows = list(map(states.index, numerics.names))
    matrix = np.nan_to_num(matrix)[rows]
    lags = [0.0] * len(model.graph_with_delays.compartments)
    lags += [sum(map(frozen.point, lengths)) for _, lengths in model.copies]
    by_lag = {lag: np.zeros((len(named), len(named))) for lag in (0.0, *lags)}
    for name, lag, column in zip(states, lags, matrix.T, strict=False):
        if name in named:
            by_lag[lag][:, numerics.names.index(name)] += np.where(np.abs(column) < NEGLIGIBLE, 0.0, column)
    return {lag: x for lag, x in by_lag.items() if x.any() or not lag}


def characteristic_roots(numerics: "NumericModel", jacobians: JacobiansByLag) -> Any:
    """Return the rightmost characteristic roots: all that grow, and a few more.

    They are the eigenvalues of the infinitesimal generator, discretised at Chebyshev nodes (Breda, Maset and
    Vermiglio 2005). For a discrete model they are (multiplier - 1) / step, like the eigenvalues of its rates.
    """
    jacobians = _on_feedback_loops(jacobians)
    present = jacobians[0.0]
    longest = max(jacobians)
    clock = numerics.graph.clock
    if not longest:
        return np.linalg.eigvals(present).astype(complex)
    size = len(present)
    # The states whose past is read.
    delayed = np.flatnonzero(np.any([x for lag, x in jacobians.items() if lag], axis=(0, 1)))
    if clock.discrete:
        for lag in jacobians:
            if abs(lag / clock.step - round(lag / clock.step)) > 1e-9 * lag / clock.step:
                message = f"a delay of {lag:g} is no whole number of this model's steps of {clock.step:g}"
                raise CompartcError(numerics.graph.fault("E405", None, message, "give whole steps"))
        n_nodes = round(longest / clock.step)
    else:
        # No root to the right of the axis has a higher frequency than this matrix's spectral radius.
        majorant = sum(map(np.abs, jacobians.values())) + np.diag(np.minimum(present.diagonal(), 0))
        n_nodes = _FEWEST_NODES + math.ceil(1.25 * (longest * spectral_radius(majorant)))
    if size + n_nodes * len(delayed) > _MOST_UNKNOWNS:
        message = (
            f"a delay of {longest:g} is too long, against this model's rates, for its stability to be "
            "worked out"
        )
        raise CompartcError(
            numerics.graph.fault("E307", None, message, "a long run shows what the model does")
        )
    generator = _infinitesimal_generator(jacobians, delayed, n_nodes, clock.discrete)
    roots = np.linalg.eigvals(generator).astype(complex)
    growth = np.abs(1 + clock.step * roots) if clock.discrete else roots.real
    roots = roots[np.lexsort((-roots.imag, -growth))]
    if clock.discrete:
        n_growing = int((np.abs(1 + clock.step * roots) > 1).sum())
    else:  # the nodes add roots of their own
        candidates = roots[: 4 * size + 6 * _ROOTS_KEPT + n_nodes]
        roots = np.array([root for root in candidates if _is_root(jacobians, root)])
        n_growing = int((roots.real > 0).sum())
    n_kept = max(n_growing + size, _ROOTS_KEPT)
    if len(roots) > n_kept and roots[n_kept - 1].imag > 0:  # keep its conjugate too
        n_kept += 1
    return roots[:n_kept]


def _infinitesimal_generator(
    jacobians: JacobiansByLag, delayed: NDArray[np.intp], n_nodes: int, is_discrete: bool
) -> Vector:
    """Return the matrix of the linear equations for the state and its history.

    The unknowns are the present state, and then the `delayed` states at each of `n_nodes` earlier times.
    """
    size = len(jacobians[0.0])
    n_delayed = len(delayed)
    n_history = n_nodes * n_delayed
    discretise = _shift_matrices if is_discrete else _chebyshev_matrices
    differentiation, interpolation = discretise(n_nodes, max(jacobians), list(jacobians))
    # This picks from the unknowns the delayed states at every node, the present included.
    at_nodes = np.zeros((n_delayed + n_history, size + n_history))
    at_nodes[np.arange(n_delayed), delayed] = 1.0
    at_nodes[n_delayed:, size:] = np.eye(n_history)
    equations = np.zeros((size, size + n_history))
    for weights, (lag, jacobian) in zip(interpolation, jacobians.items(), strict=True):
        if lag:
            equations += np.kron(weights, jacobian[:, delayed]) @ at_nodes
        else:
            equations[:, :size] += jacobian
    history = np.kron(differentiation[1:], np.eye(n_delayed)) @ at_nodes
    return np.vstack([equations, history])


def _on_feedback_loops(jacobians: JacobiansByLag) -> JacobiansByLag:
    """Return the Jacobians with 0 for each entry on no loop, since the determinant lacks those."""
    is_on_loop = np.zeros(jacobians[0.0].shape, bool)
    for group in irreducible_blocks(np.any(list(jacobians.values()), axis=0)):
        is_on_loop[np.ix_(group, group)] = True
    kept = {lag: x * is_on_loop for lag, x in jacobians.items()}
    return {lag: x for lag, x in kept.items() if x.any() or not lag}


def _is_root(jacobians: JacobiansByLag, root: complex) -> bool:
    """Return whether `root` solves the characteristic equation, and is no artefact of the nodes."""
    if root.real * max(jacobians) < -30:
        return False
    terms = [x * np.exp(-root * lag) for lag, x in jacobians.items()]
    identity = np.eye(len(terms[0]))
    scale = abs(root) + np.abs(jacobians[0.0]).max() + 1 / max(jacobians)
    matrix = root * identity - sum(terms)
    if np.linalg.svd(matrix, compute_uv=False)[-1] > 1e-7 * scale:
        return False
    # Far to the left, a huge delayed term makes the matrix nearly singular anywhere. Newton's step on the
    # determinant is short only at a root.
    try:
        log_derivative = np.linalg.solve(
            matrix, identity + sum(lag * x for lag, x in zip(jacobians, terms, strict=True))
        )
    except np.linalg.LinAlgError:
        return True
    return not abs(np.trace(log_derivative)) * 1e-4 * scale < 1


def _chebyshev_matrices(count: int, longest: float, lags: list[float]) -> tuple[Vector, Vector]:
    """Return the differentiation matrix of `count + 1` Chebyshev nodes, and the weights for each lag.

    The nodes span the longest delay (Breda et al. 2005). The weights interpolate between them, a row for each
    lag.
    """
    nodes = np.cos(np.pi * np.arange(count + 1) / count)
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count))
    differentiation = np.polynomial.chebyshev.chebval(nodes, np.polynomial.chebyshev.chebder(basis)).T
    return 2 / longest * differentiation, np.polynomial.chebyshev.chebval(
        1 - 2 * np.array(lags) / longest, basis
    ).T


def _shift_matrices(count: int, longest: float, lags: list[float]) -> tuple[Vector, Vector]:
    """Return what `_chebyshev_matrices` does, for discrete time, with a node at each step."""
    step = longest / count
    unit = np.eye(count + 1)
    return (np.eye(count + 1, k=-1) - unit) / step, unit[np.rint(np.array(lags) / step).astype(int)]
