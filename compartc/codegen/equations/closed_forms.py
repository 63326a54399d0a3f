"""What the analysis hands to the short module: the formulas of the disease-free state and of R0."""

import math
from typing import NamedTuple

from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex

# Where R0 has no closed form, it is a call of this on the entries of a square matrix, row by row.
SPECTRAL_RADIUS = "`spectral_radius"


def matrix_of(r0: ex.Expr) -> list[tuple[ex.Expr, ...]]:
    """Return the rows of the matrix whose spectral radius is R0, or none if R0 is a plain formula."""
    if not (isinstance(r0, ex.Call) and r0.function == SPECTRAL_RADIUS):
        return []
    size = math.isqrt(len(r0.operands))
    return [r0.operands[k : k + size] for k in range(0, size**2, size)]


class Caveat(NamedTuple):
    """A warning about R0, and the condition on the parameters under which it is given. None is always."""

    warning: Diagnostic
    condition: ex.Expr | None = None


class ClosedForms(NamedTuple):
    """Formulas in the parameters, in which a stratum is named as in `pop[child]`.

    Attributes:
        dfe: The disease-free value of each stratum of each compartment. It is empty if there are no formulas.
        r0: The formula of R0, or None.
        reason: Why either of them is missing.
        non_negative: The parameters that must not be negative, in any stratum, for the formulas to hold.
        conditions: What else must be true of the parameters.
        caveats: The warnings that qualify them.
    """

    dfe: dict[str, ex.Expr]
    r0: ex.Expr | None
    reason: str = ""
    non_negative: tuple[str, ...] = ()
    conditions: tuple[ex.Expr, ...] = ()
    caveats: tuple[Caveat, ...] = ()

    @property
    def functions(self) -> list[str]:
        """Return the names of the functions that these formulas give the module."""
        return [name for name, formula in (("dfe", self.dfe), ("r0", self.r0)) if formula]
