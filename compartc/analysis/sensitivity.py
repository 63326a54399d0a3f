"""The elasticities of R0 and the critical values of the parameters, each checked by another route.

The elasticity to p is d log R0 / d log p, the normalised forward sensitivity index of Chitnis, Hyman and
Cushing (2008). The critical value of p is the one at which R0 = 1.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.formulas import Derivation
from compartc.analysis.numeric.r0_curves import R0Curves

_WORK_OF_THRESHOLDS = 8e6
_RELATIVE_STEP = 1e-6
# A large model gets the elasticities of this many parameters, divided by its size; but at least of a few.
_WORK_OF_ELASTICITIES, _FEWEST_ELASTICITIES = 200_000, 12


def critical_value_label(name: str) -> str:
    """Return what a warning calls a parameter's critical value."""
    return f"the critical value of `{name}`"


class R0Sensitivity:
    """How R0 responds to each parameter.

    For a large model, the elasticities are central differences of second order, and no critical values are
    listed.
    """

    def __init__(self, formulas: Derivation, cut_short: dict[str, None], is_large: bool) -> None:
        """Keep the model. What the budget leaves out is described in `cut_short`, an ordered set."""
        self.numerics = formulas.numerics
        self.graph = formulas.graph
        self._formulas = formulas
        self._cut_short = cut_short
        self._is_large = is_large
        self._critical_values: dict[str, float | None] = {}

    @cached_property
    def _curves(self) -> R0Curves:
        """Return R0 as a function of each parameter, through its formula if that always holds."""
        _ = self.numerics.checked_r0  # once there are numbers, the formula is checked against them
        formula = self._formulas.r0_formula
        return R0Curves(self.numerics, None if self._formulas.proviso else formula)

    def elasticity(self, name: str) -> float:
        """Return the elasticity of R0 to a parameter. All the strata of an array rise by the same share."""
        if self._is_large:
            return self._curves.elasticity(name, is_rough=True)
        return sum(map(self._checked_elasticity, self.numerics.names_of(name)))

    def _checked_elasticity(self, name: str) -> float:
        """Return the elasticity, or NaN if finite differences of the module's R0 contradict it."""
        elasticity = self._curves.elasticity(name)
        numerics = self.numerics
        value = numerics.frozen.parameters[name]
        if not (numerics.r0 and value and numerics.depends_on(name) and math.isfinite(elasticity)):
            return elasticity
        slopes: list[float] = []
        for change in (_RELATIVE_STEP, -_RELATIVE_STEP):
            moved = numerics.with_parameter(name, value * (1 + change))
            r0 = moved.r0_or_nan()
            # Where births balance deaths exactly, the least change leads to another disease-free state.
            if math.isfinite(r0) and np.abs(moved.dfe - numerics.dfe).max() <= 1e-3 * numerics.dfe.max():
                slopes.append((r0 / numerics.r0 - 1) / change)
            # At a corner, as where two strains are level, it lies between the slopes on the two sides.
            slack = 1e-3 * (1 + abs(elasticity))
            if slopes and min(slopes) - slack <= elasticity <= max(slopes) + slack:
                return elasticity
        if not slopes:
            return elasticity
        claim = f"it comes out as {elasticity:.6g}"
        evidence = f"a small change of `{name}` gives {slopes[0]:.4g}"
        self.numerics.checks.confirm(False, f"the elasticity to `{name}`", claim, evidence)
        return math.nan

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """Return the elasticity to each array as a whole, and then to each single parameter."""
        if not self.numerics.is_r0_confirmed:
            return {}
        names = list(self.graph.parameters)
        if self._is_large:
            most = max(_WORK_OF_ELASTICITIES // (len(self.numerics.names) + len(names)), _FEWEST_ELASTICITIES)
            if len(names) > most:
                omitted = f"the elasticities of {len(names) - most:,} parameters, from `{names[most]}` on"
                self._cut_short[omitted] = None
            return {name: self.elasticity(name) for name in names[:most]}
        elasticities = {name: self.elasticity(name) for name in names}
        outline = self.numerics.runner.outline
        arrays = [name for name in outline.parameters if name not in elasticities]
        totals = {name: round(sum(elasticities[x] for x in outline.strata(name)), 9) + 0.0 for name in arrays}
        return totals | elasticities

    def critical_value(self, name: str) -> float | None:
        """Return the parameter's value at which R0 = 1, or None if none is found or it is withheld."""
        if name not in self._critical_values:
            self._critical_values[name] = self.checked_critical_value(name)
        return self._critical_values[name]

    def checked_critical_value(self, name: str, strain: list[int] | None = None) -> float | None:
        """Return where R0, or that of a strain, is 1, if the infected neither grow nor decline there."""
        value = self._curves.critical_value(name, strain)
        if value is None:
            return None
        moved = self.numerics.with_parameter(name, value)
        members = moved.infected[strain or moved.seeded]
        rate = np.linalg.eigvals(moved.jacobian(moved.dfe)[np.ix_(members, members)]).real.max()
        is_level = abs(rate) <= 1e-6 * np.abs(moved.f_and_v[1].diagonal()).max()
        claim = f"R0 should be 1 at {value:.7g}"
        evidence = f"the growth rate there is {rate:.6g}"
        return (
            value
            if self.numerics.checks.confirm(is_level, critical_value_label(name), claim, evidence)
            else None
        )

    @cached_property
    def critical_values(self) -> dict[str, float | None]:
        """Return the critical value of each parameter, as far as the budget allows."""
        return self._critical_values_through(set(self.graph.parameters))

    @cached_property
    def unstratified_critical_values(self) -> dict[str, float | None]:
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
        if self._is_large or not self.numerics.is_r0_confirmed:
            return {}
        declared = self.numerics.runner.outline.parameters
        critical: dict[str, float | None] = {}
        by_strength = sorted(
            self.graph.parameters,
            key=lambda name: (name not in declared, -abs(np.nan_to_num(self.elasticities[name]))),
        )
        budget = Budget(_WORK_OF_THRESHOLDS)
        for name in by_strength:
            if wanted <= critical.keys():
                break
            if budget.is_spent:
                self._cut_short[f"the critical values of {len(by_strength) - len(critical):,} parameters"] = (
                    None
                )
                break
            critical[name] = self.critical_value(name)
            budget.spend(self._curves.work_for[name])
        return {name: critical[name] for name in self.graph.parameters if name in critical}

    def is_out_of_range(self, name: str, value: float | None) -> bool:
        """Return whether `value` lies outside the parameter's declared range. None does not."""
        low, high = self.graph.parameters[name].bounds or (-math.inf, math.inf)
        return value is not None and not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high)
