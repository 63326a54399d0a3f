"""The results of an analysis as plain records: the one source of `analyze --json` and of Python's objects.

A record holds numbers, lists, dicts, other records, and formulas as the language's trees. `for_json` turns
the formulas into text, and `for_python` into SymPy expressions.
"""

import contextlib
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from compartc.analysis.bifurcation import ThresholdBifurcation
from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.exact.statements import in_words
from compartc.analysis.formulas import LabelledMatrix
from compartc.analysis.global_stability import ProofResult
from compartc.analysis.invasion import invaders, invasion_formula
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.analysis.numeric.limit_cycles import LimitCycleBranch
from compartc.analysis.outbreak import NoOutbreak
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.flows.as_equations import written_equations


class Record(SimpleNamespace):
    """A result whose attributes are the keys that JSON has in the same place."""


def for_json(result: Any) -> Any:
    """Return a result with text for its formulas, and dicts for its records."""
    return _convert(result, show, dict)


def for_python(result: Any) -> Any:
    """Return a result with SymPy expressions for its formulas."""
    from compartc.analysis.exact.export import to_sympy

    return _convert(result, lambda x: to_sympy(x, as_condition=isinstance(x, ex.Compare)), Record)


def _convert(result: Any, convert_formula: Callable[[ex.Expr], Any], make_record: Callable[..., Any]) -> Any:
    """Return a copy of a nested result, with each formula converted and each record made anew."""
    match result:
        case ex.Expr():
            return convert_formula(result)
        case Record():
            return make_record(**_convert(vars(result), convert_formula, make_record))
        case dict():
            return {key: _convert(value, convert_formula, make_record) for key, value in result.items()}
        case list() | tuple():
            return [_convert(item, convert_formula, make_record) for item in result]
    return result


def findings(analysis: ModelAnalysis) -> dict[str, Any]:
    """Work out and return the JSON's entries from `infected` to `elasticities`."""
    formulas = analysis.formulas
    return {
        "infected": analysis.numerics.infected_names,
        "equations": written_equations(analysis.numerics.graph_as_typed)
        if analysis.has(AnalysisPart.FORMULAS)
        else None,
        "r0": _r0(analysis),
        "noise": noise(analysis),
        "dfe": _equilibrium(EquilibriumAnalysis(analysis, formulas)),
        "bounds": bounds(analysis),
        "endemic": [_equilibrium(EquilibriumAnalysis(analysis, formulas, x)) for x in analysis.endemic],
        "endemic_complete": analysis.is_endemic_complete,
        "bifurcation": bifurcation(analysis, analysis.bifurcation),
        "strains": strains(analysis),
        "folds": special_points(analysis, "fold"),
        "hopf": special_points(analysis, "Hopf"),
        "bistable": bistable(analysis),
        "non_negative": non_negative(analysis),
        "bounded": bounded(analysis),
        "periodic": periodic(analysis),
        "outbreak": outbreak(analysis),
        "symbols": _symbols(analysis),
        "elasticities": analysis.sensitivity.elasticities,
    }


def _r0(analysis: ModelAnalysis) -> Record:
    """Return the record of R0, with its formulas, its parts and the matrices of its method."""
    formulas = analysis.formulas
    record = Record(
        value=analysis.r0,
        formula=formulas.r0_formula,
        printed=analysis.printed_formulas.r0_formula,
        new_infections=analysis.new_infections,
        parts=[
            Record(
                compartments=part.compartments, value=formulas.value_of(part.formula), formula=part.formula
            )
            for part in formulas.r0_parts
        ],
        F=None,
        V=None,
        next_generation=None,
    )
    if analysis.has(AnalysisPart.NEXT_GENERATION) and analysis.has_r0:
        matrices = formulas.next_generation_matrices
        record.F = _matrix(matrices["F"])
        record.V = _matrix(matrices["V"])
        record.next_generation = _matrix(matrices["K"])
    return record


