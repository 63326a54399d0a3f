"""Solving polynomial equations by eliminating, in turn, unknowns in which some equation is linear.

An equation is a polynomial that is to be 0, and an unknown is the index of a generator.
"""

import random
from collections.abc import Mapping
from typing import NamedTuple

import flint

from compartc.analysis.exact.linear_algebra import null_space
from compartc.analysis.exact.rational_functions import (
    ExactNumber,
    FunctionField,
    NoFormula,
    Polynomial,
    RationalFunction,
    depends_on,
)


class Pivot(NamedTuple):
    """An equation that is linear in an unknown x: `coefficient * x + remainder = 0`."""

    equation: Polynomial
    unknown: int
    coefficient: Polynomial
    remainder: Polynomial


class Elimination(NamedTuple):
    """The value of each eliminated unknown.

    If one unknown could not be eliminated, it is `root`, and solves `polynomial` = 0. The values then depend
    on it and on each other.
    """

    values: dict[int, RationalFunction]
    root: int | None
    polynomial: Polynomial | None
    # Whether some equation had other solutions too.
    has_other_solutions: bool


def coefficients_in(polynomial: Polynomial, unknown: int) -> list[Polynomial]:
    """Return the coefficient of each power of the unknown, from the 0th."""
    by_power: list[dict[tuple[int, ...], ExactNumber]] = [
        {} for _ in range(max(polynomial.degrees()[unknown], 0) + 1)
    ]
    for powers, coefficient in polynomial.terms():
        by_power[powers[unknown]][(*powers[:unknown], 0, *powers[unknown + 1 :])] = coefficient
    return [polynomial.context().from_dict(terms) for terms in by_power]


def pivots(equations: list[Polynomial], unknowns: list[int], last: list[int]) -> list[Pivot]:
    """Return the possible pivots, the simplest first. Unknowns in `last` are eliminated last."""
    candidates = []
    for equation in equations:
        degrees = equation.degrees()
        for unknown in unknowns:
            if degrees[unknown] == 1:
                coefficient = equation.derivative(unknown)
                candidates.append(
                    Pivot(
                        equation,
                        unknown,
                        coefficient,
                        equation - coefficient * equation.context().gen(unknown),
                    )
                )

    def cost(pivot: Pivot) -> tuple[bool, int, bool, int]:
        """Prefer a constant coefficient, then an equation in one unknown, then a short equation."""
        has_others = sum(pivot.equation.degrees()[unknown] > 0 for unknown in unknowns) > 1
        return (
            has_others and pivot.unknown in last,
            depends_on(pivot.coefficient, unknowns),
            has_others,
            len(pivot.equation),
        )

    return sorted(candidates, key=cost)


def eliminate(field: FunctionField, polynomial: Polynomial, pivot: Pivot) -> Polynomial:
    """Put x = -remainder / coefficient for the pivot's unknown in a polynomial, and return the numerator.

    This is Horner's rule, with the common denominator kept apart.
    """
    if polynomial.degrees()[pivot.unknown] < 1:
        return polynomial
    times = field.budget.times
    *lower_coefficients, numerator = coefficients_in(polynomial, pivot.unknown)
    denominator = field.one.numerator
    for coefficient in reversed(lower_coefficients):
        denominator = times(denominator, pivot.coefficient)
        numerator = times(coefficient, denominator) - times(numerator, pivot.remainder)
    return numerator


def factors(field: FunctionField, polynomial: Polynomial) -> list[Polynomial]:
    """Return the distinct irreducible factors of a polynomial."""
    field.budget.check(polynomial, 40)
    return [factor for factor, _ in polynomial.factor()[1]]


def solve_by_elimination(
    field: FunctionField, equations: list[Polynomial], unknowns: list[int], last: list[int]
) -> Elimination:
    """Return formulas for the one solution whose numbers the field's values hold.

    Of each equation's factors, the one that vanishes at those values is kept. Unknowns in `last` are
    eliminated last.
    """
    unknowns = list(unknowns)
    steps: list[Pivot] = []
    has_other_solutions = False
    while unknowns:
        chosen = []
        for equation in filter(None, equations):
            options = factors(field, equation)
            vanishing = [factor for factor in options if field.vanishes(factor)]
            if not vanishing:
                raise NoFormula
            has_other_solutions |= any(
                _can_vanish(factor, unknowns) for factor in options if factor not in vanishing
            )
            # Where only parameters vanish, as in v * S with v = 0, the equation says nothing.
            informative = [factor for factor in vanishing if depends_on(factor, unknowns)]
            if informative:
                chosen.append(min(informative, key=len))
        usable = (pivot for pivot in pivots(chosen, unknowns, last) if not field.vanishes(pivot.coefficient))
        pivot = next(usable, None)
        if pivot is None:
            if len(unknowns) > 1 or not chosen:
                raise NoFormula
            in_turn = {
                step.unknown: -field.from_polynomial(step.remainder) / field.from_polynomial(step.coefficient)
                for step in reversed(steps)
            }
            return Elimination(in_turn, unknowns[0], min(chosen, key=len), has_other_solutions)
        equations = [eliminate(field, equation, pivot) for equation in chosen]
        unknowns.remove(pivot.unknown)
        steps.append(pivot)
    return Elimination(back_substituted(field, steps), None, None, has_other_solutions)


def _can_vanish(factor: Polynomial, unknowns: list[int]) -> bool:
    """Return whether non-negative unknowns may make a factor 0: it is one term, or has mixed signs."""
    return depends_on(factor, unknowns) and (
        len(factor) == 1 or len({coefficient > 0 for coefficient in factor.coeffs()}) > 1
    )


def substituted(value: RationalFunction, known: Mapping[int, RationalFunction]) -> RationalFunction:
    """Return a rational function with the `known` values in place of those generators."""
    field = value.field

    def in_polynomial(polynomial: Polynomial, unknowns: list[int]) -> RationalFunction:
        """Substitute in a polynomial, by Horner's rule in one unknown after another."""
        unknowns = [unknown for unknown in unknowns if depends_on(polynomial, [unknown])]
        if not unknowns:
            return field.from_polynomial(polynomial)
        result = field.zero
        for coefficient in reversed(coefficients_in(polynomial, unknowns[0])):
            result = result * known[unknowns[0]] + in_polynomial(coefficient, unknowns[1:])
        return result

    return in_polynomial(value.numerator, list(known)) / in_polynomial(value.denominator, list(known))


def back_substituted(field: FunctionField, steps: list[Pivot]) -> dict[int, RationalFunction]:
    """Return the value of each pivot's unknown, by back-substitution from the last step."""
    values: dict[int, RationalFunction] = {}
    for step in reversed(steps):
        remainder, coefficient = (
            substituted(field.from_polynomial(part), values) for part in (step.remainder, step.coefficient)
        )
        values[step.unknown] = -remainder / coefficient
    return values


def conservation_laws(unknowns: list[int], *sides: list[RationalFunction]) -> list[list[ExactNumber]]:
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
