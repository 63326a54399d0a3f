"""The factors of a characteristic polynomial, each with the conditions for its roots to be stable.

In continuous time these are the conditions of Routh and Hurwitz (Gantmacher 1959, The Theory of Matrices,
chapter 15). In discrete time they are those of Jury (1964).
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np
from numpy.typing import NDArray

from compartc.analysis.exact.characteristic import JacobianBlock
from compartc.analysis.exact.factored import polynomial_in
from compartc.analysis.numeric.stability import Spectrum
from compartc.diagnostics.checks import Checks
from compartc.language import expressions as ex

EIGENVALUE = ex.Name("λ")
_LARGEST_HURWITZ = 12


class StabilityCondition(NamedTuple):
    """A condition on the coefficients of λ^n + a1 λ^(n-1) + … + an, and whether it holds."""

    text: str
    holds: bool


class CharacteristicFactor(NamedTuple):
    """A factor λ^n + a1 λ^(n-1) + … + an of a characteristic polynomial.

    `coefficients` holds a1 to an as numbers, and `formulas` holds them as formulas, if there are any.
    """

    coefficients: list[float]
    formulas: list[ex.Expr] | None
    # Empty for a root that only shifts a conserved total.
    conditions: list[StabilityCondition]

    def polynomial(self, variable: ex.Expr = EIGENVALUE) -> ex.Expr:
        """Return the factor as an expression, with numbers as coefficients if it has no formulas."""
        rounded = [ex.Minus((ex.exact(-a),)) if a < 0 else ex.exact(a) for a in self.coefficients]
        return polynomial_in(variable, [ex.ONE, *(self.formulas or rounded)])


def characteristic_factors_of(
    spectrum: Spectrum, blocks: list[JacobianBlock], is_discrete: bool
) -> list[CharacteristicFactor]:
    """Return the factors of the Jacobian's characteristic polynomial, block by block.

    Each neutral root, which comes from a conserved total, is a factor of its own. It is 0, or 1 in discrete
    time.
    """
    neutral_root = float(is_discrete)
    candidates: list[tuple[Any, list[tuple[ex.Expr, float]] | None]] = []
    for members, derived in blocks:
        candidates += [(np.roots([1.0, *(a for _, a in f)]), f) for f in derived or ()]
        if not derived:
            candidates.append((np.linalg.eigvals(spectrum.matrix[np.ix_(members, members)]), None))
    # The values of the parameters may conserve a total that the formulas do not.
    tolerance = 1e-11 * np.abs(spectrum.matrix - neutral_root * np.eye(len(spectrum.matrix))).max()
    factors = []
    n_neutral_left = spectrum.n_neutral
    for roots, terms in candidates:
        formulas = [formula for formula, _ in terms] if terms else None
        roots = roots[np.argsort(np.abs(roots - neutral_root))]
        n_neutral = min(int((np.abs(roots - neutral_root) <= tolerance).sum()), n_neutral_left)
        neutral_factor = CharacteristicFactor([-neutral_root], formulas if len(roots) == 1 else None, [])
        factors += [neutral_factor] * n_neutral
        n_neutral_left -= n_neutral
        if n_neutral < len(roots):
            if terms and not n_neutral:
                coefficients = [value for _, value in terms]
            else:
                coefficients = np.poly(roots[n_neutral:]).real[1:].tolist()
                formulas = None
            conditions = stability_conditions(coefficients, roots[n_neutral:], is_discrete)
            factors.append(CharacteristicFactor(coefficients, formulas, conditions))
    return factors


def confirm_factors(
    checks: Checks, result: str, factors: list[CharacteristicFactor], spectrum: Spectrum
) -> bool:
    """Return whether the conditions of Routh and Hurwitz, or of Jury, give the eigenvalues' verdict."""
    rates = spectrum.growth_rates
    finite = np.abs(rates[np.isfinite(rates)])
    if not len(finite) or abs(rates.max()) <= 1e-9 * finite.max():  # rounding decides both
        return True
    failed = [text for factor in factors for text, holds in factor.conditions if not holds]
    evidence = f"the leading growth rate is {rates.max():.6g}"
    if rates.max() < 0:
        return checks.confirm(not failed, result, f"its condition `{next(iter(failed), '')}` fails", evidence)
    has_all = all(factor.conditions or len(factor.coefficients) == 1 for factor in factors)
    return checks.confirm(
        bool(failed) or not has_all, result, "all its conditions for stability hold", evidence
    )


def stability_conditions(
    coefficients: list[float], roots: NDArray[np.complex128], is_discrete: bool
) -> list[StabilityCondition]:
    """Return the conditions of Routh and Hurwitz, or of Jury, for all the roots to be stable.

    There are none in continuous time for a degree above `_LARGEST_HURWITZ`.
    """
    a = [1.0, *coefficients]
    degree = len(coefficients)
    if is_discrete:
        if degree > 2:  # those of a short step crowd near 1, where the coefficients would lose them
            return [StabilityCondition("all roots lie inside the unit circle", bool(np.abs(roots).max() < 1))]
        conditions = [StabilityCondition(f"|a{degree}| < 1", abs(a[-1]) < 1)]
        if degree == 2:
            conditions.append(StabilityCondition("|a1| < 1 + a2", abs(a[1]) < 1 + a[2]))
        return conditions
    if degree > _LARGEST_HURWITZ:
        return []
    conditions = [StabilityCondition(f"a{k} > 0", a[k] > 0) for k in range(1, degree + 1)]
    if degree == 3:
        return [*conditions, StabilityCondition("a1 * a2 > a3", a[1] * a[2] > a[3])]
    if degree == 4:
        return [
            *conditions,
            StabilityCondition("a1 * a2 * a3 > a3^2 + a1^2 * a4", _is_hurwitz_minor_positive(a, 3)),
        ]
    # With positive coefficients, every other determinant is enough (Liénard and Chipart).
    return conditions + [
        StabilityCondition(f"Hurwitz determinant {k} > 0", _is_hurwitz_minor_positive(a, k))
        for k in range(degree - 1, 1, -2)
    ]


def _is_hurwitz_minor_positive(a: list[float], order: int) -> bool:
    """Return whether the Hurwitz determinant of this order is positive, in exact arithmetic."""
    exact = [flint.fmpq(*Fraction(value).as_integer_ratio()) for value in a]
    indices = [[2 * j + 1 - i for j in range(order)] for i in range(order)]
    return bool(
        flint.fmpq_mat([[exact[k] if 0 <= k < len(a) else 0 for k in row] for row in indices]).det() > 0
    )
