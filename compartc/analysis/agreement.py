"""Checks a formula, evaluated at the spec's values, against the number that is printed beside it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from compartc.diagnostics.checks import Checks
from compartc.language import expressions as ex
from compartc.simulate.trajectory import Vector


def confirm_formula(
    checks: Checks, subject: str, value: float, number: float, rtol: float = 1e-7, atol: float = 0.0
) -> bool:
    """Return whether the formula of `subject`, whose value is given, may be shown beside `number`.

    A formula without a value here, such as 0 / 0 where a rate is 0, contradicts nothing. It is not shown.
    """
    if not math.isfinite(value):
        return False
    agree = math.isclose(value, number, rel_tol=rtol, abs_tol=atol)
    return checks.confirm(
        agree, f"the formula of {subject}", f"it gives {value:.7g}", f"the equations give {number:.7g}"
    )


def confirm_matrix(
    checks: Checks,
    subject: str,
    formulas: Sequence[Sequence[ex.Expr]],
    value_of: Callable[[ex.Expr], float],
    numbers: Vector,
    atol: Vector | float,
) -> bool:
    """Return whether each formula of a matrix agrees with its entry in `numbers`.

    `atol` allows for rounding. It is one number, or one for each entry.
    """
    tolerances = np.broadcast_to(atol, numbers.shape)
    return all(
        confirm_formula(
            checks,
            subject,
            0.0 if entry == ex.ZERO else value_of(entry),
            numbers[i, j],
            1e-6,
            tolerances[i, j],
        )
        for i, row in enumerate(formulas)
        for j, entry in enumerate(row)
        if entry != ex.ZERO or numbers[i, j]
    )
