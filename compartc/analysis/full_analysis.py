"""All that the analysis can say of a small model. Each part is worked out when it is first asked for."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from compartc.analysis.beyond import Beyond
from compartc.analysis.branching import Branching
from compartc.analysis.derivation import Derivation
from compartc.analysis.exact import equilibria
from compartc.analysis.exact.field import Budget
from compartc.analysis.exact.symbols import with_symbols
from compartc.analysis.numeric import newton
from compartc.analysis.numeric.continuation import BranchPoint
from compartc.analysis.numeric.diagram import Diagram
from compartc.analysis.numeric.numerics import Numerics
from compartc.analysis.numeric.residuals import confirm_equilibrium, imbalance
from compartc.analysis.numeric.stability import Spectrum, spectrum
from compartc.analysis.responsive import Responsive
from compartc.analysis.verdicts import Verdicts
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.thresholds import thresholds_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import did_you_mean

# The budgets of the numeric searches.
_WORK_OF_NEWTON, _WORK_OF_DIAGRAM = 8e6, 3e7
DFE_STABILITY = "the stability of the disease-free state"


class Strain(NamedTuple):
    """An infection that can persist by itself, or a host in which one can."""

    infected: list[str]
    r0: float
    branching: Branching


class FullAnalysis(Responsive):
    def __init__(self, numerics: Numerics, parameter: str | None = None, period: float | None = None) -> None:
        """`parameter` is the one that the bifurcation varies."""
        super().__init__(numerics)
        self.branching, self.beyond = Branching(self, parameter), Beyond(numerics, period)
        self._diagrams: dict[tuple[str, float | None], Diagram] = {}
        if parameter is not None and parameter not in self.graph.parameters:
            hint = did_you_mean(parameter, self.graph.parameters)
            raise CompartcError(self.graph.fault("E504", None, f"there is no parameter `{parameter}`", hint))

    def _restated(self, keeps_lets: bool) -> Derivation:
        _, numerics = self.r0, self.numerics
        # Where births and deaths set the population, no formula holds the initial values.
        keeps_totals = bool(self.dfe_spectrum.neutral or len(numerics.laws) or not numerics.is_at_rest)
        found = self.attempt(
            "", lambda budget: with_symbols(self.frozen, budget, keeps_lets, keeps_totals), 0.1
        )
        if not found or not found[1] or numerics.runner.outline.axes or not self.has_r0:
            return self
        restated = Derivation(Numerics(self.numerics.runner, found[0]), found[1])
        restated.numerics.is_r0_confirmed = True  # it is taken only if it has the same R0
        is_same = math.isclose(restated.r0, self.r0, rel_tol=1e-9)
        if is_same and (restated.r0_formula[0] or not self.r0_formula[0]) and not restated.checks.warnings:
            restated.gave_up, restated.numerics.checks = self.gave_up, self.checks
            return restated
        return self

    @cached_property
    def printed(self) -> Derivation:
        """For the reader: its formulas keep the spec's lets, and have symbols for starting populations."""
        return self._restated(keeps_lets=True)

    @cached_property
    def opened(self) -> Derivation:
        """The same with the lets written out, so that terms can cancel."""
        has_lets = any(isinstance(meaning, ex.Expr) for meaning in self.printed.symbols.values())
        return self._restated(keeps_lets=False) if has_lets else self.printed

    @cached_property
    def dfe_spectrum(self) -> Spectrum:
        return spectrum(self.numerics, self.numerics.dfe, is_disease_free=True)

    @cached_property
    def is_dfe_stable(self) -> bool | None:
        """None where infection arises or is taken away with nobody infected: no such equilibrium exists."""
        numerics = self.numerics
        if numerics.has_imports:
            return None
        # Where the uninfected are not at rest, W303 says that the stability is that of the linear terms.
        if numerics.is_dfe_at_rest and (fault := imbalance(numerics, numerics.dfe)):
            hint = "look for a flow that does not stop when its compartment is empty"
            self.checks.confirm(False, DFE_STABILITY, "it should be an equilibrium", str(fault), hint)
            return None
        return self.dfe_spectrum.is_stable

    def spectrum_at(self, state: Vector) -> Spectrum:
        return spectrum(self.numerics, state)

    @cached_property
    def strains(self) -> list[Strain]:
        """The strongest first."""
        numerics = self.numerics
        if not self.has_r0:
            return []
        return [
            Strain(
                [numerics.infected_names[k] for k in sorted(strain)],
                numerics.own_r0(strain),
                Branching(self, None, sorted(strain)) if len(numerics.strains) > 1 else self.branching,
            )
            for strain in numerics.strains
        ]

    @cached_property
    def _endemic(self) -> tuple[list[Vector], bool]:
        _ = self.r0
        if solved := self.attempt("", lambda budget: equilibria.endemic_points(self.frozen, budget)):
            points, is_complete = list(map(np.array, solved[0])), solved[1] and not thresholds_of(self.graph)
        else:
            points, is_complete = newton.search(self.numerics, budget := Budget(_WORK_OF_NEWTON)), False
            self.cut_short |= {"the search for endemic equilibria": None} if budget.is_spent else {}
        infected = self.numerics.infected
        kept = [
            point
            for point in sorted(points, key=lambda point: point[infected].sum())
            if confirm_equilibrium(
                self.numerics, point, f"the endemic state with {point[infected].sum():.6g} infected"
            )
        ]
        return kept, is_complete and len(kept) == len(points)

    @property
    def endemic(self) -> list[Vector]:
        """In order of prevalence."""
        return self._endemic[0]

    @property
    def is_endemic_complete(self) -> bool:
        return self._endemic[1]

    @property
    def diagram(self) -> Diagram:
        return self.diagram_of(self.branching)

    def diagram_of(self, branching: Branching) -> Diagram:
        if branching.parameter is None:
            message = "a bifurcation diagram needs a parameter to vary"
            hint = "declare the transmission rate with `param`, or choose one with `--parameter`"
            raise CompartcError(self.graph.fault("E307", None, message, hint))
        critical, budget = branching.threshold and branching.threshold.value, Budget(_WORK_OF_DIAGRAM)
        if (key := (branching.parameter, critical)) not in self._diagrams:
            self._diagrams[key] = Diagram(
                self.numerics, *key, branching.local, self.endemic, self.is_endemic_complete, budget
            )
            self.cut_short |= (
                {"the ends of the bifurcation diagram's branches": None} if budget.is_spent else {}
            )
        return self._diagrams[key]

    @cached_property
    def verdicts(self) -> Verdicts:
        return Verdicts(self.opened, partial(getattr, self, "endemic"), self.frozen.initial)

    @cached_property
    def followed(self) -> Diagram | None:
        """The diagram, unless there is none, or a proof leaves no room in it for a fold or a cycle."""
        name, local = self.branching.parameter, self.branching.local
        if name is None or not (local or self.endemic):
            return None
        is_positive = local and ((self.numerics.dfe > 0) | (local.right > 0)).all()
        is_plain = is_positive and len(self.strains) == 1 and self.verdicts.of_any_positive_state.is_general
        return None if is_plain and self.frozen.parameters[name] > 0 else self.diagram

    def special_points(self, kind: str) -> list[BranchPoint]:
        return [point for point in self.followed.special if point.kind == kind] if self.followed else []
