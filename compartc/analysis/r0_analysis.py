"""The analysis of a model with many states: the disease-free state, R0 and its elasticities, as numbers."""

import math
from functools import cached_property

import numpy as np

from compartc.analysis.numerics import Numerics
from compartc.diagnostics import CompartcError, Diagnostic

# Elasticities are sought for as many parameters as this, divided by the size of the model.
_WORK, _FEWEST_ELASTICITIES = 200_000, 12
_STEP = 1e-4


class R0Analysis:
    def __init__(self, numerics: Numerics) -> None:
        self.numerics, self.frozen = numerics, numerics.frozen
        self.graph, self.infection = numerics.graph, numerics.infection
        # What the budget did not stretch to, in words.
        self.cut_short: dict[str, None] = {}

    @cached_property
    def r0(self) -> float:
        return self.numerics.r0

    @property
    def doubts(self) -> list[Diagnostic]:
        return self.numerics.doubts

    def refuse_if_undefined(self) -> None:
        _ = self.r0

    def refusal(self, what: str) -> CompartcError:
        message = f"{what} is not worked out for a model of {len(self.numerics.names):,} states"
        hint = "it has R0, the disease-free state and the elasticities; for the rest, use fewer states"
        return CompartcError(self.graph.fault("E307", None, message, hint))

    def elasticity(self, name: str) -> float:
        """To all of an array's strata rising by the same share."""
        value, r0 = self.frozen.parameters[name], self.r0
        if not r0 or not np.any(value):
            return 0.0
        up, down = (
            self.numerics.with_parameter(name, value * (1 + h)).r0_or_nan() / r0 for h in (_STEP, -_STEP)
        )
        slopes = ((up - down) / (2 * _STEP), (up - 1) / _STEP, (1 - down) / _STEP)
        return round(next((slope for slope in slopes if math.isfinite(slope)), math.nan), 6) + 0.0

    @cached_property
    def elasticities(self) -> dict[str, float]:
        names = list(self.graph.parameters)
        most = max(_WORK // (len(self.numerics.names) + len(names)), _FEWEST_ELASTICITIES)
        if names[most:]:
            self.cut_short[
                f"the elasticities of {len(names) - most:,} parameters, from `{names[most]}` on"
            ] = None
        return {name: self.elasticity(name) for name in names[:most]}

    @property
    def is_dfe_stable(self) -> bool:
        """To infection: Theorem 2 of van den Driessche and Watmough (2002)."""
        return self.r0 < 1