def noise(analysis: ModelAnalysis) -> Record | None:
    """Return the record of the noise that is taken at its mean, and of its threshold; None without noise."""
    found = analysis.noise_threshold
    if found is None:
        return None
    record = Record(families=dict(analysis.as_written.outline.noises), threshold=None, reason=None)
    if isinstance(found, str):
        record.reason = found
    else:
        record.threshold = Record(**found._asdict())
    return record


def _matrix(matrix: LabelledMatrix) -> Record:
    return Record(names=matrix.names, values=matrix.values.tolist(), formulas=matrix.formulas)


def _equilibrium(point: EquilibriumAnalysis) -> dict[str, Any]:
    """Return the JSON's entries for an equilibrium. Those of absent parts are None."""
    analysis, solved, values = point.analysis, point.formulas, point.values
    entries: dict[str, Any] = {
        "values": values,
        "totals": point.totals,
        "formulas": {name: solved.values.get(name) for name in values},
        "polynomial": Record(variable=solved.root, formula=solved.polynomial) if solved.root else None,
        "stable": point.is_stable,
        "global": proof(analysis, point.global_stability) if analysis.has(AnalysisPart.PROOFS) else None,
        "critical_delays": critical_delays(point) if analysis.has(AnalysisPart.EIGENVALUES) else None,
    }
    if point.endemic_state is not None:
        entries["invasion"] = invasion(point)
        entries["force"] = force(point)
    entries |= dict.fromkeys(("eigenvalues", "jacobian", "characteristic_factors"))
    if analysis.has(AnalysisPart.EIGENVALUES):
        # Adding 0.0 turns -0.0 into 0.0.
        entries["eigenvalues"] = [[z.real + 0.0, z.imag + 0.0] for z in point.spectrum.eigenvalues.tolist()]
        entries["characteristic_factors"] = []
    if point.has_jacobian:
        entries["jacobian"] = _matrix(point.jacobian)
        entries["characteristic_factors"] = [
            Record(
                coefficients=factor.coefficients,
                formulas=factor.formulas or None,
                conditions={text: bool(holds) for text, holds in factor.conditions},
            )
            for factor in point.characteristic_factors
        ]
    return entries


def critical_delays(point: EquilibriumAnalysis) -> list[Record]:
    """Return a record for each delay, with the length at which the equilibrium's stability changes."""
    return [Record(**delay._asdict()) for delay in point.critical_delays]


def invasion(point: EquilibriumAnalysis) -> list[Record]:
    """Return a record for each strain that an endemic equilibrium lacks."""
    formulas, state = point.analysis.formulas, point.endemic_state
    if state is None:
        return []
    return [
        Record(infected=x.infected, value=x.value, formula=invasion_formula(formulas, state, x))
        for x in invaders(formulas, state)
    ]


def force(point: EquilibriumAnalysis) -> Record | None:
    """Return the record of an endemic state in terms of the force of infection, or None."""
    solved = point.force_of_infection
    if not solved:
        return None
    return Record(
        variable=solved.variable,
        definitions=solved.definitions,
        values=solved.values,
        polynomial=solved.polynomial,
        formulas=solved.formulas,
    )


def bounds(analysis: ModelAnalysis) -> list[Record]:
    """Return a record for each population whose total is bounded."""
    return [
        Record(compartments=bound.compartments, value=bound.value, formula=bound.formula)
        for bound in analysis.formulas.bounds
    ]


def bifurcation(analysis: ModelAnalysis, at_threshold: ThresholdBifurcation) -> Record | None:
    """Return the record of the bifurcation at R0 = 1 or at a strain's threshold, or None if there is none."""
    if not analysis.has(AnalysisPart.BIFURCATION):
        return None
    normal_form = at_threshold.normal_form
    if not normal_form or not at_threshold.threshold:
        return None
    formulas = at_threshold.formulas(analysis.expanded_formulas)
    return Record(
        parameter=at_threshold.threshold.parameter,
        critical_value=at_threshold.threshold.value,
        a=normal_form.a,
        b=normal_form.b,
        direction=normal_form.direction,
        a_formula=_in_parameters(analysis, formulas.a) if formulas else None,
        backward_if=_in_parameters(analysis, formulas.condition) if formulas else None,
    )


