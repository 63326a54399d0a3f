"""The factors of a characteristic polynomial, each with the conditions for its roots to be stable."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.exact.characteristic import Block
from compartc.analysis.exact.factored import polynomial_in
from compartc.analysis.numeric import stability
from compartc.diagnostics.checks import Checks
from compartc.language import expressions as ex

EIGENVALUE = ex.Name("λ")


class Factor(NamedTuple):
    """λ^n + a1 λ^(n-1) + … + an: a factor of a characteristic polynomial."""

    coefficients: list[float]
    formulas: list[ex.Expr] | None
    # Empty for a root that only shifts a conserved total.
    conditions: list[stability.Condition]

    def polynomial(self, variable: ex.Expr = EIGENVALUE) -> ex.Expr:
        rounded = [ex.Minus((ex.exact(-a),)) if a < 0 else ex.exact(a) for a in self.coefficients]
        return polynomial_in(variable, [ex.ONE, *(self.formulas or rounded)])


def factors_of(spectrum: stability.Spectrum, blocks: list[Block], is_discrete: bool) -> list[Factor]:
    rest = float(is_discrete)
    found: list[tuple[Any, list[tuple[ex.Expr, float]] | None]] = []
    for members, derived in blocks:
        found += [(np.roots([1.0, *(a for _, a in f)]), f) for f in derived or ()]
        if not derived:
            found.append((np.linalg.eigvals(spectrum.matrix[np.ix_(members, members)]), None))
    # The values of the parameters may conserve a total that the formulas do not.
    reach = 1e-11 * np.abs(spectrum.matrix - rest * np.eye(len(spectrum.matrix))).max()
    factors, left = [], spectrum.neutral
    for roots, terms in found:
        formulas = [formula for formula, _ in terms] if terms else None
        roots = roots[np.argsort(np.abs(roots - rest))]
        neutral = min(int((np.abs(roots - rest) <= reach).sum()), left)
        factors += [Factor([-rest], formulas if len(roots) == 1 else None, [])] * neutral
        left -= neutral
        if neutral < len(roots):
            is_whole = terms and not neutral
            a = [x for _, x in terms] if terms and is_whole else np.poly(roots[neutral:]).real[1:].tolist()
            conditions = stability.conditions(a, roots[neutral:], is_discrete)
            factors.append(Factor(a, formulas if is_whole else None, conditions))
    return factors


def confirm_factors(checks: Checks, result: str, factors: list[Factor], spectrum: stability.Spectrum) -> bool:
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
