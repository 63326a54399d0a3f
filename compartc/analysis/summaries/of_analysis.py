"""The summaries that come from the analysis, such as `R0`, `endemic(I)` and `fold(beta)`.

A summary is a term in a claim or a measure. Its subject is the name in its brackets, and its operands are the
numbers there, which choose among equilibria, eigenvalues or special points.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import TypeVar

import numpy as np

from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.exact.statements import in_words
from compartc.analysis.invasion import invaders
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis, Strain
from compartc.analysis.numeric.growth_rates import R0_RESULT
from compartc.analysis.numeric.stability import Spectrum, spectrum
from compartc.analysis.outbreak import NoOutbreak
from compartc.analysis.sensitivity import critical_value_label
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import Point
from compartc.model.omissions import is_seasonal_warning
from compartc.model.strata_expansion import stratum_name
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed, split_element

T = TypeVar("T")

_RESTING_ON_R0 = ("R0", "elasticity", "critical", "strain_R0", "backward", "invasion")
_ABOUT_THE_LONG_RUN = ("endemic", "globally_stable", "non_negative", "bounded", "total_bound")
# The part of the analysis that each kind of summary needs, where some models lack it.
_NEEDED_PARTS = {
    "critical": AnalysisPart.CRITICAL_VALUES,
    "total_bound": AnalysisPart.FORMULAS,
    "minor_outbreak": AnalysisPart.NEXT_GENERATION,
    "strain_R0": AnalysisPart.STRAINS,
    **dict.fromkeys(("endemic", "invasion"), AnalysisPart.ENDEMIC),
    **dict.fromkeys(("growth_rate", "eigenvalue"), AnalysisPart.EIGENVALUES),
    **dict.fromkeys(("backward", "fold", "hopf", "hopf_period"), AnalysisPart.BIFURCATION),
    **dict.fromkeys(("globally_stable", "non_negative", "bounded"), AnalysisPart.PROOFS),
}


class AnalysisSummaries:
    """Reads summaries, and the warnings that qualify them, from one analysis."""

    def __init__(self, analysis: ModelAnalysis, point: Point, set_by_events: Collection[str]) -> None:
        """`point` evaluates operands. `set_by_events` names the parameters that events have set so far."""
        self._analysis = analysis
        self._point = point
        self._set_by_events = set_by_events
        # The model as the spec has it, with its strata as arrays.
        self._graph = analysis.numerics.runner.program.graph

    def value(self, summary: ex.Summary) -> float:
        """Return a summary's value, or raise an error that says why it has none. Yes or no is a bool."""
        analysis = self._analysis
        name = summary.subject or ""
        if not analysis.has_r0 and summary.kind in _RESTING_ON_R0:
            raise analysis.checks.refusal(R0_RESULT)
        if summary.kind in ("dfe", "endemic") and name not in analysis.numerics.totals(analysis.numerics.dfe):
            raise self._no_value(summary, f"`{name}` only accumulates, so the analysis leaves it out")
        if summary.kind in _NEEDED_PARTS:
            analysis.require(_NEEDED_PARTS[summary.kind])
        match summary.kind:
            case "R0":
                return analysis.r0
            case "strain_R0":
                return self.strain(summary).r0
            case "elasticity":
                return analysis.sensitivity.elasticity(name)
            case "critical":
                return self._critical_value(summary)
            case "periodic_R0" | "periodic_elasticity" | "periodic_critical":
                return self._periodic(summary)
            case "dfe":
                return self._size_in(analysis.numerics.dfe, summary)
            case "endemic":
                return self._size_in(self.endemic_state(summary), summary)
            case "total_bound":
                if len(analysis.formulas.bounds) != 1:
                    reason = "adding up the equations gives no bound, or one for each of several pools"
                    raise self._no_value(summary, reason)
                return analysis.formulas.bounds[0].value
            case "growth_rate":
                return float(self.spectrum(summary).growth_rates.max(initial=-np.inf))
            case "eigenvalue":
                eigenvalues = self.spectrum(summary).eigenvalues.tolist()
                return self._numbered(eigenvalues, "eigenvalues", summary, summary.operands).real
            case "invasion":
                return self._invasion_number(summary)
            case "backward":
                return self._is_backward(summary)
            case "fold" | "hopf" | "hopf_period":
                return self._special_point(summary)
            case "final_size" | "herd_immunity" | "minor_outbreak":
                try:
                    return self._outbreak(summary)
                except NoOutbreak as reason:
                    raise self._no_value(summary, str(reason)) from None
        return self._is_proved(summary)

    def strain(self, summary: ex.Summary) -> Strain:
        """Return the strain that has the summary's subject among its infected compartments."""
        matches = [strain for strain in self._analysis.strains if self._has_subject(strain.infected, summary)]
        return self._only(matches, summary, f"`{summary.subject}` keeps no infection going")

    def endemic_state(self, summary: ex.Summary) -> Vector:
        """Return the endemic equilibrium that the summary names by its number, or else the first."""
        return self._numbered(
            self._analysis.endemic, "endemic equilibria", summary, _equilibrium_operands(summary)
        )

    def spectrum(self, summary: ex.Summary) -> Spectrum:
        """Return the spectrum at the endemic equilibrium that the summary names, or the disease-free one."""
        if _equilibrium_operands(summary):
            return spectrum(self._analysis.numerics, self.endemic_state(summary))
        return self._analysis.dfe_spectrum

    def _size_in(self, state: Vector, summary: ex.Summary) -> float:
        """Return the size in `state` of the summary's subject: one stratum, or the total of all."""
        numerics = self._analysis.numerics
        name = summary.subject or ""
        if not summary.indices:
            return numerics.totals(state)[name]
        return numerics.named(state).get(stratum_name(self._graph, name, summary.indices, {}) or "", 0.0)

    def _critical_value(self, summary: ex.Summary) -> float:
        """Return the value of the summary's subject at which R0 is 1."""
        name = self._single_parameter(summary)
        checks = self._analysis.checks
        critical = self._analysis.sensitivity.critical_value(name)
        if critical is not None:
            return critical
        if checks.is_withheld(critical_value_label(name)):
            raise checks.refusal(critical_value_label(name))
        raise self._no_value(summary, f"no value of `{name}` gives R0 = 1")

    def _periodic(self, summary: ex.Summary) -> float:
        """Return the periodic R0, an elasticity or a critical value. Without seasons, they are R0's."""
        analysis = self._analysis
        name = summary.subject or ""
        periodic = analysis.periodic_with(self._period(summary))
        if summary.kind == "periodic_R0":
            return periodic.value
        if summary.kind == "periodic_elasticity":
            return periodic.elasticity(name) if periodic.is_forced else analysis.sensitivity.elasticity(name)
        if periodic.is_forced or not analysis.has(AnalysisPart.CRITICAL_VALUES):
            critical = periodic.critical_value(self._single_parameter(summary))
        else:
            critical = analysis.sensitivity.critical_value(self._single_parameter(summary))
        if critical is None:
            raise self._no_value(summary, f"no value of `{name}` was found to give a periodic R0 of 1")
        return critical

    def _period(self, summary: ex.Summary) -> float | None:
        return self._point(summary.operands[0]) if summary.operands else None

    def _invasion_number(self, summary: ex.Summary) -> float:
        """Return the invasion number of the subject's strain, at the one equilibrium that lacks it."""
        analysis, name = self._analysis, summary.subject
        states = [self.endemic_state(summary)] if summary.operands else analysis.endemic
        values = [
            invader.value
            for state in states
            for invader in invaders(analysis.formulas, state)
            if self._has_subject(invader.infected, summary)
        ]
        if len(values) > 1 and not summary.operands:
            hint = f"say which, as in `invasion({name}, 1)`"
            raise self._no_value(summary, f"{len(values)} equilibria lack `{name}`", hint)
        opening = "there is" if analysis.is_endemic_complete else "a search found"
        return self._only(values, summary, f"{opening} no endemic equilibrium for `{name}` to invade")

    def _is_backward(self, summary: ex.Summary) -> bool:
        """Return whether the bifurcation at R0 = 1, or that of the subject's strain, is backward."""
        bifurcation = self.strain(summary).bifurcation if summary.subject else self._analysis.bifurcation
        normal_form = bifurcation.normal_form
        if not normal_form or normal_form.direction == "degenerate":
            raise self._no_value(summary, bifurcation.reason or "the coefficient a is 0")
        return normal_form.direction == "backward"

    def _special_point(self, summary: ex.Summary) -> float:
        """Return the subject's value at a fold or a Hopf point, or the period of the cycles there."""
        analysis = self._analysis
        name = self._single_parameter(summary)
        diagram = analysis.diagram_of(ThresholdBifurcation(analysis, name))
        kind, plural = ("fold", "folds") if summary.kind == "fold" else ("Hopf", "Hopf points")
        points = [point for point in diagram.special_points if point.kind == kind]
        if not diagram.has_all_branches:
            raise self._no_value(summary, "a branch of the diagram is withheld, so they cannot be counted")
        description = f"{plural} between {diagram.searched[0]:g} and {diagram.searched[1]:g}"
        if analysis.graph.parameters[name].bounds is None:
            description += f" (declare a range for `{name}` to search all of it)"
        point = self._numbered(points, description, summary, summary.operands)
        return point.period if summary.kind == "hopf_period" else point.parameter

    def _outbreak(self, summary: ex.Summary) -> float:
        """Return the final size, the herd-immunity threshold or the chance of early extinction."""
        outbreak = self._analysis.outbreak
        if summary.kind == "final_size":
            return outbreak.final_size.share
        if summary.kind == "herd_immunity":
            return outbreak.herd_immunity[0]
        from_one_case = outbreak.minor.from_one
        if summary.subject:
            chances = [chance for name, chance in from_one_case.items() if self._has_subject([name], summary)]
            return self._only(chances, summary, f"`{summary.subject}` is not infected")
        if outbreak.minor.probability is None:
            hint = f"ask for that of one case, as in `minor_outbreak({next(iter(from_one_case))})`"
            raise self._no_value(summary, "the infected do not start as whole numbers above 0", hint)
        return outbreak.minor.probability

    def _is_proved(self, summary: ex.Summary) -> bool:
        """Return True if a property of all solutions is proved, and False if it is refuted."""
        proofs = self._analysis.proofs
        if summary.kind == "non_negative":
            result = proofs.non_negative
        elif summary.kind == "bounded":
            result = proofs.bounded
        elif summary.operands:
            result = proofs.endemic(self.endemic_state(summary))
        else:
            result = proofs.disease_free
        if result.verdict == "unknown":
            raise self._no_value(
                summary, f"it is neither proved nor refuted, since {in_words(result.reason)}"
            )
        if result.verdict == "proved" and summary.kind != "globally_stable":
            changed = result.changed + self._analysis.numerics.neglected.changing
            if changed:
                reason = f"the proof does not cover the later values of {listed(changed)}"
                hint = "test it `at` a time after each change, or test the run itself"
                raise self._no_value(summary, reason, hint)
        return result.verdict == "proved"

    def warnings(self, summary: ex.Summary) -> Iterator[Diagnostic]:
        """Yield the warnings that qualify a summary's value."""
        analysis, numerics = self._analysis, self._analysis.numerics
        name = summary.subject or ""
        shown = show(summary)
        time = analysis.frozen.time
        if summary.kind.endswith("critical") and name in self._set_by_events:
            message = f"`{shown}` is a value for t = {time:g}, after an event has set `{name}`"
            yield Diagnostic("W305", message, "it is not the value to start with")
        yield from analysis.checks.warnings
        yield from analysis.as_written.at_mean_warnings()
        if summary.kind.startswith("periodic"):
            yield from (x for x in numerics.assumption_warnings if not is_seasonal_warning(x))
            yield from analysis.periodic_with(self._period(summary)).warnings
            return
        yield from numerics.r0_warnings
        if summary.kind == "final_size" and analysis.outbreak.is_frozen:
            message = (
                f"`final_size()` keeps the parameters as they are at t = {time:g}, and applies no events"
            )
            yield Diagnostic("W305", message, "`final(…)` of a long run allows for them")
        if summary.kind in _ABOUT_THE_LONG_RUN and self._graph.changes_in_a_run:
            message = f"`{shown}` is for the model as it is at t = {time:g}, but this one changes in a run"
            yield Diagnostic("W305", message, "test it `at` a time after its last change too")
        if summary.kind == "critical":
            value = self.value(summary)
            if analysis.sensitivity.is_out_of_range(name, value):
                low, high = self._graph.parameters[name].bounds or (0, 0)
                message = f"`{shown}` is {value:.6g}, outside the declared range [{low:g}, {high:g}]"
                hint = "within that range, this parameter alone cannot bring R0 to 1"
                yield Diagnostic("W309", message, hint)
        may_name_equilibrium = summary.kind in ("growth_rate", "eigenvalue", "invasion", "globally_stable")
        if summary.kind == "endemic" or (may_name_equilibrium and _equilibrium_operands(summary)):
            yield from self._warnings_of_numbering(summary)

    def _warnings_of_numbering(self, summary: ex.Summary) -> Iterator[Diagnostic]:
        """Yield a warning if the endemic equilibrium that the summary takes may not be the one meant."""
        analysis = self._analysis
        shown = show(summary)
        analysis.require(AnalysisPart.ENDEMIC)
        count = len(analysis.endemic)
        if not summary.operands and count > 1:
            stability = "stable" if spectrum(analysis.numerics, analysis.endemic[0]).is_stable else "unstable"
            message = f"`{shown}` is that of the lowest of {count} endemic equilibria, which is {stability}"
            yield Diagnostic(
                "W308", message, f"say which is meant, as in `endemic({summary.subject}, {count})`"
            )
        elif not analysis.is_endemic_complete:
            message = f"`{shown}` counts the endemic equilibria that were found, and there may be others"
            yield Diagnostic("W308", message, "a long run shows which one the model reaches")

    def _no_value(self, summary: ex.Summary, reason: str, hint: str = "") -> CompartcError:
        """Return the error which says that a summary has no value, and why."""
        message = f"`{show(summary)}` has no value: {reason}"
        return CompartcError(self._analysis.graph.fault("E307", summary.span, message, hint))

    def _single_parameter(self, summary: ex.Summary) -> str:
        """Return the summary's subject, which is a parameter. An array is refused."""
        name = summary.subject or ""
        if self._graph.axes_of(name):
            raise self._no_value(
                summary, f"`{name}` is an array", "multiply it by one parameter, and vary that"
            )
        return name

    def _has_subject(self, names: Sequence[str], summary: ex.Summary) -> bool:
        """Return whether the summary's subject is among `names`. An array stands for any of its strata."""
        if summary.indices:
            return stratum_name(self._graph, summary.subject or "", summary.indices, {}) in names
        return any(summary.subject in (name, split_element(name)[0]) for name in names)

    def _only(self, matches: list[T], summary: ex.Summary, reason_if_none: str) -> T:
        """Return the one item of `matches`, or raise an error."""
        if not matches:
            raise self._no_value(summary, reason_if_none)
        if len(matches) > 1:
            reason = f"`{summary.subject}` has {len(matches)} strata that differ"
            raise self._no_value(summary, reason, "name one")
        return matches[0]

    def _numbered(self, items: list[T], plural: str, summary: ex.Summary, operands: Sequence[ex.Expr]) -> T:
        """Return the item whose number, from 1, is the first of `operands`; or the first, if there are none.

        `plural` describes the items, for the error if there is no such one.
        """
        number = self._point(operands[0]) if operands else 1
        if number not in range(1, len(items) + 1):
            reason = (
                f"of the {plural}, 1 was found" if len(items) == 1 else f"{len(items)} {plural} were found"
            )
            raise self._no_value(summary, reason, "they are counted from 1" if items else "")
        return items[int(number) - 1]


def _equilibrium_operands(summary: ex.Summary) -> Sequence[ex.Expr]:
    """Return the operands that choose an endemic equilibrium. An eigenvalue's first operand is its rank."""
    return summary.operands[1:] if summary.kind == "eigenvalue" else summary.operands
