"""Values with bounds on their errors, so that rounding decides no comparison.

Each summary gets the error of its method. Errors are then propagated to first order through the formula.
"""

import math
from typing import NamedTuple

import numpy as np

from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.summaries.evaluator import SummaryEvaluator, is_of_run
from compartc.language import expressions as ex
from compartc.model.dependencies import VERDICTS
from compartc.model.evaluate import RELATIONS, apply_operation
from compartc.model.infection.population import NO_INFECTION
from compartc.model.recursion import RecursiveMemo

_EPSILON = 4e-16


class RelativeErrors(NamedTuple):
    """Relative errors of the summaries of a run, those of the analysis, and elasticities.

    The size of an elasticity counts as at least 1.
    """

    of_run: float
    of_analysis: float
    of_elasticity: float


# What rounding alone explains, and what the methods' own errors do.
ROUNDING, ACCURACY = RelativeErrors(1e-11, 1e-12, 1e-8), RelativeErrors(1e-8, 1e-10, 2e-6)


class ValueWithError(NamedTuple):
    """A value, and a bound on its absolute error."""

    value: float
    error: float

    def meets(self, other: "ValueWithError") -> bool:
        """Return whether the two intervals overlap."""
        return abs(self.value - other.value) <= self.error + other.error


class ErrorEvaluator:
    """Evaluates expressions with error bounds. Compared values are equal if their intervals overlap."""

    def __init__(self, evaluator: SummaryEvaluator, errors: RelativeErrors) -> None:
        self._evaluator = evaluator
        self._errors = errors
        graph = evaluator.graph
        self._let_with_error = RecursiveMemo[str, ValueWithError](lambda name: self(graph.lets[name].value))

    def __call__(self, expr: ex.Expr) -> ValueWithError:
        """Return the expression's value and its error. A condition is 0 or 1, without error."""
        evaluator = self._evaluator
        match expr:
            case ex.Name(name) if name in evaluator.graph.lets and not ex.indices_of(expr):
                return self._let_with_error(name)
            case ex.Summary():
                value = evaluator(expr)
                return ValueWithError(value, self._error_of(expr, value))
            case ex.Compare((left, right), relation):
                a, b = self(left), self(right)
                return ValueWithError(
                    float(RELATIONS[relation](a.value, a.value if a.meets(b) else b.value)), 0.0
                )
            case ex.If((condition, then, otherwise)):
                return self(then if self(condition).value else otherwise)
            case ex.And(operands) | ex.Or(operands):
                join = all if isinstance(expr, ex.And) else any
                return ValueWithError(float(join(self(x).value for x in operands)), 0.0)
            case ex.Operation(operands) if not isinstance(expr, ex.Total):
                return _propagate(expr, list(map(self, operands)))
        value = evaluator(expr)
        return ValueWithError(
            value, abs(value) * (self._errors.of_analysis if isinstance(expr, ex.Total) else _EPSILON)
        )

    def _error_of(self, summary: ex.Summary, value: float) -> float:
        """Return the absolute error of a summary that has this value."""
        errors, evaluator = self._errors, self._evaluator
        if summary.kind.startswith("periodic") or summary.kind == "final_size":
            floor = 1e-5 if summary.kind == "periodic_elasticity" else 0.0
            return errors.of_run * abs(value) + floor
        if summary.kind == "elasticity":
            return errors.of_elasticity * max(abs(value), 1.0)
        if summary.kind in ("growth_rate", "eigenvalue"):
            return errors.of_analysis * max(abs(value), np.abs(evaluator.analysis.dfe_spectrum.matrix).max())
        if not is_of_run(summary):
            return 0.0 if summary.kind in VERDICTS else errors.of_analysis * abs(value)
        if summary.kind in ("peak_time", "first_time"):
            return errors.of_run * abs(value)
        graph = evaluator.graph
        watched = evaluator.graph.resolve_let(summary.operands[0])
        frozen = FrozenModel(graph, NO_INFECTION, evaluator.given, graph.clock.start)
        # A difference is only as fine as its terms, and a compartment that runs out may end just below 0.
        is_difference = isinstance(watched, ex.Sum) and any(isinstance(x, ex.Minus) for x in watched.operands)
        terms = map(frozen.at(frozen.initial), getattr(watched, "operands", ()) if is_difference else ())
        span = graph.clock.end - graph.clock.start if summary.kind == "integral" else 1.0
        size = max(abs(value), span * float(np.nansum(np.abs(list(terms)))))
        noise = 1e-15 * sum(np.sum(np.abs(x)) for x in frozen.initial.values())
        return max(errors.of_run * size, -value if -value < noise else 0.0)


def _propagate(operation: ex.Operation, operands: list[ValueWithError]) -> ValueWithError:
    """Return an operation's result, with the error found by trying both ends of each operand."""
    if isinstance(operation, ex.Sum):
        error = sum(x.error + _EPSILON * abs(x.value) for x in operands)
        return ValueWithError(sum(x.value for x in operands), error)

    @np.errstate(all="ignore")
    def moved(k: int, change: float) -> float:
        values = [x.value + change if position == k else x.value for position, x in enumerate(operands)]
        return float(apply_operation(operation, values))

    value = moved(0, 0.0)
    changes = [[abs(moved(k, sign * x.error) - value) for sign in (-1, 1)] for k, x in enumerate(operands)]
    # A jump, as of `floor`, is no error.
    smooth = (min((x for x in pair if math.isfinite(x)), default=0.0) for pair in changes)
    return ValueWithError(value, sum(smooth) + len(operands) * _EPSILON * abs(value))
