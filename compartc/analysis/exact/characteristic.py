"""The Jacobian at an equilibrium, and the factors of its characteristic polynomial."""

import contextlib
from typing import NamedTuple

from compartc.analysis.exact.elimination import coefficients
from compartc.analysis.exact.expand import Expander
from compartc.analysis.exact.field import Field, NoFormula, Rational, reads, with_sums_named
from compartc.analysis.exact.linear_algebra import FormulaMatrix, RationalMatrix
from compartc.analysis.matrices import coupled
from compartc.language import expressions as ex

_LARGEST_BLOCK = 6
_LARGEST_MATRIX = 24


class JacobianBlock(NamedTuple):
    """An irreducible diagonal block of the Jacobian, and the factors of its characteristic polynomial.

    `members` are indices of active compartments. Each factor lists its coefficients after the leading 1, as
    (formula, value). `factors` is None if they have no formula within the budget.
    """

    members: list[int]
    factors: list[list[tuple[ex.Expr, float]]] | None


def linearisation(expand: Expander) -> tuple[FormulaMatrix, list[JacobianBlock]]:
    """Return the Jacobian at the state that `expand` is bound to, and its diagonal blocks.

    For a discrete model it is the Jacobian of one step.
    """
    field, active, clock = expand.field, expand.frozen.infection.active, expand.graph.clock
    if len(active) > _LARGEST_MATRIX:
        raise NoFormula
    for name in active:
        expand.bind(name, expand(ex.Name(name)), varies=True)
    matrix = [[rate.slopes.get(name, field.zero) for name in active] for rate in expand.rates(active)]
    if clock.discrete:
        step = field.number(clock.step)
        matrix = [
            [field.number(float(i == j)) + step * x for j, x in enumerate(row)]
            for i, row in enumerate(matrix)
        ]
    formulas = [list(map(field.formula, row)) for row in matrix]
    blocks = []
    for members in coupled([[bool(entry) for entry in row] for row in matrix]):
        blocks.append(JacobianBlock(members, None))
        with contextlib.suppress(NoFormula):
            blocks[-1] = JacobianBlock(
                members, _factors(field, [[matrix[i][j] for j in members] for i in members])
            )
    return formulas, blocks


def _factors(field: Field, block: RationalMatrix) -> list[list[tuple[ex.Expr, float]]]:
    """Return the monic factors of a block's characteristic polynomial, as `JacobianBlock` lists them."""
    count = len(block)
    if count > _LARGEST_BLOCK:
        raise NoFormula
    if count > 1:
        with contextlib.suppress(NoFormula):
            variable, whole = field.position(ex.Name("`")), field.one
            for coefficient in _characteristic(field, block):
                whole = whole * field.generator(ex.Name("`")) + coefficient
            factors = [f for f, power in whole.top.factor()[1] if reads(f, [variable]) for _ in range(power)]
            if len(factors) > 1:
                parts = ([field.of(part) for part in reversed(coefficients(f, variable))] for f in factors)
                return [
                    [(field.formula(c / first), float(c / first)) for c in rest] for first, *rest in parts
                ]
    # One factor reads best with its sums left as they are.
    named, entries = with_sums_named(field, [entry for row in block for entry in row])
    rows = [entries[i : i + count] for i in range(0, len(entries), count)]
    return [[(named.formula(c), float(c)) for c in _characteristic(named, rows)]]


def _characteristic(field: Field, matrix: RationalMatrix) -> list[Rational]:
    """Return the coefficients of det(x - matrix) after the leading 1, by Faddeev–LeVerrier."""
    size = range(len(matrix))
    power = matrix
    scales = []
    for k in size:
        scales.append(sum((power[i][i] for i in size), field.zero) / field.number(-k - 1.0))
        if len(scales) < len(matrix):
            shifted = [
                [x + scales[-1] if i == j else x for j, x in enumerate(row)] for i, row in enumerate(power)
            ]
            power = [
                [sum((row[m] * shifted[m][j] for m in size if row[m]), field.zero) for j in size]
                for row in matrix
            ]
    return scales
