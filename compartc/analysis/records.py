"""The findings beyond R0 as records, which Python gives with SymPy formulas and JSON with text."""

import contextlib
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from compartc.analysis.branching import Branching
from compartc.analysis.derivation import Derivation
from compartc.analysis.exact.statements import in_words
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.invasion import invaders, invasion_formula
from compartc.analysis.numeric.continuation import BranchPoint
from compartc.analysis.numeric.cycles import Cycles
from compartc.analysis.outbreak import NoOutbreak
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.verdicts import Verdict
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.simulate.trajectory import Vector


class Record(SimpleNamespace):
    """Its attributes are the keys that JSON has in the same place."""


def _converted(found: Any, formula: Callable[[ex.Expr], Any], record: Callable[..., Any]) -> Any:
    def each(part: Any) -> Any:
        return _converted(part, formula, record)

    match found:
        case ex.Expr():
            return formula(found)
        case Record():
            return record(**each(vars(found)))
        case dict():
            return {key: each(value) for key, value in found.items()}
        case list() | tuple():
            return list(map(each, found))
    return found


def for_json(found: Any) -> Any:
    return _converted(found, show, dict)


def for_python(found: Any) -> Any:
    from compartc.analysis.exact.export import to_sympy

    return _converted(found, lambda x: to_sympy(x, as_condition=isinstance(x, ex.Compare)), Record)


def _plain(derived: Derivation, formula: ex.Expr | None) -> ex.Expr | None:
    return formula and derived.in_parameters(formula)


def bifurcation(study: FullAnalysis, branching: Branching) -> Record | None:
    if not ((local := branching.local) and (threshold := branching.threshold)):
        return None
    formulas = branching.formulas(study.opened)
    return Record(
        parameter=threshold.parameter,
        critical_value=threshold.value,
        a=local.a,
        b=local.b,
        direction=local.direction,
        a_formula=_plain(study.opened, formulas.a) if formulas else None,
        backward_if=_plain(study.opened, formulas.condition) if formulas else None,
    )


def strains(study: FullAnalysis) -> list[Record]:
    return [
        Record(
            infected=strain.infected,
            r0=Record(value=strain.r0, formula=study.strain_formula(strain.infected, strain.r0)),
            bifurcation=bifurcation(study, strain.branching),
        )
        for strain in study.strains
    ]


def invasion(study: FullAnalysis, state: Vector) -> list[Record]:
    return [
        Record(infected=x.infected, value=x.value, formula=invasion_formula(study, state, x))
        for x in invaders(study, state)
    ]


def force(study: FullAnalysis, state: Vector) -> Record | None:
    if not (found := study.force(state)):
        return None
    return Record(
        variable=found.variable,
        definitions=found.definitions,
        values=found.values,
        polynomial=found.polynomial,
        formulas=found.formulas,
    )


def proof(study: FullAnalysis, found: Verdict) -> Record:
    return Record(
        verdict=found.verdict,
        condition=in_words(found.condition) or None,
        lyapunov=_plain(study.opened, found.theorem.lyapunov) if found.theorem else None,
        reason=in_words(found.reason),
        argument=list(map(in_words, found.theorem.argument)) if found.theorem else [],
    )


def special_points(study: FullAnalysis, kind: str) -> list[Record]:
    def record(point: BranchPoint) -> Record:
        name, numerics = study.diagram.parameter, study.numerics
        found = Record(
            parameter=name,
            value=point.parameter,
            r0=numerics.with_parameter(name, point.parameter).r0 if study.has_r0 else math.nan,
            state=numerics.named(point.state),
        )
        if kind == "Hopf":
            found.period, found.direction = float(point.period), Cycles(numerics, name, point).direction
        return found

    return list(map(record, study.special_points(kind)))


def periodic(study: FullAnalysis | R0Analysis) -> Record | None:
    if not (found := study.beyond.periodic):
        return None
    return Record(
        period=found.period,
        value=found.value,
        elasticities={name: x[0] for name, x in found.responses.items()},
        critical_values={name: x[1] for name, x in found.responses.items()},
    )


def outbreak(study: FullAnalysis | R0Analysis) -> Record:
    found, record = study.beyond.outbreak, Record(final_size=None, herd_immunity=None, minor_outbreak=None)
    with contextlib.suppress(NoOutbreak):
        record.final_size = Record(cases=found.final_size.cases, share=found.final_size.share)
    with contextlib.suppress(NoOutbreak):
        record.herd_immunity = Record(value=found.herd_immunity[0], formula=found.herd_immunity[1])
    with contextlib.suppress(NoOutbreak):
        record.minor_outbreak = Record(**found.minor._asdict())
    return record


def symbols(study: FullAnalysis) -> dict[str, Record]:
    printed = study.printed
    return {
        name: Record(
            value=printed.frozen.parameters[name],
            meaning=meaning if isinstance(meaning, str) else show(meaning),
        )
        for name, meaning in printed.symbols.items()
    }
