"""Endemic equilibria through the force of infection. Once that is known, the equations are linear."""

import contextlib
from typing import NamedTuple

from compartc.analysis.exact.elimination import (
    back_substituted,
    coefficients_in,
    conservation_laws,
    eliminate,
    pivots,
    solve_by_elimination,
    substituted,
)
from compartc.analysis.exact.equilibria import EquilibriumEquations, with_named_coefficients
from compartc.analysis.exact.expander import Expander, State
from compartc.analysis.exact.factored import FactoredFormula, factored_product, polynomial_in
from compartc.analysis.exact.rational_functions import (
    Budget,
    FunctionField,
    NoFormula,
    Polynomial,
    RationalFunction,
    depends_on,
)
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
    expander = Expander(frozen, budget, lambda: state)
    active = frozen.infection.active
    field = expander.field
    system = EquilibriumEquations.of(expander, state)
    totals = system.polynomials(conservation_laws(expander.unknowns, system.rates))[len(active) :]
    rates, forces = _linear_rates(expander, state)
    definitions = [(field.generator(ex.Name(name)) - force).numerator for name, force in forces.items()]
    equations = [*definitions, *(rate.numerator for rate in rates), *totals]
    expander.unknowns += [field.index_of(ex.Name(name)) for name in forces]
    candidates = []
    # Whole sums read best, but multiplied out they may cancel, and leave a lower degree.
    with contextlib.suppress(NoFormula):
        candidates.append(
            _solve_for_force(*with_named_coefficients(expander, equations), list(forces), active)
        )
    with contextlib.suppress(NoFormula):
        candidates.append(_solve_for_force(field, equations, list(forces), active))
    if not candidates:
        raise NoFormula
    variable, coefficients, formulas = min(candidates, key=lambda x: len(x[1]))
    shown = {name: _as_written(expander, force) for name, force in forces.items()}
    return ForceOfInfection(
        variable, shown, {name: float(force) for name, force in forces.items()}, coefficients, formulas
    )


def _linear_rates(
    expander: Expander, state: State
) -> tuple[list[RationalFunction], dict[str, RationalFunction]]:
    """Return the rates of change, made linear by a symbol for each force, and each force's value.

    For a compartment that is empty in `state`, the compartment itself is returned in place of its rate, after
    the rates.
    """
    field, graph, infection = expander.field, expander.graph, expander.frozen.infection
    rates = dict.fromkeys(infection.active, field.zero)
    # The routes from one compartment to another add up to one force.
    bundles: dict[tuple[bool, tuple[tuple[str, float], ...]], RationalFunction] = {}
    for k, flow in enumerate(graph.flows):
        changes = tuple((name, change) for name, change in flow.changes.items() if name in rates)
        rate = expander(flow.rate)
        if _is_linear(rate, expander.unknowns):
            rates |= {name: rates[name] + field.number(change) * rate for name, change in changes}
        elif changes and float(rate):
            key = k in infection.new_flows, changes
            bundles[key] = bundles.get(key, field.zero) + rate
    forces: dict[str, RationalFunction] = {}
    for (is_new, changes), rate in sorted(bundles.items(), key=lambda item: not item[0][0]):
        linear = _as_multiple_of_force(expander, rate, forces)
        if not linear:
            sources = [name for name, change in changes if change < 0]
            per_head = [
                rate / expander(ex.Name(name)) for name in sources or infection.susceptible if state[name]
            ]
            if not sources:
                # A force is a rate per head of those infected, so their compartment must be a factor of
                # the flow. None is where the susceptible are a difference, such as 1 - I - V.
                per_head = [
                    x for x in per_head if x.denominator.total_degree() <= rate.denominator.total_degree()
                ]
            force = min(
                per_head, key=lambda x: (len(x.denominator), x.denominator.total_degree()), default=None
            )
            if not (is_new and force) or len(forces) == _MOST_FORCES:
                raise NoFormula
            name = unused(f"lambda{len(forces) + 1}" if forces else "lambda", graph.names)
            field.index_of(ex.Name(name), float(force))
            forces[name] = force
            linear = rate / force * field.generator(ex.Name(name))
        rates |= {name: rates[name] + field.number(change) * linear for name, change in changes}
    if not forces:
        raise NoFormula
    empty = [expander(ex.Name(name)) for name in infection.active if not state[name]]
    return [*(rate for name, rate in rates.items() if state[name]), *empty], forces


def _as_written(expander: Expander, force: RationalFunction) -> ex.Expr:
    """Return a force as the spec's own rates of infection per head, or else in lowest terms."""
    flows = [expander.graph.flows[k] for k in expander.frozen.infection.new_flows]
    for changes, source in ((flow.changes, name) for flow in flows for name in flow.ends(-1)):
        per_head = FactoredFormula.of(ex.Name(source)).raised(-1)
        routes = (
            factored_product([FactoredFormula.of(x.rate), per_head]).formula()
            for x in flows
            if x.changes == changes
        )
        written = ex.add(list(routes))
        if expander(written) == force:
            return written
    return expander.field.formula(force)


def _is_linear(rate: RationalFunction, unknowns: list[int]) -> bool:
    degrees = (sum(powers[i] for i in unknowns) for powers in rate.numerator.monoms())
    return not depends_on(rate.denominator, unknowns) and max(degrees, default=0) <= 1


def _as_multiple_of_force(
    expander: Expander, rate: RationalFunction, forces: dict[str, RationalFunction]
) -> RationalFunction | None:
    """Return a rate as one of the known forces times a linear term, or None if it is not one."""
    for name, force in forces.items():
        if _is_linear(rate / force, expander.unknowns):
            return rate / force * expander.field.generator(ex.Name(name))
    return None


def _solve_for_force(
    field: FunctionField, equations: list[Polynomial], forces: list[str], active: list[str]
) -> tuple[str, list[ex.Expr], dict[str, ex.Expr]]:
    """Return the force that is left, its polynomial's coefficients, and formulas for all else.

    The equations must begin with the definition of each force.
    """
    names = {field.index_of(ex.Name(name)): name for name in (*forces, *active)}
    force_generators = list(names)[: len(forces)]
    compartments = list(names)[len(forces) :]
    linear = equations[len(forces) :]
    steps = []
    while compartments:
        usable = (x for x in pivots(linear, compartments, []) if not field.vanishes(x.coefficient))
        pivot = next(usable, None)
        if pivot is None:
            raise NoFormula
        linear = [eliminate(field, equation, pivot) for equation in linear]
        compartments.remove(pivot.unknown)
        steps.append(pivot)
    state = back_substituted(field, steps)
    conditions = [substituted(field.from_polynomial(x), state).numerator for x in equations[: len(forces)]]
    solution = solve_by_elimination(field, conditions, force_generators, force_generators[:1])
    if solution.root is None:
        root = force_generators[0]
        polynomial = (field.from_polynomial(field.ring.gen(root)) - solution.values.pop(root)).numerator
    else:
        root, polynomial = solution.root, solution.polynomial
    parts = [field.from_polynomial(part) for part in reversed(coefficients_in(polynomial, root))]
    sign = field.number(-1.0 if float(parts[0]) < 0 else 1.0)
    values = solution.values | state
    formulas = {name: field.formula(values[i]) for i, name in names.items() if i != root}
    return names[root], [field.formula(sign * part) for part in parts], formulas
