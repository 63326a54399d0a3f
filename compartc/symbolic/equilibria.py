"""Formulas for equilibria, and the proof that a list of endemic ones is complete."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import flint
import numpy as np

from compartc.language import expressions as ex
from compartc.symbolic.all_roots import Roots
from compartc.symbolic.elimination import Solution, coefficients, conservation_laws, follow
from compartc.symbolic.expand import Expander, State, no_state
from compartc.symbolic.factored import Factored, length, plain_sum, polynomial_in, product
from compartc.symbolic.field import (
    Budget,
    Field,
    NoFormula,
    Polynomial,
    Rational,
    exact,
    fraction,
    with_sums_named,
)
from compartc.symbolic.frozen import Frozen


class Formulas(NamedTuple):
    """If `root` is named, it solves `polynomial` = 0, and the other formulas may use compartments."""

    values: dict[str, ex.Expr]
    root: str | None = None
    polynomial: ex.Expr | None = None
    # Whether the equations have other solutions.
    had_choice: bool = False


def disease_free(frozen: Frozen, budget: Budget, numeric: Callable[[], State]) -> Formulas:
    """`numeric` is asked for the state only if the equations are not linear."""
    expand, free = Expander(frozen, budget, numeric), frozen.infection.free
    field, start = expand.field, _without_infection(expand)
    for name, value in start.items():
        expand.bind(name, value)
    for name in free:
        expand.unknown(name, float(start[name]))
    rates = [rate.value for rate in expand.rates(free)]
    laws = conservation_laws(rates, expand.unknowns)
    # Other weights come from the parameters' values, as when a pool drains two ways.
    if any(weight not in (0, 1) for law in laws for weight in law):
        raise NoFormula
    equations = [rate.top for rate in rates] + _kept_totals(expand, free, laws, start)
    if not _solve_linear(field, rates, equations, expand.unknowns):
        for name, unknown in zip(free, expand.unknowns, strict=True):
            field.values[unknown] = exact(numeric()[name])
    solution = follow(field, equations, expand.unknowns, [])
    if solution.root is not None:
        return _with_quadratic_solved(frozen, expand, solution, start)
    values = start | {name: solution.values[i] for name, i in zip(free, expand.unknowns, strict=True)}
    formulas = {name: field.formula(values[name]) for name in frozen.infection.active}
    return Formulas(formulas, had_choice=solution.had_choice)


def _without_infection(expand: Expander) -> dict[str, Rational]:
    """As the generated module's function of that name."""
    frozen, field = expand.frozen, expand.field
    initial = {}
    for name, item in frozen.graph.compartments.items():
        is_formula = name not in frozen.given and frozen.point(item.initial) == frozen.initial[name]
        initial[name] = expand(item.initial) if is_formula else field.number(frozen.initial[name])
    start = dict(initial)
    for name, sources in frozen.infection.returned.items():
        start[name] = field.zero
        is_filled = sum(frozen.initial[source] for source in sources) > 0
        shares = [initial[source] if is_filled and len(sources) > 1 else field.one for source in sources]
        for source, share in zip(sources, shares, strict=True):
            start[source] += initial[name] * share / sum(shares, field.zero)
    return start | {setting.target: expand(setting.value) for setting in frozen.graph.dfe}


def _kept_totals(
    expand: Expander, names: list[str], laws: list[list[flint.fmpq]], start: dict[str, Rational]
) -> list[Polynomial]:
    field, changes = expand.field, [expand(ex.Name(name)) - start[name] for name in names]
    weighted = (
        (field.number(fraction(w)) * change for w, change in zip(law, changes, strict=True)) for law in laws
    )
    return [sum(terms, field.zero).top for terms in weighted]


def _solve_linear(
    field: Field, rates: list[Rational], equations: list[Polynomial], unknowns: list[int]
) -> bool:
    """Put the solution in the field's values, if the equations are linear and lead to it."""
    if not unknowns:
        return True
    is_linear = all(sum(powers[i] for i in unknowns) <= 1 for rate in rates for powers in rate.top.monoms())
    if not is_linear or any(field.of(rate.bottom).reads(unknowns) for rate in rates):
        return False
    origin = [0 if i in unknowns else value for i, value in enumerate(field.values)]
    slopes = [[equation.derivative(i)(*origin) for i in unknowns] for equation in equations]
    matrix = [
        [float(fraction(s / rate.bottom(*origin))) for s in row]
        for row, rate in zip(slopes, rates, strict=False)
    ]
    rows = [[*row, -equation(*origin)] for row, equation in zip(slopes, equations, strict=True)]
    reduced, rank = flint.fmpq_mat(rows).rref()
    solution = [reduced[i, len(unknowns)] for i in range(len(unknowns))]
    is_unique = rank == len(unknowns) and reduced[rank - 1, rank - 1] == 1
    if (
        not is_unique
        or min(solution) < 0
        or np.linalg.eigvals(matrix).real.max() > 1e-13 * np.abs(matrix).max()
    ):
        return False
    for unknown, value in zip(unknowns, solution, strict=True):
        field.values[unknown] = value
    return True


