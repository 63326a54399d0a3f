"""Proves that two formulas are equal for all values of the parameters."""

from compartc.analysis.exact.elimination import coefficients
from compartc.analysis.exact.expand import Dual, Expander, no_state
from compartc.analysis.exact.field import Budget, NoFormula, Rational
from compartc.analysis.formulas import WORK
from compartc.analysis.frozen_model import Frozen
from compartc.analysis.summaries.evaluator import SummaryEvaluator
from compartc.analysis.summaries.of_analysis import strain_with
from compartc.language import expressions as ex
from compartc.model.infection.population import NO_INFECTION


def decide(left: ex.Expr, right: ex.Expr, measure: SummaryEvaluator, fixed: set[str]) -> bool | None:
    """Return whether two formulas are identically equal, or None if algebra cannot tell.

    The sides must already agree in sign, since their squares are compared. Parameters in `fixed` count as
    numbers.
    """
    graph = measure.graph
    if graph.axes:
        return None
    frozen = Frozen(graph, NO_INFECTION, measure.given, measure.time, {})
    try:
        expand = Expander(frozen, Budget(WORK), no_state)
        for name in graph.order:
            default = graph.parameters[name].default if name in graph.parameters else ex.ZERO
            if name in fixed and name not in frozen.changed:
                expand.bind(name, expand.field.number(frozen.parameters[name]))
            elif ex.names_in(default) and name not in frozen.settings:
                expand.bind(name, expand(default))
        for summary in graph.summaries(left, right):
            expand.bound[summary] = Dual(expand(_formula(summary, measure)), {})
        a, b = expand(left), expand(right)
        if a == b:
            return True
        difference = _without_roots(expand, a * a - b * b)
        if not difference:
            return True
        opaque = [i for i, meaning in enumerate(expand.field.meanings) if not isinstance(meaning, ex.Name)]
        return None if difference.reads(opaque) else False
    except (NoFormula, OverflowError, RecursionError):
        return None


def _formula(summary: ex.Summary, measure: SummaryEvaluator) -> ex.Expr:
    """Return the formula of a summary, or raise `NoFormula`."""
    study = measure.study
    found = None
    if summary.kind == "R0":
        found = study.r0_formula[0]
    elif summary.kind == "dfe":
        found = study.dfe_formulas.values.get(summary.subject or "")
    elif summary.kind == "strain_R0":
        strain = strain_with(study, summary)
        found = study.strain_formula(strain.infected, strain.r0)
    elif summary.kind == "total_bound":
        found = study.bounds[0].formula
    elif summary.kind == "endemic":
        formulas = study.endemic_formulas(measure.endemic_point(summary, summary.operands or (ex.ONE,)))
        found = None if formulas.root else formulas.values.get(summary.subject or "")
    if found is None:
        raise NoFormula
    return found


def _without_roots(expand: Expander, value: Rational) -> Rational:
    """Return the numerator with each square root's square replaced by its radicand.

    A value without square roots comes back unchanged.
    """
    field = expand.field
    for i, meaning in reversed(list(enumerate(field.meanings))):
        if isinstance(meaning, ex.Call) and meaning.function == "sqrt":
            radicand, root = expand(meaning.operands[0]), field.generator(meaning)
            parts = enumerate(coefficients(value.top, i))
            value = sum(
                (field.of(part) * radicand ** (k // 2) * root ** (k % 2) for k, part in parts), field.zero
            )
    return value
