"""Endemic equilibria through the force of infection. Once that is known, the equations are linear."""

import contextlib
from typing import NamedTuple

from compartc.analysis.exact.elimination import (
    back_substituted,
    coefficients,
    conservation_laws,
    eliminate,
    pivots,
    solve_by_elimination,
    substituted,
)
from compartc.analysis.exact.equilibria import EquilibriumEquations, with_named_coefficients
from compartc.analysis.exact.expand import Expander, State
from compartc.analysis.exact.factored import FactoredFormula, polynomial_in, product
from compartc.analysis.exact.field import Budget, Field, NoFormula, Polynomial, Rational, reads
from compartc.analysis.exact.symbols import unused
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex

_MOST_FORCES = 3


class ForceOfInfection(NamedTuple):
    """An endemic equilibrium in terms of forces of infection, of which `variable` solves a polynomial."""

    variable: str
    # The definition and the value of each force. There is one for each host, or each strain.
    definitions: dict[str, ex.Expr]
    values: dict[str, float]
    # The coefficients of the polynomial, from the highest power.
    coefficients: list[ex.Expr]
    # The other forces, then the compartments.
    formulas: dict[str, ex.Expr]

    @property
    def polynomial(self) -> ex.Expr:
        return polynomial_in(ex.Name(self.variable), self.coefficients)


def in_force_of_infection(frozen: FrozenModel, budget: Budget, state: State) -> ForceOfInfection:
    """Return the equilibrium whose numbers are `state`, in terms of its forces of infection."""
    expand, active = Expander(frozen, budget, lambda: state), frozen.infection.active
    field, here = expand.field, EquilibriumEquations.of(expand, state)
    totals = here.keeping(conservation_laws(expand.unknowns, here.rates))[len(active) :]
    rates, forces = _linear_rates(expand, state)
    definitions = [(field.generator(ex.Name(name)) - force).top for name, force in forces.items()]
    equations = [*definitions, *(rate.top for rate in rates), *totals]
    expand.unknowns += [field.position(ex.Name(name)) for name in forces]
    candidates = []
    # Whole sums read best, but multiplied out they may cancel, and leave a lower degree.
    with contextlib.suppress(NoFormula):
        candidates.append(_solve_for_force(*with_named_coefficients(expand, equations), list(forces), active))
    with contextlib.suppress(NoFormula):
        candidates.append(_solve_for_force(field, equations, list(forces), active))
    if not candidates:
        raise NoFormula
    variable, scales, formulas = min(candidates, key=lambda x: len(x[1]))
    shown = {name: _as_written(expand, force) for name, force in forces.items()}
    return ForceOfInfection(
        variable, shown, {name: float(force) for name, force in forces.items()}, scales, formulas
    )


def _linear_rates(expand: Expander, state: State) -> tuple[list[Rational], dict[str, Rational]]:
    """Return the rates of change, made linear by a symbol for each force, and each force's value.

    For a compartment that is empty in `state`, the compartment itself is returned in place of its rate, after
    the rates.
    """
    field, graph, infection = expand.field, expand.graph, expand.frozen.infection
    rates = dict.fromkeys(infection.active, field.zero)
    # The routes from one compartment to another add up to one force.
    bundles: dict[tuple[bool, tuple[tuple[str, float], ...]], Rational] = {}
    for k, flow in enumerate(graph.flows):
        changes = tuple((name, change) for name, change in flow.changes.items() if name in rates)
        rate = expand(flow.rate)
        if _is_linear(rate, expand.unknowns):
            rates |= {name: rates[name] + field.number(change) * rate for name, change in changes}
        elif changes and float(rate):
            key = k in infection.new_flows, changes
            bundles[key] = bundles.get(key, field.zero) + rate
    forces: dict[str, Rational] = {}
    for (is_new, changes), rate in sorted(bundles.items(), key=lambda item: not item[0][0]):
        linear = _through(expand, rate, forces)
        if not linear:
            sources = [name for name, change in changes if change < 0]
            heads = [rate / expand(ex.Name(name)) for name in sources or infection.susceptible if state[name]]
            if not sources:
                # A force is a rate per head of those infected, so their compartment must be a factor of
                # the flow. None is where the susceptible are a difference, such as 1 - I - V.
                heads = [x for x in heads if x.bottom.total_degree() <= rate.bottom.total_degree()]
            force = min(heads, key=lambda x: (len(x.bottom), x.bottom.total_degree()), default=None)
            if not (is_new and force) or len(forces) == _MOST_FORCES:
                raise NoFormula
            name = unused(f"lambda{len(forces) + 1}" if forces else "lambda", graph.names)
            field.position(ex.Name(name), float(force))
            forces[name] = force
            linear = rate / force * field.generator(ex.Name(name))
        rates |= {name: rates[name] + field.number(change) * linear for name, change in changes}
    if not forces:
        raise NoFormula
    empty = [expand(ex.Name(name)) for name in infection.active if not state[name]]
    return [*(rate for name, rate in rates.items() if state[name]), *empty], forces


