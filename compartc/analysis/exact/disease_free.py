"""Formulas for the disease-free state. They follow the rule of `runtime.r0.disease_free`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import flint
import numpy as np

from compartc.analysis.exact.elimination import (
    Elimination,
    coefficients,
    conservation_laws,
    solve_by_elimination,
)
from compartc.analysis.exact.expand import Expander, State
from compartc.analysis.exact.factored import FactoredFormula, plain_sum, product
from compartc.analysis.exact.field import (
    Budget,
    Field,
    NoFormula,
    Polynomial,
    Rational,
    exact,
    fraction,
    reads,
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
    had_choice: bool = False


def disease_free(frozen: FrozenModel, budget: Budget, numeric: Callable[[], State]) -> EquilibriumFormulas:
    """Return formulas for the disease-free state, or raise NoFormula.

    `numeric` returns the state in numbers. It is called only where solving linear equations does not give the
    state.
    """
    expand, free = Expander(frozen, budget, numeric), frozen.infection.free
    field, start = expand.field, without_infection(expand)
    for name, value in start.items():
        expand.bind(name, value)
    for name in free:
        expand.unknown(name, float(start[name]))
    rates = [rate.value for rate in expand.rates(free)]
    laws = conservation_laws(expand.unknowns, rates)
    # Other weights come from the parameters' values, as when a pool drains two ways.
    if any(weight not in (0, 1) for law in laws for weight in law):
        raise NoFormula
    groups = list(_scaling_groups(expand, rates))
    equations = [rate.top for rate in rates] + kept_totals(expand, free, laws, start)
    if groups or not _solve_linear(field, rates, equations, expand.unknowns):
        for name, unknown in zip(free, expand.unknowns, strict=True):
            field.values[unknown] = exact(numeric()[name])
    growths: list[int] = []
    for group in filter(lambda group: sum(numeric()[free[i]] for i in group), groups):
        # Its shares are at rest, even where the parameters' values happen to keep its total.
        sizes = {i: expand(ex.Name(free[i])) for i in group}
        value = sum((rates[i] for i in group), field.zero) / sum(sizes.values(), field.zero)
        meaning = ex.Name(f"`growth {len(growths)}")
        growths.append(field.position(meaning))
        field.values[growths[-1]] = value.at(field.values)
        for i in group:
            equations[i] = (rates[i] - field.generator(meaning) * sizes[i]).top
        if not any(law[i] for law in laws for i in group):
            group_total = [flint.fmpq(int(i in group)) for i in range(len(free))]
            equations += kept_totals(expand, free, [group_total], start)
    solution = solve_by_elimination(field, equations, expand.unknowns + growths, growths)
    if solution.root is not None and growths:
        raise NoFormula
    if solution.root is not None:
        return _with_quadratic_solved(frozen, expand, solution, start)
    values = start | {name: solution.values[i] for name, i in zip(free, expand.unknowns, strict=True)}
    formulas = {name: field.formula(values[name]) for name in frozen.infection.active}
    return EquilibriumFormulas(formulas, had_choice=solution.had_choice)


def _scaling_groups(expand: Expander, rates: list[Rational]) -> Iterator[list[int]]:
    """Yield each group of coupled compartments whose total can grow or shrink exponentially.

    Its rates are linear and homogeneous. A group lists indices into `rates`.
    """
    field, unknowns, infection = expand.field, expand.unknowns, expand.frozen.infection
    links = (
        [str(i), str(j)]
        for i, rate in enumerate(rates)
        for j, unknown in enumerate(unknowns)
        if rate.reads([unknown]) and rate.top.derivative(unknown)(*field.values)
    )
    for members in joined_groups(list(map(str, range(len(rates)))), links):
        group = list(map(int, members))
        group_rates = [rates[i] for i in group]
        degrees = {sum(powers[k] for k in unknowns) for rate in group_rates for powers in rate.top.monoms()}
        is_linear = degrees == {1} and not any(reads(rate.bottom, unknowns) for rate in group_rates)
        if (
            is_linear
            and sum(group_rates, field.zero)
            and all(infection.free[i] not in infection.draining for i in group)
        ):
            yield group


def without_infection(expand: Expander) -> dict[str, Rational]:
    """Return the initial state with infection removed, as `Population.without_infection` does."""
    frozen, field = expand.frozen, expand.field
    initial = {}
    for name, item in frozen.graph.compartments.items():
        is_formula = name not in frozen.given and frozen.point(item.initial) == frozen.initial[name]
        initial[name] = expand(item.initial) if is_formula else field.number(frozen.initial[name])
    start, infection = dict(initial), frozen.infection
    named = {setting.target: expand(setting.value) for setting in frozen.graph.dfe}
    kept = {name for _, names in infection.named_pools for name in names}
    for name, sources in (*infection.returned.items(), *infection.restored):
        stays = initial[name] if name in kept else field.zero
        start[name] = min(initial[name], named[name], key=float) if name in named else stays
        is_filled = sum(frozen.initial[source] for source in sources) > 0
        shares = [initial[source] if is_filled and len(sources) > 1 else field.one for source in sources]
        for source, share in zip(sources, shares, strict=True):
            start[source] += (initial[name] - start[name]) * share / sum(shares, field.zero)
    for susceptible, recovered in infection.named_pools:
        wanted = sum((named[name] - start[name] for name in susceptible if name in named), field.zero)
        spare = sum((start[name] for name in recovered if name not in named), field.zero)
        if float(wanted) > 1e-13 * float(spare) > 0:
            left = field.one - wanted / spare
            start |= {name: start[name] * left if float(left) > 1e-13 else field.zero for name in recovered}
    return start | named


def kept_totals(
    expand: Expander, names: list[str], laws: list[list[flint.fmpq]], start: dict[str, Rational]
) -> list[Polynomial]:
    """Return, for each conservation law, a polynomial that is 0 where its total is as at `start`.

    A law is a list of weights, one for each of `names`.
    """
    field, changes = expand.field, [expand(ex.Name(name)) - start[name] for name in names]
    weighted = (
        (field.number(fraction(w)) * change for w, change in zip(law, changes, strict=True)) for law in laws
    )
    return [sum(terms, field.zero).top for terms in weighted]


def _solve_linear(
    field: Field, rates: list[Rational], equations: list[Polynomial], unknowns: list[int]
) -> bool:
    """Return whether the rates are linear, with one equilibrium, non-negative and not unstable.

    If so, store that equilibrium in the field's values.
    """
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
    frozen: FrozenModel, expand: Expander, solution: Elimination, start: dict[str, Rational]
) -> EquilibriumFormulas:
    """Return explicit formulas, solving the remaining polynomial as a quadratic.

    The root taken is the one that the field's values hold. Raise NoFormula for any other degree.
    """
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
        [FactoredFormula.of(plain_sum([radical, field.formula(-b)])), field.factored(two * a).raised(-1)]
    )
    names = dict(zip(expand.unknowns, frozen.infection.free, strict=True))
    formulas = {names[root]: value.formula()}
    for unknown, solved in solution.values.items():
        formulas[names[unknown]] = ex.substitute(field.formula(solved), formulas)
    return EquilibriumFormulas(
        {x: formulas.get(x) or field.formula(start[x]) for x in frozen.infection.active}, had_choice=True
    )