def _with_quadratic_solved(
    frozen: Frozen, expand: Expander, solution: Solution, start: dict[str, Rational]
) -> Formulas:
    field, root = expand.field, solution.root
    assert root is not None
    parts = [field.of(part) for part in coefficients(solution.polynomial, root)]
    if len(parts) != 3 or not float(parts[2]):
        raise NoFormula
    c, b, a = parts if float(parts[2]) > 0 else [-part for part in parts]
    two = field.number(2.0)
    radical: ex.Expr = ex.Call(
        (plain_sum([field.formula(b * b), field.formula(-two * two * a * c)]),), "sqrt"
    )
    if float(two * a * field.of(field.ring.gen(root)) + b) < 0:
        radical = ex.Minus((radical,))
    value = product(
        [Factored.of(plain_sum([radical, field.formula(-b)])), field.factored(two * a).raised(-1)]
    )
    names = dict(zip(expand.unknowns, frozen.infection.free, strict=True))
    formulas = {names[root]: value.formula()}
    for unknown, solved in solution.values.items():
        formulas[names[unknown]] = ex.substitute(field.formula(solved), formulas)
    return Formulas(
        {x: formulas.get(x) or field.formula(start[x]) for x in frozen.infection.active}, had_choice=True
    )


def _endemic_equations(expand: Expander, state: State) -> tuple[list[Rational], list[Polynomial]]:
    """The rates, and the totals that they keep at those of the disease-free state."""
    active, start = expand.frozen.infection.active, _without_infection(expand)
    for name in active:
        expand.unknown(name, state.get(name, 1.0))
    rates = [rate.value for rate in expand.rates(active)]
    return rates, _kept_totals(expand, active, conservation_laws(rates, expand.unknowns), start)


def endemic_points(frozen: Frozen, budget: Budget) -> tuple[list[list[float]], bool]:
    """The isolated endemic equilibria, over the active compartments, and whether there are no others."""
    expand, infection = Expander(frozen, budget, no_state, as_numbers=True), frozen.infection
    rates, totals = _endemic_equations(expand, {})
    wanted = [expand.unknowns[infection.active.index(name)] for name in infection.infected]
    equations, nonzero = [rate.top for rate in rates] + totals, [rate.bottom for rate in rates]
    roots = Roots(expand.field, equations, nonzero, expand.unknowns, wanted)
    return roots.solutions, roots.is_complete


def endemic_formulas(frozen: Frozen, budget: Budget, state: State) -> Formulas:
    expand, infection = Expander(frozen, budget, lambda: state), frozen.infection
    rates, totals = _endemic_equations(expand, state)
    equations = [rate.top for rate in rates] + totals
    # The polynomial is best stated in the compartment that the new infections come from.
    present = [name for name in infection.infected if state[name]]
    read = frozen.graph.reads(*(frozen.graph.flows[k].rate for k in infection.new_flows))
    last = next((name for name in reversed(present) if name in read), present[-1])
    # Whole sums keep formulas short, and multiplied-out ones let terms cancel. Either can win.
    found = []
    with contextlib.suppress(NoFormula):
        found.append(_followed(expand.field, equations, infection.active, last))
    with contextlib.suppress(NoFormula):
        found.append(_followed(*_with_named_coefficients(expand, equations), infection.active, last))
    if not found:
        raise NoFormula
    return min(
        found, key=lambda f: (bool(f.root), sum(map(length, [*f.values.values(), f.polynomial or ex.ZERO])))
    )


def _with_named_coefficients(expand: Expander, equations: list[Polynomial]) -> tuple[Field, list[Polynomial]]:
    """The equations in a field where the coefficient of each product of compartments stays whole."""
    field, terms = expand.field, [[equation] for equation in equations]
    for unknown in expand.unknowns:
        x = field.ring.gen(unknown)
        terms = [
            [c * x**k for t in some for k, c in enumerate(coefficients(t, unknown)) if c] for some in terms
        ]
    named, values = with_sums_named(field, [field.of(term) for some in terms for term in some])
    remaining = iter(values)
    return named, [sum(itertools.islice(remaining, len(some)), named.zero).top for some in terms]


def _followed(field: Field, equations: list[Polynomial], active: list[str], last: str) -> Formulas:
    names = {field.position(ex.Name(name)): name for name in active}
    solution = follow(field, equations, list(names), [field.position(ex.Name(last))])
    formulas = {names[i]: field.formula(solution.values[i]) for i in names if i in solution.values}
    if solution.root is None:
        return Formulas(formulas)
    parts = [field.of(part) for part in coefficients(solution.polynomial, solution.root)]
    sign, root = field.number(-1.0 if float(parts[-1]) < 0 else 1.0), ex.Name(names[solution.root])
    scales = [field.formula(sign * part) for part in reversed(parts)]
    return Formulas(formulas, root.name, polynomial_in(root, scales))