def _as_written(expand: Expander, force: Rational) -> ex.Expr:
    """Return a force as the spec's own rates of infection per head, or else in lowest terms."""
    flows = [expand.graph.flows[k] for k in expand.frozen.infection.new_flows]
    for changes, source in ((flow.changes, name) for flow in flows for name in flow.ends(-1)):
        per_head = FactoredFormula.of(ex.Name(source)).raised(-1)
        routes = (
            product([FactoredFormula.of(x.rate), per_head]).formula() for x in flows if x.changes == changes
        )
        written = ex.add(list(routes))
        if expand(written) == force:
            return written
    return expand.field.formula(force)


def _is_linear(rate: Rational, unknowns: list[int]) -> bool:
    degrees = (sum(powers[i] for i in unknowns) for powers in rate.top.monoms())
    return not reads(rate.bottom, unknowns) and max(degrees, default=0) <= 1


def _through(expand: Expander, rate: Rational, forces: dict[str, Rational]) -> Rational | None:
    """Return a rate as one of the known forces times a linear term, or None if it is not one."""
    for name, force in forces.items():
        if _is_linear(rate / force, expand.unknowns):
            return rate / force * expand.field.generator(ex.Name(name))
    return None


def _solve_for_force(
    field: Field, equations: list[Polynomial], forces: list[str], active: list[str]
) -> tuple[str, list[ex.Expr], dict[str, ex.Expr]]:
    """Return the force that is left, its polynomial's coefficients, and formulas for all else.

    The equations must begin with the definition of each force.
    """
    names = {field.position(ex.Name(name)): name for name in (*forces, *active)}
    of_forces, left = list(names)[: len(forces)], list(names)[len(forces) :]
    linear, steps = equations[len(forces) :], []
    while left:
        usable = (x for x in pivots(linear, left, []) if not field.vanishes(x.scale))
        pivot = next(usable, None)
        if pivot is None:
            raise NoFormula
        linear = [eliminate(field, equation, pivot) for equation in linear]
        left.remove(pivot.unknown)
        steps.append(pivot)
    state = back_substituted(field, steps)
    conditions = [substituted(field.of(x), state).top for x in equations[: len(forces)]]
    solution = solve_by_elimination(field, conditions, of_forces, of_forces[:1])
    if solution.root is None:
        root = of_forces[0]
        polynomial = (field.of(field.ring.gen(root)) - solution.values.pop(root)).top
    else:
        root, polynomial = solution.root, solution.polynomial
    parts = [field.of(part) for part in reversed(coefficients(polynomial, root))]
    sign, values = field.number(-1.0 if float(parts[0]) < 0 else 1.0), solution.values | state
    formulas = {name: field.formula(values[i]) for i, name in names.items() if i != root}
    return names[root], [field.formula(sign * part) for part in parts], formulas
