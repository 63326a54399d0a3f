"""Keeps the branch of an `if` that is not taken out of JAX's gradients.

`jnp.where` evaluates both branches, and in reverse mode 0 times an infinite slope is NaN. So each operation
in a branch that could fail gets a harmless operand wherever the branch is not taken.
"""

import dataclasses
from collections.abc import Mapping

from compartc.codegen.equations.gradients import may_not_be_finite
from compartc.codegen.equations.system import Local, needed_by
from compartc.language import expressions as ex
from compartc.model.functions import FUNCTIONS


def with_safe_branches(formula: ex.Expr, variables: Mapping[str, Local]) -> ex.Expr:
    """Return a formula of the same value, whose gradient does not depend on branches that are not taken."""
    return _guarded(formula, (), variables)


def _guarded(formula: ex.Expr, taken: tuple[ex.Expr, ...], variables: Mapping[str, Local]) -> ex.Expr:
    """Guard a formula whose value matters only where all the conditions in `taken` hold."""
    if isinstance(formula, ex.If):
        condition, then, otherwise = formula.operands
        then = _guarded(then, (*taken, condition), variables)
        return ex.If((condition, then, _guarded(otherwise, (*taken, ex.Not((condition,))), variables)))
    if isinstance(formula, ex.Compare):
        return formula
    if taken and isinstance(formula, ex.Name) and _can_fail(formula, variables):
        # A let is worked out for all branches, so this one needs its own copy.
        return _guarded(
            ex.substitute(formula, {formula.name: variables[formula.name].value}), taken, variables
        )
    if taken and isinstance(formula, ex.Total):
        # This renumbers the variables of the sum, so that they capture none of the conditions'.
        free = ex.free_variables(*taken)
        formula = ex.reindex(formula, {variable: ex.Index(*variable) for variable in free})
    formula = ex.map_operands(formula, lambda operand: _guarded(operand, taken, variables))
    if not (taken and isinstance(formula, ex.Operation) and may_not_be_finite(formula)):
        return formula
    condition = ex.And(taken) if len(taken) > 1 else taken[0]
    harmless = ex.exact(_harmless_operand(formula))
    operands = list(formula.operands)
    for k, operand in enumerate(operands):
        is_factor = isinstance(formula, ex.Product) and not formula.divides[k]
        if not is_factor and not ex.is_literal(operand):
            operands[k] = ex.If((condition, operand, harmless))
    return dataclasses.replace(formula, operands=tuple(operands))


def _can_fail(name: ex.Name, variables: Mapping[str, Local]) -> bool:
    """Return whether a name is that of a let with an operation whose value or slope may not be finite."""
    if name.name not in variables or variables[name.name].updates:
        return False
    read = (variables[key].value for key in needed_by([name], variables) if key in variables)
    return any(may_not_be_finite(node) for formula in read for node in ex.walk(formula))


def _harmless_operand(operation: ex.Operation) -> float:
    """Return a number inside the operation's domain."""
    if not isinstance(operation, ex.Call):
        return 1.0
    low, high = FUNCTIONS[operation.function].domain
    return next(x for x in (1.0, 0.0, 2.0) if low < x < high)
