"""The analysis of a model. `analyze`, `report`, the editor, claims and measures all read this one class."""

from __future__ import annotations

import enum
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.exact import equilibria
from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.exact.symbols import with_symbols
from compartc.analysis.formulas import Derivation
from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.global_stability import GlobalProofs
from compartc.analysis.noise_threshold import NoiseThreshold, NoThresholdError, noise_threshold
from compartc.analysis.numeric.bifurcation_diagram import BifurcationDiagram
from compartc.analysis.numeric.continuation import BranchPoint
from compartc.analysis.numeric.equilibria import confirm_equilibrium, imbalance, search_equilibria
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.periodic_r0 import PeriodicR0
from compartc.analysis.numeric.stability import Spectrum, is_stable_to_infection, spectrum
from compartc.analysis.outbreak import Outbreak
from compartc.analysis.sensitivity import R0Sensitivity
from compartc.analysis.time_dependence import NO_CHANGES, NeglectedChanges
from compartc.codegen import LARGEST_DENSE
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.checks import Checks
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.model import capabilities
from compartc.model.capabilities import Operation
from compartc.model.graph import Graph
from compartc.model.infection.population import NO_INFECTION, find_infection
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.strata_expansion import by_stratum, write_out
from compartc.model.switching_conditions import thresholds_of
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import did_you_mean

# The most strata, of compartments and of parameters, that are written out one by one for the full analysis.
_MOST_STATE_STRATA, _MOST_PARAMETER_STRATA = 32, 100
# The most parameters for the full analysis of a spec without strata.
_MOST_PARAMETERS = 1_000
# The budgets of the numerical searches.
_WORK_OF_NEWTON, _WORK_OF_DIAGRAM = 8e6, 3e7


class AnalysisPart(enum.StrEnum):
    """A part of an analysis that some models lack. Each value is its key in the JSON's `absent`."""

    FORMULAS = "formulas"
    NEXT_GENERATION = "next_generation"
    STRAINS = "strains"
    CRITICAL_VALUES = "critical_values"
    EIGENVALUES = "eigenvalues"
    JACOBIAN = "jacobian"
    ENDEMIC = "endemic"
    BIFURCATION = "bifurcation"
    CYCLES = "cycles"
    PROOFS = "proofs"


# What messages call each part.
_PART_NAMES = {
    AnalysisPart.FORMULAS: "a formula",
    AnalysisPart.NEXT_GENERATION: "the next-generation matrix",
    AnalysisPart.STRAINS: "a strain's own reproduction number",
    AnalysisPart.CRITICAL_VALUES: "a critical value",
    AnalysisPart.EIGENVALUES: "the Jacobian's spectrum",
    AnalysisPart.JACOBIAN: "the Jacobian",
    AnalysisPart.ENDEMIC: "an endemic equilibrium",
    AnalysisPart.BIFURCATION: "the bifurcation",
    AnalysisPart.CYCLES: "a limit cycle",
    AnalysisPart.PROOFS: "a proof",
}
# The parts that are absent wherever the table of capabilities refuses an operation.
_OPERATIONS = {
    AnalysisPart.JACOBIAN: Operation.JACOBIAN,
    AnalysisPart.ENDEMIC: Operation.EQUILIBRIA,
    AnalysisPart.BIFURCATION: Operation.BIFURCATION,
    AnalysisPart.CYCLES: Operation.CYCLES,
}


class Strain(NamedTuple):
    """An infection that can persist by itself, or a host in which one can."""

    infected: list[str]
    r0: float
    bifurcation: ThresholdBifurcation


