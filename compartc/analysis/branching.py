"""Where endemic equilibria branch off the disease-free one, and in which direction."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc.algebra.direction import Direction, direction_formulas
from compartc.analysis import bifurcation
from compartc.analysis.derivation import SMALL_SHARE, Derivation
from compartc.analysis.responsive import Responsive
from compartc.analysis.transmission import transmission_parameters
from compartc.diagnostics import CompartcError


class Threshold(NamedTuple):
    parameter: str
    value: float
    # The infected states of the strain whose own reproduction number is 1 there, if R0 is not.
    strain: tuple[str, ...] = ()


class Branching:
    def __init__(self, study: Responsive, parameter: str | None, strain: list[int] | None = None) -> None:
        """`strain` holds positions among the infected. Without it, the threshold is R0 = 1 if it can be."""
        self._study, self._numerics, self._chosen, self._strain = study, study.numerics, parameter, strain
        # Why there is no bifurcation, once that has been sought.
        self.reason = ""
        self._formulas: dict[Derivation, Direction | None] = {}

    @cached_property
    def _candidates(self) -> list[str]:
        """Unless one was chosen: those of the infection's transmission, the strongest first."""
        if self._chosen:
            return [self._chosen]
        study, strains = self._study, self._numerics.strains
        _, names = study.r0, self._numerics.infected_names
        leading = [names[k] for k in self._strain or strains[0]] if strains else names

        def rank(name: str) -> tuple[float, bool]:
            strength = round(np.nan_to_num(study.elasticities[name]), 6)
            return -strength, not name.lower().startswith(("beta", "β"))

        groups = transmission_parameters(study.graph, study.infection, leading)
        return [name for group in groups for name in sorted(group, key=rank)[:8]]

    @cached_property
    def threshold(self) -> Threshold | None:
        """Where another strain keeps R0 above 1, it is the threshold of the strain in question."""
        _, strains = self._study.r0, self._numerics.strains
        alone = (
            [self._strain] if self._strain else strains[: None if self._chosen else 1] * (len(strains) > 1)
        )
        for name in self._candidates:
            if not self._strain and (value := self._study.critical_value(name)) is not None:
                return Threshold(name, value)
            for strain in alone:
                if (value := self._study.response.critical_value(name, strain)) is not None:
                    return Threshold(name, value, tuple(self._numerics.infected_names[k] for k in strain))
        return None

    @property
    def parameter(self) -> str | None:
        """The one that the bifurcation varies."""
        return self.threshold.parameter if self.threshold else next(iter(self._candidates), None)

    @cached_property
    def local(self) -> bifurcation.Coefficients | None:
        name, numerics = self.parameter, self._numerics
        try:
            if name is None:
                raise bifurcation.NoBranch("no parameter belongs to transmission alone")
            if self.threshold is None:
                others = " alone" * (len(self._candidates) > 1)
                raise bifurcation.NoBranch(
                    f"no value of `{name}`{others} gives R0 = 1: choose another parameter"
                )
            if numerics.has_imports:
                raise bifurcation.NoBranch(
                    "cases arise without infection, so R0 = 1 is not a sharp threshold"
                )
            if numerics.jumps:
                raise bifurcation.NoBranch("a rate jumps at the first case, so R0 = 1 is no threshold")
            if not numerics.is_at_rest:
                raise bifurcation.NoBranch("the population does not come to rest")
            return bifurcation.coefficients(numerics.with_parameter(name, self.threshold.value), name)
        except bifurcation.NoBranch as reason:
            self.reason = str(reason)
        except CompartcError:
            self.reason = f"the disease-free state does not persist as `{name}` changes"
        return None

    def formulas(self, derived: Derivation) -> Direction | None:
        """The coefficient a and the condition for its sign, if they are short and agree with the number."""
        if not ((local := self.local) and (threshold := self.threshold)) or derived.proviso:
            return None
        if derived in self._formulas:
            return self._formulas[derived]
        strain = [self._numerics.infected_names[k] for k in local.strain]
        found = derived.attempt(
            "",
            lambda budget: direction_formulas(derived.expander_at_dfe(budget), threshold.parameter, strain),
            SMALL_SHARE,
        )
        value = (
            derived.frozen.holding({threshold.parameter: threshold.value}).point(found.a) if found else np.nan
        )
        return self._formulas.setdefault(
            derived, found if math.isclose(value, local.a, rel_tol=1e-4) else None
        )
