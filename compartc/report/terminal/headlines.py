"""The findings of an analysis, in a few lines."""

from compartc.analysis.exact.statements import Passage, Sentence
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.analysis.numeric.stability import spectrum
from compartc.language import expressions as ex
from compartc.model.switching_conditions import thresholds_of
from compartc.report.passages import (
    MOST_LISTED,
    disease_free_name,
    equality,
    first_few,
    negative_branch,
    periodic_r0,
    special_points,
    why_no_stability,
)


def headlines(analysis: ModelAnalysis) -> Passage:
    """Return the summary that opens an analysis: R0, the equilibria's stability and the bifurcation."""
    changes = analysis.numerics.runner.program.graph.changes_in_a_run
    frozen = f" at t = {analysis.frozen.time:g}" if changes else ""
    codes = ", ".join(dict.fromkeys(warning.code for warning in analysis.r0_warnings))
    r0: Sentence = equality(ex.R0, analysis.r0) if analysis.has_r0 else (ex.R0, " is withheld")
    caution = f"; see the caution below ({codes})" if codes else ""
    passage: Passage = [*_noise(analysis), (*r0, frozen, caution, "."), *periodic_r0(analysis)]
    if not analysis.has(AnalysisPart.ENDEMIC):
        return passage
    if len(analysis.strains) > 1:
        sentence: Sentence = ("Each infection by itself: ",)
        for k, strain in enumerate(analysis.strains[:4]):
            sentence += ("; " if k else "", strain.r0, " for ", *first_few(strain.infected))
        passage.append((*sentence, "; …." if len(analysis.strains) > 4 else "."))
    if analysis.periodic:
        return passage
    proviso = ", with time frozen there" if frozen else ""
    passage += [(_disease_free(analysis, proviso),), (_endemic(analysis, proviso),)]
    if thresholds := [x for x in thresholds_of(analysis.graph) if ex.ZERO not in x.operands]:
        passage.append(
            (
                "The model may also come to rest on the threshold ",
                thresholds[0],
                ", where no equilibrium is sought.",
            )
        )
    if (normal_form := analysis.bifurcation.normal_form) and (threshold := analysis.bifurcation.threshold):
        passage.append(
            (
                "The bifurcation at ",
                *equality(threshold.parameter, threshold.value),
                f" is {normal_form.direction}.",
            )
        )
    return passage + negative_branch(analysis.bifurcation) + special_points(analysis)[:4]


def _noise(analysis: ModelAnalysis) -> Passage:
    """Return the threshold with white noise if it is known, and say that all else is without the noise."""
    threshold = analysis.noise_threshold
    if threshold is None:
        return []
    if isinstance(threshold, str):
        return [("With the noise at its mean:",)]
    return [("The threshold with white noise is ", threshold.value, ". With the noise at its mean:")]


def _stability(is_stable: bool, is_proved: bool) -> str:
    if is_proved:
        return "globally stable (proved)"
    return "locally stable" if is_stable else "unstable"


def _disease_free(analysis: ModelAnalysis, proviso: str) -> str:
    """Return the sentence on the disease-free state's stability."""
    is_proved = analysis.proofs.disease_free.verdict == "proved"
    if analysis.is_dfe_stable is None:
        return why_no_stability(analysis)
    return f"The {disease_free_name(analysis)} is {_stability(analysis.is_dfe_stable, is_proved)}{proviso}."


def _endemic(analysis: ModelAnalysis, proviso: str) -> str:
    """Return the sentence on how many endemic equilibria there are, and on their stability."""
    count = len(analysis.endemic)
    if not analysis.is_endemic_complete:
        opening = "A search found"
    elif count > 1:
        opening = "There are"
    else:
        opening = "There is"
    if not count:
        return f"{opening} no endemic equilibrium."
    is_proved = count == 1 and analysis.proofs.endemic(analysis.endemic[0]).verdict == "proved"
    states = (
        _stability(spectrum(analysis.numerics, x).is_stable, is_proved)
        for x in analysis.endemic[:MOST_LISTED]
    )
    subject = "one endemic equilibrium" if count == 1 else f"{count} endemic equilibria"
    return f"{opening} {subject}: {', '.join(states)}{proviso}."
