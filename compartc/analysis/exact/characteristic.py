"""The Jacobian at an equilibrium, and the factors of its characteristic polynomial."""

import contextlib
from typing import NamedTuple

from compartc.analysis.exact.elimination import coefficients_in
from compartc.analysis.exact.expander import Expander
from compartc.analysis.exact.linear_algebra import FormulaMatrix, RationalMatrix
from compartc.analysis.exact.rational_functions import (
    FunctionField,
    NoFormula,
    Polynomial,
    RationalFunction,
    depends_on,
    with_factors_as_generators,
)
from compartc.analysis.matrices import irreducible_blocks
from compartc.language import expressions as ex

_LARGEST_BLOCK = 6
_LARGEST_MATRIX = 24
_VARIABLE = ex.Name("`")  # of the characteristic polynomial; no name in a spec holds a backtick


class JacobianBlock(NamedTuple):
    """An irreducible diagonal block of the Jacobian, and the factors of its characteristic polynomial.

    `members` are indices of active compartments. Each factor lists its coefficients after the leading 1, as
    (formula, value). `factors` is None if they have no formula within the budget.
    """

    members: list[int]
    factors: list[list[tuple[ex.Expr, float]]] | None


def linearisation(expander: Expander) -> tuple[FormulaMatrix, list[JacobianBlock]]:
    """Return the Jacobian at the state that `expander` is bound to, and its diagonal blocks.

    For a discrete model it is the Jacobian of one step.
    """
    field, active, clock = expander.field, expander.frozen.infection.active, expander.graph.clock
    if len(active) > _LARGEST_MATRIX:
        raise NoFormula
    for name in active:
        expander.bind(name, expander(ex.Name(name)), varies=True)
    matrix = [[rate.partials.get(name, field.zero) for name in active] for rate in expander.rates(active)]
    if clock.discrete:
        step = field.number(clock.step)
        matrix = [
            [field.number(float(i == j)) + step * x for j, x in enumerate(row)]
            for i, row in enumerate(matrix)
        ]
    formulas = [list(map(field.formula, row)) for row in matrix]
    blocks = []
    for members in irreducible_blocks([[bool(entry) for entry in row] for row in matrix]):
        blocks.append(JacobianBlock(members, None))
        with contextlib.suppress(NoFormula):
            blocks[-1] = JacobianBlock(
                members, _factors(field, [[matrix[i][j] for j in members] for i in members])
            )
    return formulas, blocks


def _factors(field: FunctionField, block: RationalMatrix) -> list[list[tuple[ex.Expr, float]]]:
    """Return the monic factors of a block's characteristic polynomial, as `JacobianBlock` lists them."""
    size = len(block)
    if size > _LARGEST_BLOCK:
        raise NoFormula
    if size > 1:
        with contextlib.suppress(NoFormula):
            variable = field.index_of(_VARIABLE)
            polynomial = field.one
            for coefficient in _characteristic_coefficients(field, block):  # Horner's rule
                polynomial = polynomial * field.generator(_VARIABLE) + coefficient
            factors = []
            for factor, multiplicity in polynomial.numerator.factor()[1]:
                if depends_on(factor, [variable]):
                    factors += [factor] * multiplicity
            if len(factors) > 1:
                return [_monic_coefficients(field, factor, variable) for factor in factors]
    # One factor reads best with its sums left as they are.
    unexpanded, entries = with_factors_as_generators(field, [entry for row in block for entry in row])
    rows = [entries[i : i + size] for i in range(0, len(entries), size)]
    return [[(unexpanded.formula(c), float(c)) for c in _characteristic_coefficients(unexpanded, rows)]]


def _monic_coefficients(
    field: FunctionField, factor: Polynomial, variable: int
) -> list[tuple[ex.Expr, float]]:
    """Return the formula and the value of each coefficient after the leading one, divided by that."""
    leading, *others = (field.from_polynomial(part) for part in reversed(coefficients_in(factor, variable)))
    return [(field.formula(c / leading), float(c / leading)) for c in others]


def _characteristic_coefficients(field: FunctionField, matrix: RationalMatrix) -> list[RationalFunction]:
    """Return the coefficients of det(x - matrix) after the leading 1, by Faddeev–LeVerrier."""
    size = range(len(matrix))
    power = matrix
    coefficients = []
    for k in size:
        coefficients.append(sum((power[i][i] for i in size), field.zero) / field.number(-k - 1.0))
        if len(coefficients) < len(matrix):
            shifted = [
                [x + coefficients[-1] if i == j else x for j, x in enumerate(row)]
                for i, row in enumerate(power)
            ]
            power = [
                [sum((row[m] * shifted[m][j] for m in size if row[m]), field.zero) for j in size]
                for row in matrix
            ]
    return coefficients
