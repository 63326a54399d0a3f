"""The elasticities and critical values of all the parameters of a small model.

The elasticity to p is d log R0 / d log p. The critical value of p is the one at which R0 = 1.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from compartc.analysis.exact.field import Budget
from compartc.analysis.formulas import Derivation
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.sensitivity import R0Curves

_WORK_OF_THRESHOLDS = 8e6
_NUDGE = 1e-6


def critical_value_of(name: str) -> str:
    """Return what a warning calls that result."""
    return f"the critical value of `{name}`"


class R0Sensitivity(Derivation):
    """A derivation that also has R0's elasticities and critical values, each checked numerically."""

    def __init__(self, numerics: NumericModel) -> None:
        super().__init__(numerics)
        self._critical_values: dict[str, float | None] = {}
        # Descriptions of what the budget cut short, as an ordered set.
        self.cut_short: dict[str, None] = {}

    @cached_property
    def response(self) -> R0Curves:
        """Return R0 as a function of each parameter, through its formula if that always holds."""
        _ = self.r0_formula, self.r0
        return R0Curves(self.numerics, None if self.proviso else self.r0_formula[0])

    def elasticity(self, name: str) -> float:
        """Return the elasticity of R0 to a parameter. All the strata of an array rise by the same share."""
        return sum(map(self._checked_elasticity, self.numerics.held_as(name)))

    def _checked_elasticity(self, name: str) -> float:
        """Return the elasticity, or NaN if finite differences of the module's R0 contradict it."""
        elasticity = self.response.elasticity(name)
        numerics = self.numerics
        value = numerics.frozen.parameters[name]
        if not (self.r0 and value and numerics.rests_on(name) and math.isfinite(elasticity)):
            return elasticity
        slopes: list[float] = []
        for change in (_NUDGE, -_NUDGE):
            moved = numerics.with_parameter(name, value * (1 + change))
            r0 = moved.r0_or_nan()
            # Where births balance deaths exactly, the least change leads to another disease-free state.
            if math.isfinite(r0) and np.abs(moved.dfe - numerics.dfe).max() <= 1e-3 * numerics.dfe.max():
                slopes.append((r0 / self.r0 - 1) / change)
            # At a corner, as where two strains are level, it lies between the slopes on the two sides.
            slack = 1e-3 * (1 + abs(elasticity))
            if slopes and min(slopes) - slack <= elasticity <= max(slopes) + slack:
                return elasticity
        if not slopes:
            return elasticity
        claim = f"it comes out as {elasticity:.6g}"
        evidence = f"a small change of `{name}` gives {slopes[0]:.4g}"
        self.checks.confirm(False, f"the elasticity to `{name}`", claim, evidence)
        return math.nan

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """Return the elasticity to each array as a whole, and then to each single parameter."""
        if not self.has_r0:
            return {}
        found = {name: self.elasticity(name) for name in self.graph.parameters}
        outline = self.numerics.runner.outline
        arrays = [name for name in outline.parameters if name not in found]
        totals = {name: round(sum(found[x] for x in outline.strata(name)), 9) + 0.0 for name in arrays}
        return totals | found

    def critical_value(self, name: str) -> float | None:
        """Return the parameter's value at which R0 = 1, or None if none is found or it is withheld."""
        if name not in self._critical_values:
            self._critical_values[name] = self.checked_critical_value(name)
        return self._critical_values[name]

    def checked_critical_value(self, name: str, strain: list[int] | None = None) -> float | None:
        """Return where R0, or that of a strain, is 1, if the infected neither grow nor decline there."""
        value = self.response.critical_value(name, strain)
        if value is None:
            return None
        moved = self.numerics.with_parameter(name, value)
        members = moved.infected[strain or moved.seeded]
        rate = np.linalg.eigvals(moved.jacobian(moved.dfe)[np.ix_(members, members)]).real.max()
        is_level = abs(rate) <= 1e-6 * np.abs(moved.generation[1].diagonal()).max()
        claim = f"R0 should be 1 at {value:.7g}"
        evidence = f"the growth rate there is {rate:.6g}"
        return value if self.checks.confirm(is_level, critical_value_of(name), claim, evidence) else None

    @cached_property
    def critical_values(self) -> dict[str, float | None]:
        return self._critical_values_through(set(self.graph.parameters))

    @cached_property
    def chief_critical_values(self) -> dict[str, float | None]:
        """Return at least the critical values of unstratified parameters and of those with ranges.

        That is enough for a page without strata, which still says whether any lies outside its range.
        """
        declared = self.numerics.runner.outline.parameters
        return self._critical_values_through(
            {name for name, item in self.graph.parameters.items() if name in declared or item.bounds}
        )

    def _critical_values_through(self, wanted: set[str]) -> dict[str, float | None]:
        """Return critical values up to the last one in `wanted`, as far as the budget allows.

        They are sought in order of the elasticity's size, with strata last.
        """
        if not self.has_r0:
            return {}
        declared, response = self.numerics.runner.outline.parameters, self.response
        found: dict[str, float | None] = {}
        strongest = sorted(
            self.graph.parameters,
            key=lambda name: (name not in declared, -abs(np.nan_to_num(self.elasticities[name]))),
        )
        budget = Budget(_WORK_OF_THRESHOLDS)
        for name in strongest:
            if wanted <= found.keys():
                break
            if budget.is_spent:
                self.cut_short[f"the critical values of {len(strongest) - len(found):,} parameters"] = None
                break
            found[name] = self.critical_value(name)
            budget.spend(response.work_for[name])
        return {name: found[name] for name in self.graph.parameters if name in found}

    def is_out_of_range(self, name: str, value: float | None) -> bool:
        """Return whether `value` lies outside the parameter's declared range. None does not."""
        low, high = self.graph.parameters[name].bounds or (-math.inf, math.inf)
        return value is not None and not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high)
