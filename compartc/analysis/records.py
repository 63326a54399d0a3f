"""The findings beyond R0 as records, which Python gives with SymPy formulas and JSON with text."""

import contextlib
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.exact.statements import in_words
from compartc.analysis.formulas import Derivation
from compartc.analysis.global_stability import ProofResult
from compartc.analysis.invasion import invaders, invasion_formula
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.numeric.continuation import BranchPoint
from compartc.analysis.numeric.limit_cycles import LimitCycleBranch
from compartc.analysis.outbreak import NoOutbreak
from compartc.analysis.r0_analysis import R0Analysis
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.simulate.trajectory import Vector


class Record(SimpleNamespace):
    """A result whose attributes are the keys that JSON has in the same place."""


def _converted(result: Any, formula: Callable[[ex.Expr], Any], record: Callable[..., Any]) -> Any:
    """Return a nested result with `formula` applied to each formula, and records made by `record`."""

    def each(part: Any) -> Any:
        return _converted(part, formula, record)

    match result:
        case ex.Expr():
            return formula(result)
        case Record():
            return record(**each(vars(result)))
        case dict():
            return {key: each(value) for key, value in result.items()}
        case list() | tuple():
            return list(map(each, result))
    return result


def for_json(result: Any) -> Any:
    """Return a result with text for its formulas, and dicts for its records."""
    return _converted(result, show, dict)


def for_python(result: Any) -> Any:
    """Return a result with SymPy expressions for its formulas."""
    from compartc.analysis.exact.export import to_sympy

    return _converted(result, lambda x: to_sympy(x, as_condition=isinstance(x, ex.Compare)), Record)


def _in_parameters(derived: Derivation, formula: ex.Expr | None) -> ex.Expr | None:
    return formula and derived.in_parameters(formula)


def bifurcation(study: FullAnalysis, bifurcation: ThresholdBifurcation) -> Record | None:
    """Return the record of the bifurcation at the threshold, or None if there is none."""
    local = bifurcation.local
    threshold = bifurcation.threshold if local else None
    if not (local and threshold):
        return None
    formulas = bifurcation.formulas(study.opened)
    return Record(
        parameter=threshold.parameter,
        critical_value=threshold.value,
        a=local.a,
        b=local.b,
        direction=local.direction,
        a_formula=_in_parameters(study.opened, formulas.a) if formulas else None,
        backward_if=_in_parameters(study.opened, formulas.condition) if formulas else None,
    )


def strains(study: FullAnalysis) -> list[Record]:
    """Return a record for each strain, with its reproduction number and its bifurcation."""
    return [
        Record(
            infected=strain.infected,
            r0=Record(value=strain.r0, formula=study.strain_formula(strain.infected, strain.r0)),
            bifurcation=bifurcation(study, strain.bifurcation),
        )
        for strain in study.strains
    ]


def invasion(study: FullAnalysis, state: Vector) -> list[Record]:
    """Return a record for each strain that the equilibrium `state` lacks."""
    return [
        Record(infected=x.infected, value=x.value, formula=invasion_formula(study, state, x))
        for x in invaders(study, state)
    ]


def force(study: FullAnalysis, state: Vector) -> Record | None:
    """Return the record of an endemic state in terms of the force of infection, or None."""
    if not (result := study.force(state)):
        return None
    return Record(
        variable=result.variable,
        definitions=result.definitions,
        values=result.values,
        polynomial=result.polynomial,
        formulas=result.formulas,
    )


def proof(study: FullAnalysis, result: ProofResult) -> Record:
    """Return the record of an attempted proof."""
    return Record(
        verdict=result.verdict,
        condition=in_words(result.condition) or None,
        lyapunov=_in_parameters(study.opened, result.theorem.lyapunov) if result.theorem else None,
        reason=in_words(result.reason),
        argument=list(map(in_words, result.theorem.argument)) if result.theorem else [],
    )


def special_points(study: FullAnalysis, kind: str) -> list[Record]:
    """Return a record for each of the diagram's points of one kind, "fold" or "Hopf"."""

    def record(point: BranchPoint) -> Record:
        name, numerics = study.diagram.parameter, study.numerics
        result = Record(
            parameter=name,
            value=point.parameter,
            r0=numerics.with_parameter(name, point.parameter).r0 if study.has_r0 else math.nan,
            state=numerics.named(point.state),
        )
        if kind == "Hopf":
            result.period = float(point.period)
            result.direction = LimitCycleBranch(numerics, name, point).direction
        return result

    return list(map(record, study.special_points(kind)))


def periodic(study: FullAnalysis | R0Analysis) -> Record | None:
    """Return the record of the periodic R0, or None if there is none."""
    if not (result := study.beyond.periodic):
        return None
    return Record(
        period=result.period,
        value=result.value,
        elasticities={name: x[0] for name, x in result.responses.items()},
        critical_values={name: x[1] for name, x in result.responses.items()},
    )


def outbreak(study: FullAnalysis | R0Analysis) -> Record:
    """Return the final size, herd immunity threshold and minor outbreak. Each is None if undefined."""
    result = study.beyond.outbreak
    record = Record(final_size=None, herd_immunity=None, minor_outbreak=None)
    with contextlib.suppress(NoOutbreak):
        record.final_size = Record(cases=result.final_size.cases, share=result.final_size.share)
    with contextlib.suppress(NoOutbreak):
        record.herd_immunity = Record(value=result.herd_immunity[0], formula=result.herd_immunity[1])
    with contextlib.suppress(NoOutbreak):
        record.minor_outbreak = Record(**result.minor._asdict())
    return record


def symbols(study: FullAnalysis) -> dict[str, Record]:
    """Return the value and meaning of each symbol that the printed formulas add to the spec's."""
    printed = study.printed
    return {
        name: Record(
            value=printed.frozen.parameters[name],
            meaning=meaning if isinstance(meaning, str) else show(meaning),
        )
        for name, meaning in printed.symbols.items()
    }
