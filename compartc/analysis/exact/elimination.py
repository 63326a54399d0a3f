"""Solving polynomial equations by eliminating, in turn, unknowns in which some equation is linear.

An equation is a polynomial that is to be 0, and an unknown is the index of a generator.
"""

import random
from collections.abc import Mapping
from typing import NamedTuple

import flint

from compartc.analysis.exact.field import Exact, Field, NoFormula, Polynomial, Rational, reads
from compartc.analysis.exact.linear_algebra import null_space


class Pivot(NamedTuple):
    """An equation that is linear in an unknown x: `scale * x + rest = 0`."""

    equation: Polynomial
    unknown: int
    scale: Polynomial
    rest: Polynomial


class Elimination(NamedTuple):
    """The value of each eliminated unknown.

    If one unknown could not be eliminated, it is `root`, and solves `polynomial` = 0. The values then depend
    on it and on each other.
    """

    values: dict[int, Rational]
    root: int | None
    polynomial: Polynomial | None
    # Whether some equation had other solutions too.
    had_choice: bool


def coefficients(polynomial: Polynomial, unknown: int) -> list[Polynomial]:
    """Return the coefficient of each power of the unknown, from the 0th."""
    by_power: list[dict[tuple[int, ...], Exact]] = [
        {} for _ in range(max(polynomial.degrees()[unknown], 0) + 1)
    ]
    for powers, scale in polynomial.terms():
        by_power[powers[unknown]][(*powers[:unknown], 0, *powers[unknown + 1 :])] = scale
    return [polynomial.context().from_dict(terms) for terms in by_power]


def pivots(equations: list[Polynomial], unknowns: list[int], last: list[int]) -> list[Pivot]:
    """Return the possible pivots, the simplest first. Unknowns in `last` are eliminated last."""
    candidates = []
    for equation in equations:
        degrees = equation.degrees()
        for unknown in unknowns:
            if degrees[unknown] == 1:
                scale = equation.derivative(unknown)
                candidates.append(
                    Pivot(equation, unknown, scale, equation - scale * equation.context().gen(unknown))
                )

    def cost(pivot: Pivot) -> tuple[bool, int, bool, int]:
        others = sum(pivot.equation.degrees()[unknown] > 0 for unknown in unknowns) > 1
        return others and pivot.unknown in last, reads(pivot.scale, unknowns), others, len(pivot.equation)

    return sorted(candidates, key=cost)


def eliminate(field: Field, polynomial: Polynomial, pivot: Pivot) -> Polynomial:
    """Substitute for the pivot's unknown in a polynomial, and return the numerator."""
    if polynomial.degrees()[pivot.unknown] < 1:
        return polynomial
    times = field.budget.times
    *lower, result = coefficients(polynomial, pivot.unknown)
    scale = field.one.top
    for coefficient in reversed(lower):
        scale = times(scale, pivot.scale)
        result = times(coefficient, scale) - times(result, pivot.rest)
    return result


def factors(field: Field, polynomial: Polynomial) -> list[Polynomial]:
    """Return the distinct irreducible factors of a polynomial."""
    field.budget.check(polynomial, 40)
    return [factor for factor, _ in polynomial.factor()[1]]


def solve_by_elimination(
    field: Field, equations: list[Polynomial], unknowns: list[int], last: list[int]
) -> Elimination:
    """Return formulas for the one solution whose numbers the field's values hold.

    Of each equation's factors, the one that vanishes at those values is kept. Unknowns in `last` are
    eliminated last.
    """
    unknowns = list(unknowns)
    steps: list[Pivot] = []
    had_choice = False
    while unknowns:
        chosen = []
        for equation in filter(None, equations):
            options = factors(field, equation)
            vanishing = [factor for factor in options if field.vanishes(factor)]
            if not vanishing:
                raise NoFormula
            had_choice |= any(_can_vanish(factor, unknowns) for factor in options if factor not in vanishing)
            # Where only parameters vanish, as in v * S with v = 0, the equation says nothing.
            informative = [factor for factor in vanishing if reads(factor, unknowns)]
            if informative:
                chosen.append(min(informative, key=len))
        usable = (pivot for pivot in pivots(chosen, unknowns, last) if not field.vanishes(pivot.scale))
        pivot = next(usable, None)
        if pivot is None:
            if len(unknowns) > 1 or not chosen:
                raise NoFormula
            in_turn = {step.unknown: -field.of(step.rest) / field.of(step.scale) for step in reversed(steps)}
            return Elimination(in_turn, unknowns[0], min(chosen, key=len), had_choice)
        equations = [eliminate(field, equation, pivot) for equation in chosen]
        unknowns.remove(pivot.unknown)
        steps.append(pivot)
    return Elimination(back_substituted(field, steps), None, None, had_choice)


def _can_vanish(factor: Polynomial, unknowns: list[int]) -> bool:
    """Return whether non-negative unknowns may make a factor 0: it is one term, or has mixed signs."""
    return reads(factor, unknowns) and (len(factor) == 1 or len({scale > 0 for scale in factor.coeffs()}) > 1)


def substituted(value: Rational, known: Mapping[int, Rational]) -> Rational:
    """Return a rational function with the `known` values in place of those generators."""
    field = value.field

    def of(polynomial: Polynomial, unknowns: list[int]) -> Rational:
        unknowns = [unknown for unknown in unknowns if reads(polynomial, [unknown])]
        if not unknowns:
            return field.of(polynomial)
        result = field.zero
        for coefficient in reversed(coefficients(polynomial, unknowns[0])):
            result = result * known[unknowns[0]] + of(coefficient, unknowns[1:])
        return result

    return of(value.top, list(known)) / of(value.bottom, list(known))


def back_substituted(field: Field, steps: list[Pivot]) -> dict[int, Rational]:
    """Return the value of each pivot's unknown, by back-substitution from the last step."""
    values: dict[int, Rational] = {}
    for step in reversed(steps):
        rest, scale = (substituted(field.of(part), values) for part in (step.rest, step.scale))
        values[step.unknown] = -rest / scale
    return values


def conservation_laws(unknowns: list[int], *sides: list[Rational]) -> list[list[Exact]]:
    """Return a basis of the weighted sums of compartments that the rates leave constant.

    Each of `sides` lists every compartment's rate on one branch of the model's switches. The rates are
    sampled exactly at random states, with the parameters at their present values.
    """
    generator = random.Random(0)
    samples = []
    for rates in sides:
        if not rates:
            continue
        for _ in range(len(rates) + 2):
            values = list(rates[0].field.values)
            for unknown in unknowns:
                values[unknown] = flint.fmpq(generator.randrange(1, 10**6))
            samples.append([rate.at(values) for rate in rates])
    return list(null_space(samples)) if samples else []
