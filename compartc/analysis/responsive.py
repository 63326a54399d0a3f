"""The elasticities and critical values of all the parameters of a small model."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from compartc.algebra.field import Budget
from compartc.analysis.derivation import Derivation
from compartc.analysis.numerics import Numerics
from compartc.analysis.thresholds import Response

_WORK_OF_THRESHOLDS = 8e6


class Responsive(Derivation):
    def __init__(self, numerics: Numerics) -> None:
        super().__init__(numerics)
        self._critical_values: dict[str, float | None] = {}
        # What the budget did not stretch to, in words.
        self.cut_short: dict[str, None] = {}

    @cached_property
    def response(self) -> Response:
        _ = self.r0_formula, self.r0
        return Response(self.numerics, None if self.proviso else self.r0_formula[0])

    def elasticity(self, name: str) -> float:
        """For an array, to all of its strata rising by the same share."""
        return sum(map(self.response.elasticity, self.numerics.held_as(name)))

    @cached_property
    def elasticities(self) -> dict[str, float]:
        found = {name: self.elasticity(name) for name in self.graph.parameters}
        outline = self.numerics.runner.outline
        arrays = [name for name in outline.parameters if name not in found]
        return {
            name: round(sum(map(found.__getitem__, outline.strata(name))), 9) + 0.0 for name in arrays
        } | found

    def critical_value(self, name: str) -> float | None:
        if name not in self._critical_values:
            self._critical_values[name] = self.response.critical_value(name)
        return self._critical_values[name]

    @cached_property
    def critical_values(self) -> dict[str, float | None]:
        return self._critical_values_through(set(self.graph.parameters))

    @cached_property
    def chief_critical_values(self) -> dict[str, float | None]:
        """Enough for a page without strata, which still says whether any lies outside its range."""
        declared = self.numerics.runner.outline.parameters
        return self._critical_values_through(
            {name for name, item in self.graph.parameters.items() if name in declared or item.bounds}
        )

    def _critical_values_through(self, wanted: set[str]) -> dict[str, float | None]:
        """As many as the budget allows, up to the last wanted. Strata go last, else the strongest first."""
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
        low, high = self.graph.parameters[name].bounds or (-math.inf, math.inf)
        return value is not None and not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high)
