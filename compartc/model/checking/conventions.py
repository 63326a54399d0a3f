"""Warns of a distribution that seems to be written as Stan, R, BUGS or NumPy would read it."""

import math
from collections.abc import Sequence

from compartc.diagnostics import Findings
from compartc.language import expressions as ex
from compartc.model.distributions import PRIOR_FAMILIES, Distribution, LogNormal


def warn_of_foreign_form(findings: Findings, family: str, arguments: Sequence[ex.Expr]) -> bool:
    """Warn where the way in which an argument is written shows another convention. Return whether it does."""
    if family == "lognormal" and (logarithm := _logarithm_in(arguments[0])):
        median = findings.source.excerpt(logarithm.operands[0].span)
        hint = f"for a median of `{median}`, write `lognormal({median}, …)`"
        findings.add("W210", arguments[0].span, LogNormal.convention, hint)
        return True
    if family in ("normal", "lognormal", "roundednormal") and (sd := _squared_in(arguments[1])):
        message = f"the second argument of `{family}` is a standard deviation, and no variance or precision"
        hint = f"for one of {findings.source.excerpt(sd.span)}, write just that"
        findings.add("W210", arguments[1].span, message, hint)
        return True
    return False


def _logarithm_in(expr: ex.Expr) -> ex.Call | None:
    """Return the logarithm in `log(m)` or `log(m) - s^2 / 2`. A rate such as `log(2) / 5` is none."""
    first = expr.operands[0] if isinstance(expr, ex.Sum) else expr
    return first if isinstance(first, ex.Call) and first.function == "log" and first.operands else None


def _squared_in(expr: ex.Expr) -> ex.Expr | None:
    """Return `s` in `s^2` or `1 / s^2`. A power of ten only writes a number."""
    if isinstance(expr, ex.Product) and expr.numerators == [ex.ONE] and len(expr.denominators) == 1:
        expr = expr.denominators[0]
    if isinstance(expr, ex.Power) and expr.operands[1] == ex.exact(2) and expr.operands[0] != ex.exact(10):
        return expr.operands[0]
    return None


def _is_rounded_logarithm(number: float, value: float) -> bool:
    """Return whether a positive number is the logarithm of the value, to one decimal and within a tenth."""
    return value > 1 and abs(number - math.log(value)) <= min(0.05, 0.1 * number)


def foreign_reading(prior: Distribution, value: float) -> tuple[str, str] | None:
    """Return a message and a hint if another convention centres the prior on this value, unlike ours."""
    family = PRIOR_FAMILIES[prior.family]
    first, last = prior.arguments[0], prior.arguments[-1]
    if prior.family == "lognormal" and _is_rounded_logarithm(first, value):
        meant = Distribution(prior.family, (value, last))
        hint = f"{first:g} is the logarithm of the spec's value, {value:g}: did you mean `{meant}`?"
        return family.convention, hint
    if not family.convention or 1e-3 < prior.cdf(value) < 1 - 1e-3:
        return None
    for arguments in family.other_readings(*prior.arguments):
        other = Distribution(prior.family, arguments)
        if 0.1 < other.cdf(value) < 0.9:
            hint = f"this prior all but rules out the spec's value, {value:g}: did you mean `{other}`?"
            return family.convention, hint
    return None
