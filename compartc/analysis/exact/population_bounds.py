"""The bound on a population that comes from adding up its equations."""

from typing import NamedTuple

from compartc.analysis.exact.expand import Expander, no_state
from compartc.analysis.exact.field import Budget, NoFormula, Rational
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
    active, bounds = frozen.infection.active, []
    expand = Expander(frozen, budget, no_state)
    for name in active:
        expand.unknown(name)
        expand.bind(name, expand(ex.Name(name)), varies=True)
    for pool in pools(frozen.graph, active):
        try:
            births, losses = _balance(expand, pool)
        except NoFormula:
            continue
        slowest = min(losses.values(), key=float)
        if float(births) > 0 and float(slowest) > 0:
            bounds.append(
                SymbolicBound(pool, expand.field.formula(births / slowest), float(births / slowest))
            )
    return bounds


def _balance(expand: Expander, pool: list[str]) -> tuple[Rational, dict[str, Rational]]:
    """Return a pool's constant inflow, and each of its compartments' net loss rate per head.

    Nonlinear outflows are left out, since they only lower the total. A nonlinear inflow raises NoFormula.
    """
    field = expand.field
    births, losses = field.zero, dict.fromkeys(pool, field.zero)
    for flow in expand.graph.flows:
        net = sum(change for name, change in flow.changes.items() if name in losses)
        if not net:
            continue
        try:
            rate, slopes = expand.dual(flow.rate)
            if slopes.keys() - losses.keys() or any(
                slope.reads(expand.unknowns) for slope in slopes.values()
            ):
                raise NoFormula
        except NoFormula:
            if net > 0:
                raise
            continue
        for name, slope in slopes.items():
            losses[name] -= field.number(net) * slope
            rate -= slope * expand(ex.Name(name))
        births += field.number(net) * rate
    return births, losses