class ModelAnalysis:
    """The R0, equilibria, stability, bifurcations and proofs of a model that is frozen at one time.

    Each result is worked out when it is first read. There are two ways for one to be missing:

    - It is absent if it is not sought for such a model. `absent` holds the reason for each such part. An
      absent list is empty, and reading an absent object raises the reason as an error.
    - It is withheld if it contradicts another result. `checks` then holds a warning.

    Attributes:
        as_written: The model with its noise. All else is of the model with each noise at its mean.
        numerics: The rates, Jacobian and disease-free state as numbers. It defines the order of a state.
        formulas: The formulas in the spec's own parameters.
        sensitivity: The elasticities of R0, and the critical values of the parameters.
        bifurcation: The transcritical bifurcation at R0 = 1.
        outbreak: The final size, herd immunity and the chance of a minor outbreak.
    """

    def __init__(
        self,
        runner: Runner,
        values: Values,
        time: float | None,
        *,
        parameter: str | None = None,
        period: float | None = None,
        neglected: NeglectedChanges = NO_CHANGES,
    ) -> None:
        """Freeze the model. Nothing else is worked out yet.

        Args:
            runner: The model.
            values: The values that replace the spec's.
            time: When the rates are frozen. None is the start.
            parameter: The one that the bifurcation varies. None chooses a transmission parameter.
            period: That of the seasons. None finds it in the rates.
            neglected: What schedules and inputs do at other times.
        """
        features = runner.outline.features
        capabilities.require(Operation.R0, features)
        if time is not None and time > runner.outline.start:
            capabilities.require(Operation.R0_AT, features)
        self.as_written = runner
        runner = runner.at_mean
        self.frozen, is_large = _freeze(runner, {**values, **dict(neglected.delayed.values)}, time)
        self.graph = self.frozen.graph
        self.infection = self.frozen.infection
        self.numerics = NumericModel(runner, self.frozen, neglected)
        self.absent = self._absent_parts(is_large)
        # Descriptions of what a budget cut short, as an ordered set.
        self._cut_short: dict[str, None] = {}
        self.formulas = Derivation(self.numerics, is_sought=self.has(AnalysisPart.FORMULAS))
        self.sensitivity = R0Sensitivity(self.formulas, self._cut_short, is_large)
        self.bifurcation = ThresholdBifurcation(self, parameter)
        self.outbreak = Outbreak(self.numerics)
        self._given_period = period
        self._periodic_by_period: dict[float | None, PeriodicR0] = {}
        # Why a model that repeats has no periodic R0, once that has been sought.
        self._periodic_failure: Diagnostic | None = None
        self._diagrams: dict[tuple[str, float | None], BifurcationDiagram] = {}
        if parameter is not None:
            self.require(AnalysisPart.BIFURCATION)
            if parameter not in self.graph.parameters:
                message = f"there is no parameter `{parameter}`"
                hint = did_you_mean(parameter, self.graph.parameters)
                raise CompartcError(self.graph.fault("E504", None, message, hint))

    def _absent_parts(self, is_large: bool) -> dict[AnalysisPart, Diagnostic]:
        """Return the reason for each part that is not sought: the model's size, or one of its features."""
        absent = {}
        if is_large:
            size = len(self.numerics.names)
            hint = "it has R0, the disease-free state and the elasticities; for the rest, use fewer states"
            for part in AnalysisPart:
                message = f"{_PART_NAMES[part]} is not worked out for a model of {size:,} states"
                absent[part] = self.graph.fault("E307", None, message, hint)
        for part, operation in _OPERATIONS.items():
            if reason := capabilities.objection(operation, self.numerics.runner.outline.features):
                absent.setdefault(part, reason)
        return absent

    @property
    def checks(self) -> Checks:
        """Return the record of the results that have been withheld."""
        return self.numerics.checks

    def has(self, part: AnalysisPart) -> bool:
        """Return whether this part is sought for this model."""
        return part not in self.absent

    def require(self, part: AnalysisPart) -> None:
        """Raise the reason as an error if this part is absent."""
        if part in self.absent:
            raise CompartcError(self.absent[part])

    def validate(self) -> None:
        """Raise an error if the model has no R0, or if the period that was given makes no sense."""
        if not self.formulas.shows_r0_defined:
            _ = self.r0
        if self._given_period is None:
            return
        if self._given_period <= 0:
            raise error("E505", f"the period is {self._given_period:g}", "give one above 0")
        if not self.periodic_with(self._given_period).is_forced:
            raise error("E505", "nothing in this model repeats in time", f"leave out {option('period')}")

    # R0

    @property
    def has_r0(self) -> bool:
        """Return False if R0 is withheld, because the growth rate contradicts it."""
        return self.numerics.is_r0_confirmed

    @property
    def r0(self) -> float:
        """Return R0, or NaN if it is withheld. Raise an error if the model has none."""
        return self.numerics.checked_r0

    @property
    def new_infections(self) -> list[str]:
        """Return the labels of the flows that count as new infections."""
        return list(dict.fromkeys(self.graph.flows[k].label for k in self.infection.new_flows))

    @cached_property
    def strains(self) -> list[Strain]:
        """Return the strains, the strongest first."""
        if not self.has(AnalysisPart.STRAINS) or not self.has_r0:
            return []
        numerics = self.numerics
        strains = []
        for members in numerics.strains:
            bifurcation = self.bifurcation
            if len(numerics.strains) > 1:
                bifurcation = ThresholdBifurcation(self, None, sorted(members))
            names = [numerics.infected_names[k] for k in sorted(members)]
            strains.append(Strain(names, numerics.strain_r0(members), bifurcation))
        return strains

    @cached_property
    def noise_threshold(self) -> NoiseThreshold | str | None:
        """Return the threshold that white noise shifts, or why there is none; None without any noise."""
        if not self.as_written.outline.noises:
            return None
        if not self.has(AnalysisPart.FORMULAS):
            return "it is not worked out for a model this large"
        try:
            return noise_threshold(self.as_written.program.graph, self.formulas)
        except NoThresholdError as reason:
            return str(reason)
        except CompartcError as failure:
            return failure.diagnostics[0].message

    # Formulas as an author would print them

    @cached_property
    def printed_formulas(self) -> Derivation:
        """Return the formulas for display: they keep the spec's lets, and name the starting populations."""
        return self._formulas_with_symbols(keeps_lets=True)

    @cached_property
    def expanded_formulas(self) -> Derivation:
        """Return `printed_formulas` with the lets written out, so that terms can cancel."""
        if any(isinstance(meaning, ex.Expr) for meaning in self.printed_formulas.symbols.values()):
            return self._formulas_with_symbols(keeps_lets=False)
        return self.printed_formulas

    def _formulas_with_symbols(self, keeps_lets: bool) -> Derivation:
        """Return a derivation with symbols for starting populations, and for lets if `keeps_lets`.

        It is `formulas` itself if there are no such symbols, or if they change R0 or lose its formula.
        """
        r0, numerics, plain = self.r0, self.numerics, self.formulas
        if not self.has(AnalysisPart.FORMULAS):
            return plain
        # Where births and deaths set the population, no formula holds the initial values.
        keeps_totals = bool(
            self.dfe_spectrum.n_neutral or len(numerics.conservation_laws) or not numerics.is_at_rest
        )
        restated = plain.attempt(
            lambda budget: with_symbols(self.frozen, budget, keeps_lets, keeps_totals), share=0.1
        )
        if not restated or numerics.runner.outline.axes or not self.has_r0:
            return plain
        frozen, symbols = restated
        if not symbols:
            return plain
        derivation = Derivation(NumericModel(numerics.runner, frozen), symbols)
        derivation.numerics.is_r0_confirmed = True  # it is taken only if it has the same R0
        if not math.isclose(derivation.numerics.r0, r0, rel_tol=1e-9):
            return plain
        loses_formula = not derivation.r0_formula and plain.r0_formula
        if loses_formula or derivation.checks.warnings:
            return plain
        derivation.gave_up = plain.gave_up
        derivation.numerics.checks = self.checks
        return derivation

    # Equilibria and their stability

    @cached_property
    def dfe_spectrum(self) -> Spectrum:
        """Return the eigenvalues at the disease-free state."""
        self.require(AnalysisPart.EIGENVALUES)
        return spectrum(self.numerics, self.numerics.dfe, is_disease_free=True)

    @cached_property
    def is_dfe_stable(self) -> bool | None:
        """Return whether the disease-free state is locally stable. Without eigenvalues, R0 decides.

        It is None where infection arises or is taken away with nobody infected, since no such equilibrium
        exists.
        """
        numerics = self.numerics
        if numerics.has_imports:
            return None
        if not self.has(AnalysisPart.EIGENVALUES):
            return is_stable_to_infection(numerics) if self.has_r0 else None
        # Where the uninfected are not at rest, W303 says that the stability is that of the linear terms.
        if numerics.is_dfe_at_rest and (fault := imbalance(numerics, numerics.dfe)):
            result = "the stability of the disease-free state"
            hint = "look for a flow that does not stop when its compartment is empty"
            self.checks.confirm(False, result, "it should be an equilibrium", str(fault), hint)
            return None
        return self.dfe_spectrum.is_stable

    @cached_property
    def _endemic_search(self) -> tuple[list[Vector], bool]:
        """Return the endemic equilibria in order of prevalence, and whether they are known to be all.

        They come from exact algebra if possible, and otherwise from Newton's method.
        """
        _ = self.r0  # raises if the model has none
        if not self.has(AnalysisPart.ENDEMIC):
            return [], False
        solved = self.formulas.attempt(lambda budget: equilibria.endemic_points(self.frozen, budget))
        if solved:
            roots, is_complete = solved
            states = [np.array(root) for root in roots]
            is_complete = is_complete and not thresholds_of(self.graph)
        else:
            budget = Budget(_WORK_OF_NEWTON)
            states = search_equilibria(self.numerics, budget)
            is_complete = False
            if budget.is_spent:
                self._cut_short["the search for endemic equilibria"] = None
        infected = self.numerics.infected
        confirmed = []
        for state in sorted(states, key=lambda state: state[infected].sum()):
            result = f"the endemic state with {state[infected].sum():.6g} infected"
            if confirm_equilibrium(self.numerics, state, result):
                confirmed.append(state)
        return confirmed, is_complete and len(confirmed) == len(states)

    @property
    def endemic(self) -> list[Vector]:
        """Return the endemic equilibria, in order of prevalence."""
        return self._endemic_search[0]

    @property
    def is_endemic_complete(self) -> bool:
        """Return whether exact algebra shows that `endemic` holds them all."""
        return self._endemic_search[1]

    @cached_property
    def proofs(self) -> GlobalProofs:
        """Return the proofs of positivity, boundedness and global stability."""
        self.require(AnalysisPart.PROOFS)
        return GlobalProofs(self)

    # The bifurcation diagram

    @property
    def diagram(self) -> BifurcationDiagram:
        """Return the diagram in the parameter of `bifurcation`."""
        return self.diagram_of(self.bifurcation)

    def diagram_of(self, bifurcation: ThresholdBifurcation) -> BifurcationDiagram:
        """Return the diagram in the parameter of this bifurcation. It is computed once."""
        self.require(AnalysisPart.BIFURCATION)
        parameter = bifurcation.parameter
        if parameter is None:
            message = "a bifurcation diagram needs a parameter to vary"
            hint = f"declare the transmission rate with `param`, or choose one with {option('parameter')}"
            raise CompartcError(self.graph.fault("E307", None, message, hint))
        critical = bifurcation.threshold.value if bifurcation.threshold else None
        if (parameter, critical) not in self._diagrams:
            budget = Budget(_WORK_OF_DIAGRAM)
            self._diagrams[parameter, critical] = BifurcationDiagram(
                self.numerics,
                parameter,
                critical,
                bifurcation.normal_form,
                self.endemic,
                self.is_endemic_complete,
                budget,
            )
            if budget.is_spent:
                self._cut_short["the ends of the bifurcation diagram's branches"] = None
        return self._diagrams[parameter, critical]

    @cached_property
    def searched_diagram(self) -> BifurcationDiagram | None:
        """Return the diagram if it is worth searching for folds and cycles, and otherwise None.

        It is not if there is no endemic branch, or if a proof of global stability rules them out.
        """
        if not self.has(AnalysisPart.BIFURCATION):
            return None
        parameter, normal_form = self.bifurcation.parameter, self.bifurcation.normal_form
        if parameter is None or not (normal_form or self.endemic):
            return None
        is_branch_positive = normal_form and ((self.numerics.dfe > 0) | (normal_form.right > 0)).all()
        if (
            is_branch_positive
            and len(self.strains) == 1
            and self.proofs.of_any_positive_state.is_general
            and self.frozen.parameters[parameter] > 0
        ):
            return None
        return self.diagram

    def special_points(self, kind: str) -> list[BranchPoint]:
        """Return the diagram's points of one kind, "fold" or "Hopf"."""
        if not self.searched_diagram:
            return []
        return [point for point in self.searched_diagram.special_points if point.kind == kind]

    # Seasons

    @cached_property
    def periodic(self) -> PeriodicR0 | None:
        """Return the periodic R0, or None if nothing repeats or it fails. `periodic_warnings` says why."""
        try:
            periodic = self.periodic_with(None)
            return periodic if periodic.is_forced and periodic.value >= 0 else None
        except CompartcError as failure:
            self._periodic_failure = failure.diagnostics[0]
            return None

    def periodic_with(self, period: float | None) -> PeriodicR0:
        """Return the periodic R0 for this period, or with None for the model's own."""
        if period is None:
            period = self._stated_period
        if period not in self._periodic_by_period:
            self._periodic_by_period[period] = PeriodicR0(self.numerics, period)
        return self._periodic_by_period[period]

    @cached_property
    def _stated_period(self) -> float | None:
        """Return the period that was given; or a claim's, if none was and the rates do not reveal one."""
        if self._given_period is not None or not PeriodicR0(self.numerics).needs_period:
            return self._given_period
        for summary in self.numerics.runner.program.graph.claimed_summaries():
            if summary.kind.startswith("periodic") and summary.operands:
                return self.frozen.point(summary.operands[0])
        return None

    @property
    def _periodic_so_far(self) -> PeriodicR0 | None:
        """Return `periodic` if it has been read, without working it out."""
        return self.__dict__.get("periodic")

    # Warnings

    @property
    def r0_warnings(self) -> list[Diagnostic]:
        """Return the warnings that the theory of R0 may not apply.

        Where the formulas rule them all out, no module is generated to look for them.
        """
        if not self.numerics.has_numbers and self.formulas.shows_assumptions_hold:
            return self.numerics.neglected.warnings + self.noise_warnings
        return self.numerics.r0_warnings + self.noise_warnings

    @property
    def noise_warnings(self) -> list[Diagnostic]:
        """Return the warning that noise is at its mean, and another if white noise ends the infection."""
        warnings = self.as_written.at_mean_warnings()
        threshold = self.noise_threshold
        if isinstance(threshold, NoiseThreshold) and threshold.value < 1 < self.r0:
            message = f"R0 is above 1, but white noise brings the threshold down to {threshold.value:.6g}"
            warnings.append(Diagnostic("W319", message, "so a few cases almost surely decline"))
        return warnings

    @property
    def periodic_warnings(self) -> list[Diagnostic]:
        """Return the warnings about the periodic R0. There are none until `periodic` has been read."""
        if self._periodic_so_far:
            return list(self._periodic_so_far.warnings)
        failure = self._periodic_failure
        if failure is None or failure.code == "E309":  # what is withheld has its own warning
            return []
        return [Diagnostic("W305", failure.message, failure.hint)]

    @property
    def withheld(self) -> list[Diagnostic]:
        """Return a warning for each result that has failed its check so far, apart from R0 itself."""
        return [warning for warning in self.checks.warnings if warning not in self.r0_warnings]

    @property
    def unfinished(self) -> list[Diagnostic]:
        """Return warnings for what was withheld or given up, among the results read so far."""
        warnings = self.periodic_warnings + self.withheld
        if self.formulas.gave_up:
            message = f"no formula was found within the budget for {'; '.join(self.formulas.gave_up)}"
            warnings.append(Diagnostic("W304", message, "the numbers do not depend on the formulas"))
        cut_short = list(self._cut_short)
        if self._periodic_so_far:
            cut_short += self._periodic_so_far.cut_short
        if cut_short:
            message = f"the budget for a model of this size cut short {'; '.join(cut_short)}"
            hint = "what is given is right; ask for one more with a measure, such as `critical(p)`"
            warnings.append(Diagnostic("W304", message, hint))
        return warnings


