"""Formulas for the disease-free state. They follow the rule of `runtime.r0.disease_free`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import flint
import numpy as np

from compartc.analysis.exact.elimination import (
    Elimination,
    coefficients_in,
    conservation_laws,
    solve_by_elimination,
)
from compartc.analysis.exact.expander import Expander, State
from compartc.analysis.exact.factored import FactoredFormula, factored_product, plain_sum
from compartc.analysis.exact.rational_functions import (
    Budget,
    FunctionField,
    NoFormula,
    Polynomial,
    RationalFunction,
    depends_on,
    to_exact,
    to_fraction,
)
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.runtime.r0.graphs import joined_groups


class EquilibriumFormulas(NamedTuple):
    """The formulas of an equilibrium, by compartment.

    If `root` names a compartment, that one solves `polynomial` = 0, and the other formulas may use
    compartments.
    """

    values: dict[str, ex.Expr]
    root: str | None = None
    polynomial: ex.Expr | None = None
    # Whether the equations have other solutions.
    has_other_solutions: bool = False


def disease_free(frozen: FrozenModel, budget: Budget, numeric: Callable[[], State]) -> EquilibriumFormulas:
    """Return formulas for the disease-free state, or raise NoFormula.

    Infection is taken out of the initial state. The free compartments then solve their own equations, and
    keep their conserved totals. `numeric` returns the state in numbers, to choose among several solutions. It
    is called only where the equations are not linear with one solution.
    """
    expander = Expander(frozen, budget, numeric)
    field, free = expander.field, frozen.infection.free
    start = without_infection(expander)
    for name, value in start.items():
        expander.bind(name, value)
    for name in free:
        expander.unknown(name, float(start[name]))
    rates = [rate.value for rate in expander.rates(free)]
    laws = conservation_laws(expander.unknowns, rates)
    # Other weights come from the parameters' values, as when a pool drains two ways.
    if any(weight not in (0, 1) for law in laws for weight in law):
        raise NoFormula
    groups = list(_scaling_groups(expander, rates))
    equations = [rate.numerator for rate in rates] + conserved_total_equations(expander, free, laws, start)
    if groups or not _solve_linear(field, rates, equations, expander.unknowns):
        for name, unknown in zip(free, expander.unknowns, strict=True):
            field.values[unknown] = to_exact(numeric()[name])

    # A group that grows exponentially is at rest in its shares: x' = r x, with its growth rate r as one more
    # unknown, and its initial total. That holds even where the parameters' values happen to make r = 0.
    growth_rates: list[int] = []
    for group in groups:
        if not sum(numeric()[free[i]] for i in group):
            continue
        sizes = {i: expander(ex.Name(free[i])) for i in group}
        per_head = sum((rates[i] for i in group), field.zero) / sum(sizes.values(), field.zero)
        symbol = ex.Name(f"`growth {len(growth_rates)}")
        growth_rates.append(field.index_of(symbol))
        field.values[growth_rates[-1]] = per_head.at(field.values)
        for i in group:
            equations[i] = (rates[i] - field.generator(symbol) * sizes[i]).numerator
        if not any(law[i] for law in laws for i in group):
            group_total = [flint.fmpq(int(i in group)) for i in range(len(free))]
            equations += conserved_total_equations(expander, free, [group_total], start)

    solution = solve_by_elimination(field, equations, expander.unknowns + growth_rates, growth_rates)
    if solution.root is not None:
        if growth_rates:
            raise NoFormula
        return _with_quadratic_solved(frozen, expander, solution, start)
    values = start | {name: solution.values[i] for name, i in zip(free, expander.unknowns, strict=True)}
    formulas = {name: field.formula(values[name]) for name in frozen.infection.active}
    return EquilibriumFormulas(formulas, has_other_solutions=solution.has_other_solutions)


def _scaling_groups(expander: Expander, rates: list[RationalFunction]) -> Iterator[list[int]]:
    """Yield each group of coupled compartments whose total can grow or shrink exponentially.

    Its rates are linear and homogeneous. A group lists indices into `rates`.
    """
    field, unknowns, infection = expander.field, expander.unknowns, expander.frozen.infection
    links = (
        [str(i), str(j)]
        for i, rate in enumerate(rates)
        for j, unknown in enumerate(unknowns)
        if rate.depends_on([unknown]) and rate.numerator.derivative(unknown)(*field.values)
    )
    for members in joined_groups(list(map(str, range(len(rates)))), links):
        group = list(map(int, members))
        group_rates = [rates[i] for i in group]
        degrees = {
            sum(powers[k] for k in unknowns) for rate in group_rates for powers in rate.numerator.monoms()
        }
        is_linear = degrees == {1} and not any(depends_on(rate.denominator, unknowns) for rate in group_rates)
        if (
            is_linear
            and sum(group_rates, field.zero)
            and all(infection.free[i] not in infection.draining for i in group)
        ):
            yield group


def without_infection(expander: Expander) -> dict[str, RationalFunction]:
    """Return the initial state with infection removed, as `Population.without_infection` does."""
    frozen, field = expander.frozen, expander.field
    initial = {}
    for name, item in frozen.graph.compartments.items():
        is_formula = name not in frozen.given and frozen.point(item.initial) == frozen.initial[name]
        initial[name] = expander(item.initial) if is_formula else field.number(frozen.initial[name])
    start = dict(initial)
    infection = frozen.infection
    stated = {setting.target: expander(setting.value) for setting in frozen.graph.dfe}
    staying = {name for _, names in infection.named_pools for name in names}
    for name, sources in (*infection.returned.items(), *infection.restored):
        stays = initial[name] if name in staying else field.zero
        start[name] = min(initial[name], stated[name], key=float) if name in stated else stays
        is_filled = sum(frozen.initial[source] for source in sources) > 0
        shares = [initial[source] if is_filled and len(sources) > 1 else field.one for source in sources]
        for source, share in zip(sources, shares, strict=True):
            start[source] += (initial[name] - start[name]) * share / sum(shares, field.zero)
    for susceptible, recovered in infection.named_pools:
        made_susceptible = sum(
            (stated[name] - start[name] for name in susceptible if name in stated), field.zero
        )
        recovered_total = sum((start[name] for name in recovered if name not in stated), field.zero)
        if float(made_susceptible) > 1e-13 * float(recovered_total) > 0:
            share_left = field.one - made_susceptible / recovered_total
            start |= {
                name: start[name] * share_left if float(share_left) > 1e-13 else field.zero
                for name in recovered
            }
    return start | stated


def conserved_total_equations(
    expander: Expander, names: list[str], laws: list[list[flint.fmpq]], start: dict[str, RationalFunction]
) -> list[Polynomial]:
    """Return, for each conservation law, a polynomial that is 0 where its total is as at `start`.

    A law is a list of weights, one for each of `names`.
    """
    field = expander.field
    changes = [expander(ex.Name(name)) - start[name] for name in names]
    weighted = (
        (field.number(to_fraction(w)) * change for w, change in zip(law, changes, strict=True))
        for law in laws
    )
    return [sum(terms, field.zero).numerator for terms in weighted]


def _solve_linear(
    field: FunctionField, rates: list[RationalFunction], equations: list[Polynomial], unknowns: list[int]
) -> bool:
    """Return whether the rates are linear, with one equilibrium, non-negative and not unstable.

    If so, store that equilibrium in the field's values.
    """
    if not unknowns:
        return True
    is_linear = all(
        sum(powers[i] for i in unknowns) <= 1 for rate in rates for powers in rate.numerator.monoms()
    )
    if not is_linear or any(field.from_polynomial(rate.denominator).depends_on(unknowns) for rate in rates):
        return False
    origin = [0 if i in unknowns else value for i, value in enumerate(field.values)]
    partials = [[equation.derivative(i)(*origin) for i in unknowns] for equation in equations]
    matrix = [
        [float(to_fraction(s / rate.denominator(*origin))) for s in row]
        for row, rate in zip(partials, rates, strict=False)
    ]
    rows = [[*row, -equation(*origin)] for row, equation in zip(partials, equations, strict=True)]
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
    frozen: FrozenModel, expander: Expander, solution: Elimination, start: dict[str, RationalFunction]
) -> EquilibriumFormulas:
    """Return explicit formulas, solving the remaining polynomial as a quadratic.

    The root taken is the one that the field's values hold. Raise NoFormula for any other degree.
    """
    field, root = expander.field, solution.root
    assert root is not None
    parts = [field.from_polynomial(part) for part in coefficients_in(solution.polynomial, root)]
    if len(parts) != 3 or not float(parts[2]):
        raise NoFormula
    c, b, a = parts if float(parts[2]) > 0 else [-part for part in parts]
    two = field.number(2.0)
    radical: ex.Expr = ex.Call(
        (plain_sum([field.formula(b * b), field.formula(-two * two * a * c)]),), "sqrt"
    )
    if float(two * a * field.from_polynomial(field.ring.gen(root)) + b) < 0:
        radical = ex.Minus((radical,))
    value = factored_product(
        [FactoredFormula.of(plain_sum([radical, field.formula(-b)])), field.factored(two * a).raised(-1)]
    )
    names = dict(zip(expander.unknowns, frozen.infection.free, strict=True))
    formulas = {names[root]: value.formula()}
    for unknown, solved in solution.values.items():
        formulas[names[unknown]] = ex.substitute(field.formula(solved), formulas)
    return EquilibriumFormulas(
        {x: formulas.get(x) or field.formula(start[x]) for x in frozen.infection.active},
        has_other_solutions=True,
    )
