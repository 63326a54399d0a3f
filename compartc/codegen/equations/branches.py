"""Keeps the branch of an `if` that is not taken out of JAX's gradients.

`jnp.where` evaluates both branches, and in reverse mode 0 times an infinite slope is NaN. So each operation
in a branch that could fail gets a harmless operand wherever the branch is not taken.
"""

import dataclasses
from collections.abc import Mapping

from compartc.codegen.equations.gradients import may_not_be_finite
from compartc.codegen.equations.system import Local
from compartc.language import expressions as ex
from compartc.model.functions import FUNCTIONS

# The most nodes of a let, with the lets in it written out, that a branch gets its own copy of.
_LONGEST_COPY = 1_000


class BranchGuard:
    """Gives a formula of the same value, whose gradient does not depend on branches that are not taken."""

    def __init__(self, variables: Mapping[str, Local]) -> None:
        # The formula of each let with an operation whose value or slope may not be finite.
        self._risky: dict[str, ex.Expr] = {}
        lengths: dict[str, int] = {}
        for key, local in variables.items():
            nodes = list(ex.walk(local.value))
            copied = [lengths[x.name] for x in nodes if isinstance(x, ex.Name) and x.name in lengths]
            if copied or any(map(may_not_be_finite, nodes)):
                lengths[key] = len(nodes) + sum(copied)
                if lengths[key] <= _LONGEST_COPY and not local.updates:
                    self._risky[key] = local.value

    def __call__(self, formula: ex.Expr, taken: tuple[ex.Expr, ...] = ()) -> ex.Expr:
        """Guard a formula whose value matters only where all the conditions in `taken` hold."""
        if isinstance(formula, ex.If):
            condition, then, otherwise = formula.operands
            branches = self(then, (*taken, condition)), self(otherwise, (*taken, ex.Not((condition,))))
            return ex.If((condition, *branches))
        if isinstance(formula, ex.Compare):
            return formula
        if taken and isinstance(formula, ex.Name) and formula.name in self._risky:
            # A let is worked out for all branches, so this one needs its own copy.
            return self(ex.substitute(formula, self._risky), taken)
        if taken and isinstance(formula, ex.Total):
            # This renumbers the variables of the sum, so that they capture none of the conditions'.
            formula = ex.reindex(formula, {x: ex.Index(*x) for x in ex.free_variables(*taken)})
        formula = ex.map_operands(formula, lambda operand: self(operand, taken))
        if taken and isinstance(formula, ex.Operation) and may_not_be_finite(formula):
            return _harmless_unless(ex.And(taken), formula)
        return formula


def _harmless_unless(condition: ex.Expr, operation: ex.Operation) -> ex.Expr:
    """Return the operation with harmless divisors or arguments wherever the condition does not hold."""
    harmless = ex.exact(_harmless_operand(operation))
    operands = list(operation.operands)
    for k, operand in enumerate(operands):
        is_factor = isinstance(operation, ex.Product) and not operation.divides[k]
        if not is_factor and not ex.is_literal(operand):
            operands[k] = ex.If((condition, operand, harmless))
    return dataclasses.replace(operation, operands=tuple(operands))


def _harmless_operand(operation: ex.Operation) -> float:
    """Return a number inside the operation's domain."""
    if not isinstance(operation, ex.Call):
        return 1.0
    low, high = FUNCTIONS[operation.function].domain
    return next(x for x in (1.0, 0.0, 2.0) if low < x < high)