def strains(analysis: ModelAnalysis) -> list[Record]:
    """Return a record for each strain, with its reproduction number and its bifurcation."""
    return [
        Record(
            infected=strain.infected,
            r0=Record(value=strain.r0, formula=analysis.formulas.strain_formula(strain.infected, strain.r0)),
            bifurcation=bifurcation(analysis, strain.bifurcation),
        )
        for strain in analysis.strains
    ]


def special_points(analysis: ModelAnalysis, kind: str) -> list[Record]:
    """Return a record for each of the diagram's points of one kind, "fold" or "Hopf"."""
    records = []
    for point in analysis.special_points(kind):
        name, numerics = analysis.diagram.parameter, analysis.numerics
        record = Record(
            parameter=name,
            value=point.parameter,
            r0=numerics.with_parameter(name, point.parameter).r0 if analysis.has_r0 else math.nan,
            state=numerics.named(point.state),
        )
        if kind == "Hopf":
            record.period = float(point.period)
            record.direction = LimitCycleBranch(numerics, name, point).direction
        records.append(record)
    return records


def bistable(analysis: ModelAnalysis) -> list[tuple[float, float]]:
    """Return the ranges of the bifurcation's parameter in which several equilibria are stable."""
    return list(analysis.searched_diagram.bistable) if analysis.searched_diagram else []


def non_negative(analysis: ModelAnalysis) -> Record | None:
    """Return the record of the proof that solutions stay non-negative, or None if none is sought."""
    return proof(analysis, analysis.proofs.non_negative) if analysis.has(AnalysisPart.PROOFS) else None


def bounded(analysis: ModelAnalysis) -> Record | None:
    """Return the record of the proof that solutions stay bounded, or None if none is sought."""
    return proof(analysis, analysis.proofs.bounded) if analysis.has(AnalysisPart.PROOFS) else None


def proof(analysis: ModelAnalysis, result: ProofResult) -> Record:
    """Return the record of an attempted proof."""
    theorem = result.theorem
    return Record(
        verdict=result.verdict,
        condition=in_words(result.condition) or None,
        lyapunov=_in_parameters(analysis, theorem.lyapunov) if theorem else None,
        reason=in_words(result.reason),
        argument=[in_words(step) for step in theorem.argument] if theorem else [],
    )


def periodic(analysis: ModelAnalysis) -> Record | None:
    """Return the record of the periodic R0, or None if there is none."""
    threshold = analysis.periodic
    if not threshold:
        return None
    return Record(
        period=threshold.period,
        value=threshold.value,
        elasticities={name: elasticity for name, (elasticity, _) in threshold.sensitivities.items()},
        critical_values={name: critical for name, (_, critical) in threshold.sensitivities.items()},
    )


def outbreak(analysis: ModelAnalysis) -> Record:
    """Return the final size, herd-immunity threshold and minor outbreak. Each is None if undefined."""
    record = Record(final_size=None, herd_immunity=None, minor_outbreak=None)
    with contextlib.suppress(NoOutbreak):
        size = analysis.outbreak.final_size
        record.final_size = Record(cases=size.cases, share=size.share)
    with contextlib.suppress(NoOutbreak):
        share, formula = analysis.outbreak.herd_immunity
        record.herd_immunity = Record(value=share, formula=formula)
    with contextlib.suppress(NoOutbreak):
        record.minor_outbreak = Record(**analysis.outbreak.minor._asdict())
    return record


def _symbols(analysis: ModelAnalysis) -> dict[str, Record]:
    """Return the value and meaning of each symbol that the printed formulas add to the spec's."""
    printed = analysis.printed_formulas
    return {
        name: Record(value=printed.frozen.parameters[name], meaning=meaning)
        for name, meaning in printed.symbols.items()
    }


def _in_parameters(analysis: ModelAnalysis, formula: ex.Expr | None) -> ex.Expr | None:
    """Return a formula of `expanded_formulas` in the spec's own parameters."""
    return None if formula is None else analysis.expanded_formulas.in_parameters(formula)
