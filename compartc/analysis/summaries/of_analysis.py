"""Evaluates the summaries about strains, seasons, bifurcations, proofs and the outbreak.

A summary is a term such as `fold(beta)` in a claim or a measure. Its subject is the name in its brackets.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.exact.statements import in_words
from compartc.analysis.invasion import invaders
from compartc.analysis.model_analysis import FullAnalysis, Strain
from compartc.analysis.outbreak import NoOutbreak
from compartc.analysis.r0_analysis import R0Analysis
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.scalar import stratum_name
from compartc.spelling import listed, split_element

T = TypeVar("T")
OF_ANY_SIZE = ("periodic_R0", "periodic_elasticity", "periodic_critical", "final_size", "herd_immunity")


def missing(
    study: FullAnalysis | R0Analysis, summary: ex.Summary, reason: str, hint: str = ""
) -> CompartcError:
    """Return the error which says that a summary has no value, and why."""
    return CompartcError(
        study.graph.fault("E307", summary.span, f"`{show(summary)}` has no value: {reason}", hint)
    )


def single_parameter(study: FullAnalysis | R0Analysis, summary: ex.Summary) -> str:
    """Return the summary's subject, a parameter. An array is refused."""
    if study.numerics.runner.program.graph.axes_of(name := summary.subject or ""):
        raise missing(study, summary, f"`{name}` is an array", "multiply it by one parameter, and vary that")
    return name


def _holds_subject(study: FullAnalysis, summary: ex.Summary, names: Sequence[str]) -> bool:
    """Return whether the summary's subject is among `names`. An array stands for any of its strata."""
    if summary.indices:
        return (
            stratum_name(study.numerics.runner.program.graph, summary.subject or "", summary.indices, {})
            in names
        )
    return any(summary.subject in (name, split_element(name)[0]) for name in names)


def _only(study: FullAnalysis, summary: ex.Summary, matches: list[T], reason_if_none: str) -> T:
    """Return the one item of `matches`, or raise an error. `reason_if_none` explains an empty list."""
    if not matches:
        raise missing(study, summary, reason_if_none)
    if len(matches) > 1:
        reason = f"`{summary.subject}` has {len(matches)} strata that differ"
        raise missing(study, summary, reason, "name one")
    return matches[0]


def strain_with(study: FullAnalysis, summary: ex.Summary) -> Strain:
    """Return the strain that has the summary's subject among its infected compartments."""
    found = [strain for strain in study.strains if _holds_subject(study, summary, strain.infected)]
    return _only(study, summary, found, f"`{summary.subject}` keeps no infection going")


def of_any_size(study: FullAnalysis | R0Analysis, summary: ex.Summary, argument: float | None) -> float:
    """Evaluate a summary that a model of any size has: one of the kinds in `OF_ANY_SIZE`.

    `argument` is the period that a periodic summary states, if it does.
    """
    name, beyond = summary.subject or "", study.beyond
    try:
        if summary.kind == "final_size":
            return beyond.outbreak.final_size.share
        if summary.kind == "herd_immunity":
            return beyond.outbreak.herd_immunity[0]
    except NoOutbreak as reason:
        raise missing(study, summary, str(reason)) from None
    periodic = beyond.with_period(argument)
    if summary.kind == "periodic_R0":
        return periodic.value
    if summary.kind == "periodic_elasticity":
        return periodic.elasticity(name) if periodic.is_forced else study.elasticity(name)
    search = study if isinstance(study, FullAnalysis) and not periodic.is_forced else periodic
    if (critical := search.critical_value(single_parameter(study, summary))) is None:
        raise missing(study, summary, f"no value of `{name}` was found to give a periodic R0 of 1")
    return critical


def of_small_models(study: FullAnalysis, summary: ex.Summary, nth: Callable[[int, str], int]) -> float:
    """Evaluate a summary that needs the full analysis. A yes or no comes back as a bool.

    `nth(count, description)` returns the index that the summary's argument selects among `count` things.
    """
    name = summary.subject or ""
    match summary.kind:
        case "strain_R0":
            return strain_with(study, summary).r0
        case "backward":
            bifurcation = strain_with(study, summary).bifurcation if name else study.bifurcation
            if bifurcation.local and bifurcation.local.direction != "degenerate":
                return bifurcation.local.direction == "backward"
            raise missing(study, summary, bifurcation.reason or "the coefficient a is 0")
        case "invasion":
            states = study.endemic
            if summary.operands:
                states = [states[nth(len(states), "endemic equilibria")]]
            values = [
                invader.value
                for state in states
                for invader in invaders(study, state)
                if _holds_subject(study, summary, invader.infected)
            ]
            if len(values) > 1 and not summary.operands:
                raise missing(
                    study,
                    summary,
                    f"{len(values)} equilibria lack `{name}`",
                    f"say which, as in `invasion({name}, 1)`",
                )
            opening = "there is" if study.is_endemic_complete else "a search found"
            return _only(study, summary, values, f"{opening} no endemic equilibrium for `{name}` to invade")
        case "fold" | "hopf" | "hopf_period":
            diagram = study.diagram_of(ThresholdBifurcation(study, single_parameter(study, summary)))
            kind = "fold" if summary.kind == "fold" else "Hopf"
            special = [point for point in diagram.special if point.kind == kind]
            within = f"between {diagram.searched[0]:g} and {diagram.searched[1]:g}"
            if not diagram.is_whole:
                raise missing(
                    study, summary, "a branch of the diagram is withheld, so they cannot be counted"
                )
            if study.graph.parameters[diagram.parameter].bounds is None:
                within += f" (declare a range for `{name}` to search all of it)"
            point = special[nth(len(special), f"{'folds' if kind == 'fold' else 'Hopf points'} {within}")]
            return point.period if summary.kind == "hopf_period" else point.parameter
        case "minor_outbreak":
            return _minor_outbreak(study, summary)
        case "globally_stable" if summary.operands:
            verdict = study.verdicts.endemic(study.endemic[nth(len(study.endemic), "endemic equilibria")])
        case "globally_stable":
            verdict = study.verdicts.disease_free
        case _:
            verdict = getattr(study.verdicts, summary.kind)
    if verdict.verdict == "unknown":
        raise missing(study, summary, f"it is neither proved nor refuted, since {in_words(verdict.reason)}")
    is_of_region = summary.kind in ("non_negative", "bounded")
    if verdict.verdict == "proved" and is_of_region:
        changed = verdict.changed + study.numerics.neglected.changing
        if changed:
            reason = f"the proof does not cover the later values of {listed(changed)}"
            hint = "test it `at` a time after each change, or test the run itself"
            raise missing(study, summary, reason, hint)
    return verdict.verdict == "proved"


def _minor_outbreak(study: FullAnalysis, summary: ex.Summary) -> float:
    """Return the probability of early extinction, from the initial state or one case of the subject."""
    try:
        found = study.beyond.outbreak.minor
    except NoOutbreak as reason:
        raise missing(study, summary, str(reason)) from None
    if summary.subject:
        chances = [
            chance for name, chance in found.from_one.items() if _holds_subject(study, summary, [name])
        ]
        return _only(study, summary, chances, f"`{summary.subject}` is not infected")
    if found.probability is None:
        hint = f"ask for that of one case, as in `minor_outbreak({next(iter(found.from_one))})`"
        raise missing(study, summary, "the infected do not start as whole numbers above 0", hint)
    return found.probability
