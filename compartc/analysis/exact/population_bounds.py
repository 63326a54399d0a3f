"""The bound on a population that comes from adding up its equations."""

from typing import NamedTuple

from compartc.analysis.exact.expander import Expander, no_state
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.infection.roles import pools


class SymbolicBound(NamedTuple):
    """An eventual upper bound on the total of some compartments, as a formula and a number."""

    compartments: list[str]
    formula: ex.Expr
    value: float


def total_bounds(frozen: FrozenModel, budget: Budget) -> list[SymbolicBound]:
    """Return the bound births / rate for each pool whose total N obeys dN/dt <= births - rate * N."""
    active = frozen.infection.active
    bounds = []
    expander = Expander(frozen, budget, no_state)
    for name in active:
        expander.unknown(name)
        expander.bind(name, expander(ex.Name(name)), varies=True)
    for pool in pools(frozen.graph, active):
        try:
            births, losses = _inflow_and_losses(expander, pool)
        except NoFormula:
            continue
        slowest = min(losses.values(), key=float)
        if float(births) > 0 and float(slowest) > 0:
            bounds.append(
                SymbolicBound(pool, expander.field.formula(births / slowest), float(births / slowest))
            )
    return bounds


def _inflow_and_losses(
    expander: Expander, pool: list[str]
) -> tuple[RationalFunction, dict[str, RationalFunction]]:
    """Return a pool's constant inflow, and each of its compartments' net loss rate per head.

    Nonlinear outflows are left out, since they only lower the total. A nonlinear inflow raises NoFormula.
    """
    field = expander.field
    births = field.zero
    losses = dict.fromkeys(pool, field.zero)
    for flow in expander.graph.flows:
        net = sum(change for name, change in flow.changes.items() if name in losses)
        if not net:
            continue
        try:
            rate, partials = expander.dual(flow.rate)
            if partials.keys() - losses.keys() or any(
                derivative.depends_on(expander.unknowns) for derivative in partials.values()
            ):
                raise NoFormula
        except NoFormula:
            if net > 0:
                raise
            continue
        for name, derivative in partials.items():
            losses[name] -= field.number(net) * derivative
            rate -= derivative * expander(ex.Name(name))
        births += field.number(net) * rate
    return births, losses