def _freeze(runner: Runner, values: Values, time: float | None) -> tuple[FrozenModel, bool]:
    """Return the model without its delays and frozen at `time`, and whether it is too large for algebra.

    The strata of a small model are written out, each as a compartment or parameter of its own.
    """
    graph, outline = runner.at_rest.program.graph, runner.outline
    time = analysis_time(graph, time)
    graph, values = _in_prevalence(graph, values)
    frozen = FrozenModel(graph, NO_INFECTION, values, time)
    frozen.infection = find_infection(graph, frozen.point)
    if not graph.axes and outline.state_size <= LARGEST_DENSE and len(graph.parameters) <= _MOST_PARAMETERS:
        return frozen, False
    if (
        outline.state_size <= _MOST_STATE_STRATA
        and outline.size(outline.parameters) <= _MOST_PARAMETER_STRATA
    ):
        scalar_graph, scalar_infection = write_out(graph, frozen.infection)
        return FrozenModel(scalar_graph, scalar_infection, by_stratum(graph, values), time), False
    return frozen, True


def _in_prevalence(graph: Graph, given: Values) -> tuple[Graph, Values]:
    """Rewrite a model in cumulative counts in terms of prevalence, and its given values to match."""
    rewritten, differences = in_prevalence(graph)
    if not differences or given.keys().isdisjoint(graph.compartments):
        return rewritten, given
    initial = FrozenModel(graph, NO_INFECTION, given, graph.clock.start).initial
    values = {x.name: initial[x.whole] - sum(initial[part] for part in x.parts) for x in differences}
    return rewritten, {x: value for x, value in given.items() if x not in rewritten.lets} | values


def analysis_time(graph: Graph, time: float | None) -> float:
    """Return the time at which the model is frozen: `time`, or the start if that is None."""
    if time is not None and time < graph.clock.start:
        raise error(
            "E505", f"t = {time:g} lies before the start, at {graph.clock.start:g}", "give a later time"
        )
    return graph.clock.start if time is None else time


def with_infected(runner: Runner, names: list[str]) -> Runner:
    """Return a runner whose infected compartments are `names`, or the same one if there are none."""
    known = runner.outline.compartments
    for name in names:
        if name not in known:
            raise error(
                "E504", f"`{runner.outline.name}` has no compartment `{name}`", did_you_mean(name, known)
            )
    if not names:
        return runner
    return runner.derived(
        f"infected {names}", lambda: runner.program.graph.model_copy(update={"infected": tuple(names)})
    )
