"""The analysis of a model with many states: the disease-free state, R0 and its elasticities, as numbers."""

from functools import cached_property

import numpy as np

from compartc.analysis.beyond import Beyond
from compartc.analysis.numeric.numerics import Numerics
from compartc.analysis.numeric.stability import held_at_zero
from compartc.analysis.numeric.thresholds import Response
from compartc.diagnostics import CompartcError, Diagnostic

# Elasticities are sought for as many parameters as this, divided by the size of the model.
_WORK, _FEWEST_ELASTICITIES = 200_000, 12


class R0Analysis:
    def __init__(self, numerics: Numerics, period: float | None = None) -> None:
        self.beyond = Beyond(numerics, period)
        self.numerics, self.frozen = numerics, numerics.frozen
        self.graph, self.infection = numerics.graph, numerics.infection
        # What the budget did not stretch to, in words.
        self.cut_short: dict[str, None] = {}

    @property
    def has_r0(self) -> bool:
        """False if R0 is withheld."""
        return self.numerics.is_r0_confirmed

    @property
    def r0(self) -> float:
        """NaN if it is withheld."""
        return self.numerics.r0 if self.has_r0 else np.nan

    @property
    def doubts(self) -> list[Diagnostic]:
        return self.numerics.checked_doubts + self.numerics.unseen.doubts

    def refuse_if_undefined(self) -> None:
        _ = self.r0

    def refusal(self, what: str) -> CompartcError:
        message = f"{what} is not worked out for a model of {len(self.numerics.names):,} states"
        hint = "it has R0, the disease-free state and the elasticities; for the rest, use fewer states"
        return CompartcError(self.graph.fault("E307", None, message, hint))

    @cached_property
    def _response(self) -> Response:
        return Response(self.numerics, None)

    def elasticity(self, name: str) -> float:
        return self._response.elasticity(name, is_rough=True)

    @cached_property
    def elasticities(self) -> dict[str, float]:
        if not self.has_r0:
            return {}
        names = list(self.graph.parameters)
        most = max(_WORK // (len(self.numerics.names) + len(names)), _FEWEST_ELASTICITIES)
        if names[most:]:
            self.cut_short[
                f"the elasticities of {len(names) - most:,} parameters, from `{names[most]}` on"
            ] = None
        return {name: self.elasticity(name) for name in names[:most]}

    @property
    def is_dfe_stable(self) -> bool | None:
        """To infection: Theorem 2 of van den Driessche and Watmough (2002), unless a rate jumps there.

        None where R0 is withheld, or cases arise without infection.
        """
        if self.numerics.has_imports or not self.has_r0:
            return None
        if not (jumps := self.numerics.jumps):
            return self.r0 < 1
        (new, transfers), infected = self.numerics.generation, self.numerics.infected.tolist()
        own = {infected.index(k): jump[infected] for k, jump in jumps.items()}
        rates = np.linalg.eigvals(held_at_zero(new - transfers, own))
        return all(jump[k] <= 0 for k, jump in own.items()) and bool((rates.real < 0).all())
