"""The findings of an analysis, in a few lines."""

import itertools
from collections.abc import Iterator

from compartc.analysis.exact.statements import Passage, Sentence
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.language import expressions as ex
from compartc.model.thresholds import thresholds_of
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
    frozen = f" at t = {study.frozen.time:g}" * study.numerics.runner.program.graph.changes_in_a_run
    codes = ", ".join(dict.fromkeys(doubt.code for doubt in study.doubts))
    r0: Sentence = equality(ex.R0, study.r0) if study.has_r0 else (ex.R0, " is withheld")
    found: Passage = [
        (*r0, frozen, f"; see the caution below ({codes})" * bool(codes), "."),
        *periodic(study),
    ]
    if isinstance(study, R0Analysis):
        return found
    if len(study.strains) > 1:
        each: Iterator[Sentence] = (
            ("; " * bool(k), strain.r0, " for ", *some_of(strain.infected))
            for k, strain in enumerate(study.strains[:4])
        )
        found.append(
            ("Each infection by itself: ", *itertools.chain(*each), "; …" * (len(study.strains) > 4), ".")
        )
    if study.beyond.periodic:
        return found
    proviso = ", with time frozen there" * bool(frozen)
    found += [(_disease_free(study, proviso),), (_endemic(study, proviso),)]
    if thresholds := [x for x in thresholds_of(study.graph) if ex.ZERO not in x.operands]:
        found.append(
            (
                "The model may also come to rest on the threshold ",
                thresholds[0],
                ", where no equilibrium is sought.",
            )
        )
    if (local := study.branching.local) and (threshold := study.branching.threshold):
        found.append(
            (
                "The bifurcation at ",
                *equality(threshold.parameter, threshold.value),
                f" is {local.direction}.",
            )
        )
    return found + negative_branch(study.branching) + branch(study)[:4]


def _stability(is_stable: bool, is_proved: bool) -> str:
    return "globally stable (proved)" if is_proved else "locally stable" if is_stable else "unstable"


def _disease_free(study: FullAnalysis, proviso: str) -> str:
    is_proved = study.verdicts.disease_free.verdict == "proved"
    if study.is_dfe_stable is None:
        return no_verdict(study)
    return f"The {disease_free_name(study)} is {_stability(study.is_dfe_stable, is_proved)}{proviso}."


def _endemic(study: FullAnalysis, proviso: str) -> str:
    count = len(study.endemic)
    opening = ("There are" if count > 1 else "There is") if study.is_endemic_complete else "A search found"
    if not count:
        return f"{opening} no endemic equilibrium."
    is_proved = count == 1 and study.verdicts.endemic(study.endemic[0]).verdict == "proved"
    states = (_stability(study.spectrum_at(x).is_stable, is_proved) for x in study.endemic[:MOST_LISTED])
    subject = "one endemic equilibrium" if count == 1 else f"{count} endemic equilibria"
    return f"{opening} {subject}: {', '.join(states)}{proviso}."
