"""All that the analysis can say of a small model. Each part is worked out when it is first asked for."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from compartc.analysis.beyond import SupplementaryResults
from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.exact import equilibria
from compartc.analysis.exact.field import Budget
from compartc.analysis.exact.symbols import with_symbols
from compartc.analysis.formulas import Derivation
from compartc.analysis.global_stability import GlobalProofs
from compartc.analysis.numeric.bifurcation_diagram import BifurcationDiagram
from compartc.analysis.numeric.continuation import BranchPoint
from compartc.analysis.numeric.equilibria import confirm_equilibrium, imbalance, search_equilibria
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.stability import Spectrum, spectrum
from compartc.analysis.responsive import R0Sensitivity
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.switching_conditions import thresholds_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import did_you_mean

# The budgets of the numeric searches.
_WORK_OF_NEWTON, _WORK_OF_DIAGRAM = 8e6, 3e7
DFE_STABILITY = "the stability of the disease-free state"


class Strain(NamedTuple):
    """An infection that can persist by itself, or a host in which one can."""

    infected: list[str]
    r0: float
    bifurcation: ThresholdBifurcation


class FullAnalysis(R0Sensitivity):
    """The analysis of a small model: formulas, equilibria, stability, bifurcations and proofs."""

    def __init__(
        self, numerics: NumericModel, parameter: str | None = None, period: float | None = None
    ) -> None:
        """Vary `parameter` in the bifurcation, and take `period` for the seasons. None chooses each."""
        super().__init__(numerics)
        self.bifurcation = ThresholdBifurcation(self, parameter)
        self.beyond = SupplementaryResults(numerics, period)
        self._diagrams: dict[tuple[str, float | None], BifurcationDiagram] = {}
        if parameter is not None and parameter not in self.graph.parameters:
            hint = did_you_mean(parameter, self.graph.parameters)
            raise CompartcError(self.graph.fault("E504", None, f"there is no parameter `{parameter}`", hint))

    def _restated(self, keeps_lets: bool) -> Derivation:
        """Return a derivation with symbols for starting populations, and for lets if `keeps_lets`.

        It is this analysis itself if there are no such symbols, or if they change R0 or lose its formula.
        """
        _ = self.r0  # raises if the model has none
        numerics = self.numerics
        # Where births and deaths set the population, no formula holds the initial values.
        keeps_totals = bool(
            self.dfe_spectrum.neutral or len(numerics.conservation_laws) or not numerics.is_at_rest
        )
        found = self.attempt(
            "", lambda budget: with_symbols(self.frozen, budget, keeps_lets, keeps_totals), 0.1
        )
        if not found or not found[1] or numerics.runner.outline.axes or not self.has_r0:
            return self
        frozen, symbols = found
        restated = Derivation(NumericModel(self.numerics.runner, frozen), symbols)
        restated.numerics.is_r0_confirmed = True  # it is taken only if it has the same R0
        is_same = math.isclose(restated.r0, self.r0, rel_tol=1e-9)
        if is_same and (restated.r0_formula[0] or not self.r0_formula[0]) and not restated.checks.warnings:
            restated.gave_up = self.gave_up
            restated.numerics.checks = self.checks
            return restated
        return self

    @cached_property
    def printed(self) -> Derivation:
        """Return the derivation for display: it keeps the spec's lets, and names starting populations."""
        return self._restated(keeps_lets=True)

    @cached_property
    def opened(self) -> Derivation:
        """Return the derivation `printed` with the lets written out, so that terms can cancel."""
        has_lets = any(isinstance(meaning, ex.Expr) for meaning in self.printed.symbols.values())
        return self._restated(keeps_lets=False) if has_lets else self.printed

    @cached_property
    def dfe_spectrum(self) -> Spectrum:
        return spectrum(self.numerics, self.numerics.dfe, is_disease_free=True)

    @cached_property
    def is_dfe_stable(self) -> bool | None:
        """Return whether the disease-free state is locally stable.

        It is None where infection arises or is taken away with nobody infected, since no such equilibrium
        exists.
        """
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
        """Return the strains, the strongest first."""
        numerics = self.numerics
        if not self.has_r0:
            return []
        return [
            Strain(
                [numerics.infected_names[k] for k in sorted(strain)],
                numerics.own_r0(strain),
                ThresholdBifurcation(self, None, sorted(strain))
                if len(numerics.strains) > 1
                else self.bifurcation,
            )
            for strain in numerics.strains
        ]

    @cached_property
    def _endemic(self) -> tuple[list[Vector], bool]:
        """Return the endemic equilibria in order of prevalence, and whether they are known to be all.

        They come from exact algebra if possible, and otherwise from Newton's method.
        """
        _ = self.r0  # raises if the model has none
        solved = self.attempt("", lambda budget: equilibria.endemic_points(self.frozen, budget))
        if solved:
            points = list(map(np.array, solved[0]))
            is_complete = solved[1] and not thresholds_of(self.graph)
        else:
            budget = Budget(_WORK_OF_NEWTON)
            points = search_equilibria(self.numerics, budget)
            is_complete = False
            if budget.is_spent:
                self.cut_short["the search for endemic equilibria"] = None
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
        """Return the endemic equilibria, in order of prevalence."""
        return self._endemic[0]

    @property
    def is_endemic_complete(self) -> bool:
        """Return whether exact algebra shows that `endemic` holds them all."""
        return self._endemic[1]

    @property
    def diagram(self) -> BifurcationDiagram:
        return self.diagram_of(self.bifurcation)

    def diagram_of(self, bifurcation: ThresholdBifurcation) -> BifurcationDiagram:
        """Return the bifurcation diagram in the parameter of `bifurcation`. It is computed once."""
        if bifurcation.parameter is None:
            message = "a bifurcation diagram needs a parameter to vary"
            hint = "declare the transmission rate with `param`, or choose one with `--parameter`"
            raise CompartcError(self.graph.fault("E307", None, message, hint))
        critical = bifurcation.threshold.value if bifurcation.threshold else None
        key = (bifurcation.parameter, critical)
        if key not in self._diagrams:
            budget = Budget(_WORK_OF_DIAGRAM)
            self._diagrams[key] = BifurcationDiagram(
                self.numerics, *key, bifurcation.local, self.endemic, self.is_endemic_complete, budget
            )
            if budget.is_spent:
                self.cut_short["the ends of the bifurcation diagram's branches"] = None
        return self._diagrams[key]

    @cached_property
    def verdicts(self) -> GlobalProofs:
        """Return the proofs of positivity, boundedness and global stability."""
        return GlobalProofs(self.opened, partial(getattr, self, "endemic"), self.frozen.initial)

    @cached_property
    def followed(self) -> BifurcationDiagram | None:
        """Return the diagram, or None if there is none or a proof rules out folds and cycles."""
        name, local = self.bifurcation.parameter, self.bifurcation.local
        if name is None or not (local or self.endemic):
            return None
        is_positive = local and ((self.numerics.dfe > 0) | (local.right > 0)).all()
        is_proved_stable = (
            is_positive and len(self.strains) == 1 and self.verdicts.of_any_positive_state.is_general
        )
        return None if is_proved_stable and self.frozen.parameters[name] > 0 else self.diagram

    def special_points(self, kind: str) -> list[BranchPoint]:
        """Return the diagram's points of one kind, "fold" or "Hopf"."""
        return [point for point in self.followed.special if point.kind == kind] if self.followed else []
