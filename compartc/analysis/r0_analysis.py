"""The analysis of a model with many states: the disease-free state, R0 and its elasticities, as numbers."""

from functools import cached_property

import numpy as np

from compartc.analysis.beyond import SupplementaryResults
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.sensitivity import R0Curves
from compartc.analysis.numeric.stability import held_at_zero
from compartc.diagnostics import CompartcError, Diagnostic

# Elasticities are sought for as many parameters as this, divided by the size of the model.
_WORK, _FEWEST_ELASTICITIES = 200_000, 12


class R0Analysis:
    """The numerical analysis of a model that is too large for formulas."""

    def __init__(self, numerics: NumericModel, period: float | None = None) -> None:
        self.beyond = SupplementaryResults(numerics, period)
        self.numerics = numerics
        self.frozen = numerics.frozen
        self.graph = numerics.graph
        self.infection = numerics.infection
        # Descriptions of what the budget cut short, as an ordered set.
        self.cut_short: dict[str, None] = {}

    @property
    def has_r0(self) -> bool:
        """Return False if R0 is withheld, because the growth rate contradicts it."""
        return self.numerics.is_r0_confirmed

    @property
    def r0(self) -> float:
        """Return R0, or NaN if it is withheld."""
        return self.numerics.r0 if self.has_r0 else np.nan

    @property
    def doubts(self) -> list[Diagnostic]:
        """Return the warnings that R0's theory may not apply."""
        return self.numerics.checked_doubts + self.numerics.neglected.doubts

    def refuse_if_undefined(self) -> None:
        """Raise an error if the model has no R0."""
        _ = self.r0

    def refusal(self, what: str) -> CompartcError:
        """Return the error which says that `what` is not computed for so large a model."""
        message = f"{what} is not worked out for a model of {len(self.numerics.names):,} states"
        hint = "it has R0, the disease-free state and the elasticities; for the rest, use fewer states"
        return CompartcError(self.graph.fault("E307", None, message, hint))

    @cached_property
    def _response(self) -> R0Curves:
        return R0Curves(self.numerics, None)

    def elasticity(self, name: str) -> float:
        """Return d log R0 / d log p for the parameter `name`."""
        return self._response.elasticity(name, is_rough=True)

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """Return the elasticities of R0 to as many parameters as the budget allows."""
        if not self.has_r0:
            return {}
        names = list(self.graph.parameters)
        most = max(_WORK // (len(self.numerics.names) + len(names)), _FEWEST_ELASTICITIES)
        if len(names) > most:
            omitted = f"the elasticities of {len(names) - most:,} parameters, from `{names[most]}` on"
            self.cut_short[omitted] = None
        return {name: self.elasticity(name) for name in names[:most]}

    @property
    def is_dfe_stable(self) -> bool | None:
        """Return whether the disease-free state is stable to infection.

        That is R0 < 1, by Theorem 2 of van den Driessche and Watmough (2002), unless a rate jumps there. It
        is None where R0 is withheld, or cases arise without infection.
        """
        if self.numerics.has_imports or not self.has_r0:
            return None
        jumps = self.numerics.jumps
        if not jumps:
            return self.r0 < 1
        new, transfers = self.numerics.generation
        infected = self.numerics.infected.tolist()
        infected_jumps = {infected.index(k): jump[infected] for k, jump in jumps.items()}
        rates = np.linalg.eigvals(held_at_zero(new - transfers, infected_jumps))
        return all(jump[k] <= 0 for k, jump in infected_jumps.items()) and bool((rates.real < 0).all())
