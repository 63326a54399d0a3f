"""The findings of an analysis, in a few lines."""

from compartc.analysis.exact.statements import Passage, Sentence
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.language import expressions as ex
from compartc.model.switching_conditions import thresholds_of
from compartc.report.passages import (
    MOST_LISTED,
    branch,
    disease_free_name,
    equality,
    negative_branch,
    no_verdict,
    periodic,
    some_of,
)


def headlines(study: FullAnalysis | R0Analysis) -> Passage:
    """Return the summary that opens an analysis: R0, the equilibria's stability and the bifurcation."""
    changes = study.numerics.runner.program.graph.changes_in_a_run
    frozen = f" at t = {study.frozen.time:g}" if changes else ""
    codes = ", ".join(dict.fromkeys(doubt.code for doubt in study.doubts))
    r0: Sentence = equality(ex.R0, study.r0) if study.has_r0 else (ex.R0, " is withheld")
    caution = f"; see the caution below ({codes})" if codes else ""
    passage: Passage = [(*r0, frozen, caution, "."), *periodic(study)]
    if isinstance(study, R0Analysis):
        return passage
    if len(study.strains) > 1:
        sentence: Sentence = ("Each infection by itself: ",)
        for k, strain in enumerate(study.strains[:4]):
            sentence += ("; " if k else "", strain.r0, " for ", *some_of(strain.infected))
        passage.append((*sentence, "; …." if len(study.strains) > 4 else "."))
    if study.beyond.periodic:
        return passage
    proviso = ", with time frozen there" if frozen else ""
    passage += [(_disease_free(study, proviso),), (_endemic(study, proviso),)]
    if thresholds := [x for x in thresholds_of(study.graph) if ex.ZERO not in x.operands]:
        passage.append(
            (
                "The model may also come to rest on the threshold ",
                thresholds[0],
                ", where no equilibrium is sought.",
            )
        )
    if (local := study.bifurcation.local) and (threshold := study.bifurcation.threshold):
        passage.append(
            (
                "The bifurcation at ",
                *equality(threshold.parameter, threshold.value),
                f" is {local.direction}.",
            )
        )
    return passage + negative_branch(study.bifurcation) + branch(study)[:4]


def _stability(is_stable: bool, is_proved: bool) -> str:
    if is_proved:
        return "globally stable (proved)"
    return "locally stable" if is_stable else "unstable"


def _disease_free(study: FullAnalysis, proviso: str) -> str:
    """Return the sentence on the disease-free state's stability."""
    is_proved = study.verdicts.disease_free.verdict == "proved"
    if study.is_dfe_stable is None:
        return no_verdict(study)
    return f"The {disease_free_name(study)} is {_stability(study.is_dfe_stable, is_proved)}{proviso}."


def _endemic(study: FullAnalysis, proviso: str) -> str:
    """Return the sentence on how many endemic equilibria there are, and on their stability."""
    count = len(study.endemic)
    if not study.is_endemic_complete:
        opening = "A search found"
    elif count > 1:
        opening = "There are"
    else:
        opening = "There is"
    if not count:
        return f"{opening} no endemic equilibrium."
    is_proved = count == 1 and study.verdicts.endemic(study.endemic[0]).verdict == "proved"
    states = (_stability(study.spectrum_at(x).is_stable, is_proved) for x in study.endemic[:MOST_LISTED])
    subject = "one endemic equilibrium" if count == 1 else f"{count} endemic equilibria"
    return f"{opening} {subject}: {', '.join(states)}{proviso}."
