"""Solving polynomial equations by elimination: the steps, and the way to one known solution."""

import random
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import flint

from compartc.analysis.exact.field import Exact, Field, NoFormula, Polynomial, Rational, reads


class Pivot(NamedTuple):
    """An equation `scale * x + rest = 0`."""

    equation: Polynomial
    unknown: int
    scale: Polynomial
    rest: Polynomial


class Solution(NamedTuple):
    """If an unknown is left as a root of `polynomial`, the formulas of the rest use it and each other."""

    values: dict[int, Rational]
    root: int | None
    polynomial: Polynomial | None
    # Whether some equation had other solutions too.
    had_choice: bool


def coefficients(polynomial: Polynomial, unknown: int) -> list[Polynomial]:
    """Those of each power of the unknown, from the 0th."""
    by_power: list[dict[tuple[int, ...], Exact]] = [
        {} for _ in range(max(polynomial.degrees()[unknown], 0) + 1)
    ]
    for powers, scale in polynomial.terms():
        by_power[powers[unknown]][(*powers[:unknown], 0, *powers[unknown + 1 :])] = scale
    return [polynomial.context().from_dict(terms) for terms in by_power]


def pivots(equations: list[Polynomial], unknowns: list[int], last: list[int]) -> list[Pivot]:
    """The ways to solve for an unknown outright, the simplest first. Those in `last` are kept longest."""
    found = []
    for equation in equations:
        degrees = equation.degrees()
        for unknown in unknowns:
            if degrees[unknown] == 1:
                scale = equation.derivative(unknown)
                found.append(
                    Pivot(equation, unknown, scale, equation - scale * equation.context().gen(unknown))
                )

    def cost(pivot: Pivot) -> tuple[bool, int, bool, int]:
        others = sum(pivot.equation.degrees()[unknown] > 0 for unknown in unknowns) > 1
        return others and pivot.unknown in last, reads(pivot.scale, unknowns), others, len(pivot.equation)

    return sorted(found, key=cost)


def eliminate(field: Field, polynomial: Polynomial, pivot: Pivot) -> Polynomial:
    """The numerator of the polynomial, with the pivot's unknown replaced."""
    if polynomial.degrees()[pivot.unknown] < 1:
        return polynomial
    times, (*lower, result) = field.budget.times, coefficients(polynomial, pivot.unknown)
    scale = field.one.top
    for coefficient in reversed(lower):
        scale = times(scale, pivot.scale)
        result = times(coefficient, scale) - times(result, pivot.rest)
    return result


def factors(field: Field, polynomial: Polynomial) -> list[Polynomial]:
    field.budget.check(polynomial, 40)
    return [factor for factor, _ in polynomial.factor()[1]]


def follow(field: Field, equations: list[Polynomial], unknowns: list[int], last: list[int]) -> Solution:
    """Formulas for the solution that the field's values hold. They choose among each equation's factors."""
    unknowns, steps, had_choice = list(unknowns), list[Pivot](), False
    while unknowns:
        chosen = []
        for equation in filter(None, equations):
            options = factors(field, equation)
            vanishing = [factor for factor in options if field.vanishes(factor)]
            if not vanishing:
                raise NoFormula
            had_choice |= any(_can_vanish(factor, unknowns) for factor in options if factor not in vanishing)
            # Where only parameters vanish, as in v * S with v = 0, the equation says nothing.
            chosen += sorted((factor for factor in vanishing if reads(factor, unknowns)), key=len)[:1]
        usable = (pivot for pivot in pivots(chosen, unknowns, last) if not field.vanishes(pivot.scale))
        if (pivot := next(usable, None)) is None:
            if len(unknowns) > 1 or not chosen:
                raise NoFormula
            in_turn = {step.unknown: -field.of(step.rest) / field.of(step.scale) for step in reversed(steps)}
            return Solution(in_turn, unknowns[0], min(chosen, key=len), had_choice)
        equations = [eliminate(field, equation, pivot) for equation in chosen]
        unknowns.remove(pivot.unknown)
        steps.append(pivot)
    return Solution(back_substituted(field, steps), None, None, had_choice)


def _can_vanish(factor: Polynomial, unknowns: list[int]) -> bool:
    return reads(factor, unknowns) and (len(factor) == 1 or len({scale > 0 for scale in factor.coeffs()}) > 1)


def substituted(value: Rational, known: Mapping[int, Rational]) -> Rational:
    """With these values in place of some generators."""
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
    values: dict[int, Rational] = {}
    for step in reversed(steps):
        rest, scale = (substituted(field.of(part), values) for part in (step.rest, step.scale))
        values[step.unknown] = -rest / scale
    return values


def conservation_laws(unknowns: list[int], *sides: list[Rational]) -> list[list[Exact]]:
    """The weights of each sum of compartments that none of these rates changes, at their parameters."""
    generator, samples = random.Random(0), []
    for rates in sides:
        for _ in range(len(rates) + 2 if rates else 0):
            values = list(rates[0].field.values)
            for unknown in unknowns:
                values[unknown] = flint.fmpq(generator.randrange(1, 10**6))
            samples.append([rate.at(values) for rate in rates])
    return list(null_space(samples)) if samples else []


def null_space(rows: list[list[Exact]]) -> Iterator[list[Exact]]:
    reduced, rank = flint.fmpq_mat(rows).rref()
    rows = reduced.tolist()[:rank]
    leading = [next(j for j, entry in enumerate(row) if entry) for row in rows]
    for free in range(reduced.ncols()):
        if free not in leading:
            vector = {j: -row[free] for j, row in zip(leading, rows, strict=True)} | {free: flint.fmpq(1)}
            yield [vector.get(j, flint.fmpq(0)) for j in range(reduced.ncols())]
