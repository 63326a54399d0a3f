"""Formulas for endemic equilibria, and the proof that a list of them is complete."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import flint
import numpy as np

from compartc.analysis.exact.disease_free import (
    EquilibriumFormulas,
    conserved_total_equations,
    without_infection,
)
from compartc.analysis.exact.elimination import coefficients_in, conservation_laws, solve_by_elimination
from compartc.analysis.exact.expander import Expander, State, UndecidedSwitch, no_state
from compartc.analysis.exact.factored import length, polynomial_in
from compartc.analysis.exact.nonnegative_roots import NonNegativeRoots
from compartc.analysis.exact.rational_functions import (
    Budget,
    FunctionField,
    NoFormula,
    Polynomial,
    RationalFunction,
    with_factors_as_generators,
)
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex

_MOST_SIDES = 64


class EquilibriumEquations(NamedTuple):
    """The rates of change of the active compartments, which are the unknowns of `expander`."""

    expander: Expander
    rates: list[RationalFunction]
    # The state whose totals the equations keep.
    start: dict[str, RationalFunction]

    @classmethod
    def of(cls, expander: Expander, state: State) -> "EquilibriumEquations":
        """Return the equations, making each active compartment an unknown with its value in `state`."""
        active = expander.frozen.infection.active
        start = without_infection(expander)
        for name in active:
            expander.unknown(name, state.get(name, 1.0))
        return cls(expander, [rate.value for rate in expander.rates(active)], start)

    def polynomials(self, laws: list[list[flint.fmpq]]) -> list[Polynomial]:
        """Return the polynomials that vanish at an equilibrium: the rates, then one for each law."""
        totals = conserved_total_equations(
            self.expander, self.expander.frozen.infection.active, laws, self.start
        )
        return [rate.numerator for rate in self.rates] + totals


def _on_each_side(frozen: FrozenModel, budget: Budget) -> Iterator[EquilibriumEquations]:
    """Yield the equations for each choice of branches in `min`, `max`, `abs` and conditions."""
    pending: list[dict[ex.Expr, int]] = [{}]
    for _ in range(2 * _MOST_SIDES):
        sides = pending.pop()
        try:
            yield EquilibriumEquations.of(
                Expander(frozen, budget, no_state, as_numbers=True, sides=sides), {}
            )
        except UndecidedSwitch as undecided:
            switch, count = undecided.args
            pending += [sides | {switch: side} for side in range(count)]
        if not pending:
            return
    raise NoFormula


def endemic_points(frozen: FrozenModel, budget: Budget) -> tuple[list[list[float]], bool]:
    """Return the isolated endemic equilibria, and whether it is proved that there are no others.

    Each equilibrium lists the values of the active compartments.
    """
    sides = list(_on_each_side(frozen, budget))
    infection = frozen.infection
    unknowns = sides[0].expander.unknowns
    laws = conservation_laws(unknowns, *(side.rates for side in sides))
    wanted = [unknowns[infection.active.index(name)] for name in infection.infected]
    states: list[list[float]] = []
    is_complete = True
    for side in sides:
        nonzero = [rate.denominator for rate in side.rates]
        roots = NonNegativeRoots(side.expander.field, side.polynomials(laws), nonzero, unknowns, wanted)
        is_complete &= roots.is_complete
        for root in roots.solutions:
            is_new = not any(np.allclose(root, other, rtol=1e-13, atol=0) for other in states)
            if len(sides) == 1 or (is_new and _is_equilibrium(frozen, root)):
                states.append(root)
    return states, is_complete


def _is_equilibrium(frozen: FrozenModel, state: list[float]) -> bool:
    """Return whether the model's rates vanish at a state.

    The solution of one branch's equations may lie where another branch holds.
    """
    active = frozen.infection.active
    point = frozen.at(dict.fromkeys(frozen.graph.compartments, 0.0) | dict(zip(active, state, strict=True)))
    flows = [(flow.changes, point(flow.rate)) for flow in frozen.graph.flows]
    terms = np.array([[changes.get(name, 0.0) * rate for name in active] for changes, rate in flows])
    return bool((np.abs(terms.sum(axis=0)) <= 1e-11 * np.abs(terms).sum(axis=0)).all())


def endemic_formulas(frozen: FrozenModel, budget: Budget, state: State) -> EquilibriumFormulas:
    """Return the shortest formulas found for the endemic equilibrium whose numbers are `state`."""
    expander = Expander(frozen, budget, lambda: state)
    infection = frozen.infection
    system = EquilibriumEquations.of(expander, state)
    equations = system.polynomials(conservation_laws(expander.unknowns, system.rates))
    # The polynomial is best stated in the compartment that the new infections come from.
    present = [name for name in infection.infected if state[name]]
    read = frozen.graph.reads(*(frozen.graph.flows[k].rate for k in infection.new_flows))
    last = next((name for name in reversed(present) if name in read), present[-1])
    # Whole sums keep formulas short, and multiplied-out ones let terms cancel. Either can win.
    candidates = []
    with contextlib.suppress(NoFormula):
        candidates.append(_formulas_by_elimination(expander.field, equations, infection.active, last))
    with contextlib.suppress(NoFormula):
        candidates.append(
            _formulas_by_elimination(*with_named_coefficients(expander, equations), infection.active, last)
        )
    if not candidates:
        raise NoFormula
    return min(
        candidates,
        key=lambda f: (bool(f.root), sum(map(length, [*f.values.values(), f.polynomial or ex.ZERO]))),
    )


def with_named_coefficients(
    expander: Expander, equations: list[Polynomial]
) -> tuple[FunctionField, list[Polynomial]]:
    """Return a new field, and the equations in it.

    In that field, the coefficient of each product of compartments is never multiplied out.
    """
    field = expander.field
    terms = [[equation] for equation in equations]
    for unknown in expander.unknowns:
        x = field.ring.gen(unknown)
        terms = [
            [c * x**k for t in monomials for k, c in enumerate(coefficients_in(t, unknown)) if c]
            for monomials in terms
        ]
    named, values = with_factors_as_generators(
        field, [field.from_polynomial(term) for monomials in terms for term in monomials]
    )
    remaining = iter(values)
    return named, [
        sum(itertools.islice(remaining, len(monomials)), named.zero).numerator for monomials in terms
    ]


def _formulas_by_elimination(
    field: FunctionField, equations: list[Polynomial], active: list[str], last: str
) -> EquilibriumFormulas:
    """Return formulas for the equilibrium at the field's values. `last` is kept longest."""
    names = {field.index_of(ex.Name(name)): name for name in active}
    solution = solve_by_elimination(field, equations, list(names), [field.index_of(ex.Name(last))])
    formulas = {names[i]: field.formula(solution.values[i]) for i in names if i in solution.values}
    if solution.root is None:
        return EquilibriumFormulas(formulas)
    parts = [field.from_polynomial(part) for part in coefficients_in(solution.polynomial, solution.root)]
    sign = field.number(-1.0 if float(parts[-1]) < 0 else 1.0)
    root = ex.Name(names[solution.root])
    coefficients = [field.formula(sign * part) for part in reversed(parts)]
    return EquilibriumFormulas(formulas, root.name, polynomial_in(root, coefficients))
