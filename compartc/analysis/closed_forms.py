"""The formulas of the disease-free state and of R0 for the short module, with where they hold.

The exact analysis derives them at one set of values, and a module is called with others. So they get
conditions of two kinds. Some are read off the model, such as that each switch stays on its side. The rest
come from `formula_trials.py`, which compares the formulas with the numerical analysis at other values.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from compartc.analysis.exact.disease_free import without_infection
from compartc.analysis.exact.expander import Expander
from compartc.analysis.exact.rational_functions import Budget, NoFormula
from compartc.analysis.formula_trials import FormulaTrials
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.codegen.equations.closed_forms import SPECTRAL_RADIUS, Caveat, ClosedForms
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import evaluate
from compartc.model.graph import Graph
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.omissions import omissions
from compartc.model.recursion import RecursiveMemo
from compartc.simulate.runner import Runner

# The most nodes in the formulas of a disease-free state, or in one condition.
_LONGEST = 400
# The most parameters for which the formulas are tried at other values.
_MOST_PARAMETERS = 150
_BOOLEAN = (ex.Compare, ex.And, ex.Or, ex.Not)
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


def closed_forms(runner: Runner) -> ClosedForms:
    """Return the formulas of a model at its default values, or the reason why there are none."""
    try:
        return _derived(ModelAnalysis(runner, {}, None), runner.program.graph)
    except CompartcError as failure:
        return ClosedForms({}, None, failure.diagnostics[0].message)
    except NoFormula:
        return ClosedForms({}, None, "the conditions under which the formulas hold have no short form")


def _derived(analysis: ModelAnalysis, as_written: Graph) -> ClosedForms:
    if not analysis.has(AnalysisPart.FORMULAS):
        return ClosedForms({}, None, analysis.absent[AnalysisPart.FORMULAS].message)
    if changed := list(analysis.frozen.changed):
        return ClosedForms({}, None, f"an event sets `{changed[0]}` at the start, and no function applies it")
    _ = analysis.r0  # raises if the model has none
    if not analysis.has_r0:
        return ClosedForms({}, None, "R0 contradicts the growth rate, so it is withheld")
    state = analysis.formulas.attempt(lambda budget: _whole_state(analysis, budget)) or {}
    r0 = analysis.formulas.r0_formula or _as_spectral_radius(analysis)
    if r0 and analysis.graph.summaries(r0):
        r0 = None
    dfe = state if _length(state.values()) <= _LONGEST else {}
    reason = "no formula was found that is short enough to use"
    if not dfe and r0 is None:
        return ClosedForms({}, None, reason)

    formulas = [*dfe.values(), *([r0] if r0 else [])]
    conditions = [*_switch_conditions(analysis, state), *_sign_conditions(analysis, formulas)]
    trials = FormulaTrials(analysis.numerics, dfe, r0, conditions, _conditional_caveats(analysis))
    if len(trials.names) > _MOST_PARAMETERS:
        return ClosedForms({}, None, "there are too many parameters to check the formulas at other values")
    if not trials.run():
        return ClosedForms({}, None, "at other values, the formulas disagree with the numerical analysis")
    caveats = [*map(Caveat, analysis.r0_warnings), *trials.caveats]
    if analysis.formulas.dfe_formulas.has_other_solutions and not _is_linear_without_infection(analysis):
        caveats += _other_states_caveat(analysis)
    non_negative = _non_negative(as_written, analysis, trials.conditions)
    implied = {_at_least_zero(x) for name in non_negative for x in as_written.strata(name)}
    others = tuple(x for x in trials.conditions if x not in implied)
    return ClosedForms(_as_written(as_written, dfe), r0, reason, non_negative, others, tuple(caveats))


def _non_negative(graph: Graph, analysis: ModelAnalysis, conditions: Collection[ex.Expr]) -> tuple[str, ...]:
    """Return the parameters that must not be negative. What is asked of one stratum is asked of all."""
    defaults = analysis.frozen.parameters
    return tuple(
        name
        for name in graph.parameters
        if any(_at_least_zero(x) in conditions for x in graph.strata(name))
        and all(defaults[x] >= 0 for x in graph.strata(name))
    )


def _at_least_zero(name: str) -> ex.Expr:
    return ex.Compare((ex.Name(name), ex.ZERO), ">=")


def _as_spectral_radius(analysis: ModelAnalysis) -> ex.Expr | None:
    """Return R0 as the spectral radius of the next-generation matrix, if that has short formulas.

    A compartment that no new infection enters has a row of zeros, and is left out.
    """
    matrix = analysis.formulas.next_generation_matrices["K"].formulas
    if matrix is None:
        return None
    entered = [k for k, row in enumerate(matrix) if any(entry != ex.ZERO for entry in row)]
    rows = _without_group_sizes([[matrix[i][j] for j in entered] for i in entered])
    entries = tuple(entry for row in rows for entry in row)
    return ex.Call(entries, SPECTRAL_RADIUS) if 0 < _length(entries) <= 2 * _LONGEST else None


def _without_group_sizes(matrix: list[list[ex.Expr]]) -> list[list[ex.Expr]]:
    """Return a matrix with the same eigenvalues, which does not divide by the sizes of groups.

    A size multiplies its group's rows and divides its columns, so it cancels. An empty group has nobody to
    infect, so its rows get the factor `size != 0` instead.
    """
    cells = [(i, j) for i, row in enumerate(matrix) for j, entry in enumerate(row) if entry != ex.ZERO]
    above = {(i, j): list(ex.factors_of(matrix[i][j])) for i, j in cells}
    below = {(i, j): _divisors_of(matrix[i][j]) for i, j in cells}
    for size in dict.fromkeys(divisor for cell in cells for divisor in below[cell]):
        group = {j for i, j in cells if size in below[i, j]}
        powers = {cell: above[cell].count(size) - below[cell].count(size) for cell in cells}
        if all(powers[i, j] == (i in group) - (j in group) for i, j in cells):
            for cell in cells:
                above[cell], below[cell] = ([x for x in part[cell] if x != size] for part in (above, below))
                if cell[0] in group:
                    above[cell].append(ex.Compare((size, ex.ZERO), "!="))
    indices = range(len(matrix))
    return [
        [ex.multiply(above[i, j], below[i, j]) if (i, j) in above else ex.ZERO for j in indices]
        for i in indices
    ]


def _divisors_of(formula: ex.Expr) -> list[ex.Expr]:
    divisors = formula.denominators if isinstance(formula, ex.Product) else []
    return [factor for divisor in divisors for factor in ex.factors_of(divisor)]


def _conditional_caveats(analysis: ModelAnalysis) -> Iterator[Caveat]:
    """Yield what freezing time leaves out only at other values, such as seasons whose amplitude is 0."""
    graph, infection = analysis.graph, analysis.infection
    in_parameters = _AtState(analysis, {})
    at_start = _AtState(analysis, {x: in_parameters(item.initial) for x, item in graph.compartments.items()})
    for omission in omissions(graph, infection.active, infection.infected):
        condition = at_start(omission.condition)
        if not ex.is_literal(condition) and not analysis.frozen.point(condition):
            code = "W311" if omission.kind == "jump" else "W305"
            message = f"at values for which `{show(condition)}`, {omission.cause}"
            yield Caveat(Diagnostic(code, message, omission.remedy), condition)


def _is_linear_without_infection(analysis: ModelAnalysis) -> bool:
    """Return whether the uninfected have the same slopes at twice their numbers."""
    numerics = analysis.numerics
    free = np.flatnonzero(numerics.mask_of(analysis.infection.free))
    here, there = (numerics.jacobian_among(scale * numerics.dfe, free) for scale in (1.0, 2.0))
    return bool(abs(here - there).max() <= 1e-9 * abs(here).max())


def _other_states_caveat(analysis: ModelAnalysis) -> list[Caveat]:
    """Return the caveat of a model with several disease-free states, of which other values may pick another.

    Trials cannot map where that happens, so it is given whenever the uninfected have other parameters.
    """
    graph, infection = analysis.graph, analysis.infection
    uninfected = ConstantFolder(graph, infection.infected)
    rates = [rate for rate in graph.rates if not uninfected.is_zero(rate)]
    read = graph.reads(*rates, *(graph.compartments[name].initial for name in infection.free))
    defaults = analysis.frozen.parameters
    changed = tuple(ex.Compare((ex.Name(x), ex.exact(defaults[x])), "!=") for x in defaults if x in read)
    message = "there are several disease-free states, and this is the one that the default values lead to"
    hint = "at others it may be unstable or out of reach, which the whole module's `r0` checks"
    return [Caveat(Diagnostic("W702", message, hint), ex.Or(changed))] if changed else []


def _length(formulas: Iterable[ex.Expr]) -> int:
    return sum(1 for formula in formulas for _ in ex.walk(formula))


def _whole_state(analysis: ModelAnalysis, budget: Budget) -> dict[str, ex.Expr]:
    """Return the disease-free formulas of all compartments, with those that the analysis leaves out."""
    active = analysis.formulas.dfe_formulas.values
    if not active:
        raise NoFormula
    expander = Expander(analysis.frozen, budget, analysis.numerics.near_dfe)
    start = without_infection(expander)
    return {
        name: active.get(name) or expander.field.formula(start[name]) for name in analysis.graph.compartments
    }


def _as_written(graph: Graph, state: Mapping[str, ex.Expr]) -> dict[str, ex.Expr]:
    """Return a state in the spec's own compartments, where the analysis took differences of them."""
    formulas = dict(state)
    for name, total, parts in in_prevalence(graph)[1] if state else ():
        for label in graph.strata(total):
            stratum = label.removeprefix(total)
            terms = [formulas.pop(name + stratum), *(formulas[part + stratum] for part in parts)]
            formulas[label] = ex.add([term for term in terms if term != ex.ZERO])
    return formulas


def _switch_conditions(analysis: ModelAnalysis, state: Mapping[str, ex.Expr]) -> Iterator[ex.Expr]:
    """Yield for each switch that a parameter can move the condition that it stays as it is."""
    graph, point = analysis.graph, analysis.frozen.point
    starts = [item.initial for item in graph.compartments.values()] + [x.value for x in graph.dfe]
    at_state = _AtState(analysis, state)
    for node in graph.nodes(*graph.rates, *starts):
        for test in _tests_of(graph, node):
            left, right = map(at_state, test.operands)
            if ex.is_literal(left) and ex.is_literal(right):
                continue
            if _reads_state(graph, test):
                # A trace of infection decides a tie, so a tie is a side of its own.
                difference = point(left) - point(right)
                relation = "==" if difference == 0 else "<" if difference < 0 else ">"
            elif point(ex.Compare((left, right), test.relation)):
                relation = test.relation
            else:
                relation = _OPPOSITE[test.relation]
            if ex.is_literal(left):
                left, right, relation = right, left, ex.MIRRORED[relation]
            yield ex.Compare((left, right), relation)


def _reads_state(graph: Graph, formula: ex.Expr) -> bool:
    return not graph.reads(formula).isdisjoint(graph.compartments)


def _tests_of(graph: Graph, node: ex.Expr) -> list[ex.Compare]:
    """Return the comparisons that the exact analysis settles by the present values, to expand a node."""
    match node:
        case ex.Compare():
            return [node]
        case ex.If((truth, _, _)) | ex.Not((truth,)) if not isinstance(truth, _BOOLEAN):
            return [ex.Compare((truth, ex.ZERO), "!=")]
        case ex.And(truths) | ex.Or(truths):
            return [ex.Compare((x, ex.ZERO), "!=") for x in truths if not isinstance(x, _BOOLEAN)]
        case ex.Call((operand,), "abs"):
            return [ex.Compare((operand, ex.ZERO), ">=")]
        case ex.Call(operands, "min" | "max") if _reads_state(graph, node):
            return [ex.Compare(pair, "<=") for pair in itertools.combinations(operands, 2)]
    return []


class _AtState:
    """Rewrites formulas in the parameters alone, at the start and in a state that has formulas.

    An infected compartment that the state lacks is empty. Any other raises NoFormula.
    """

    def __init__(self, analysis: ModelAnalysis, state: Mapping[str, ex.Expr]) -> None:
        self._analysis, self._graph, self._state = analysis, analysis.graph, state
        self._of_let = RecursiveMemo[str, ex.Expr](lambda name: self(self._graph.lets[name].value))

    def __call__(self, formula: ex.Expr) -> ex.Expr:
        match formula:
            case ex.Tally():
                return ex.ZERO
            case ex.Name(name):
                return self._of_name(name)
        formula = ex.map_operands(formula, self)
        if _length([formula]) > _LONGEST:
            raise NoFormula
        if isinstance(formula, ex.Product) and ex.ZERO in formula.numerators:
            return ex.ZERO
        if isinstance(formula, ex.Sum):
            formula = ex.add([term for term in formula.operands if term != ex.ZERO])
        return ex.ZERO if ex.is_literal(formula) and evaluate(formula) == 0 else formula

    def _of_name(self, name: str) -> ex.Expr:
        if name in self._graph.parameters:
            return ex.Name(name)
        if name in self._graph.lets:
            return self._of_let(name)
        if name not in self._graph.compartments:
            return ex.exact(self._analysis.frozen.point.values[name])
        if name not in self._state and name not in self._analysis.infection.infected:
            raise NoFormula
        return self._state.get(name, ex.ZERO)


def _sign_conditions(analysis: ModelAnalysis, formulas: list[ex.Expr]) -> Iterator[ex.Expr]:
    """Yield that each difference keeps its sign, if it is a factor of a rate or of a formula.

    So a share such as `1 - p` is not negative, nor a net rate of loss or a population.
    """
    graph, point = analysis.graph, analysis.frozen.point
    rates = [x for x in _factors(graph, graph.rates) if not _reads_state(graph, x)]
    inner = [
        x for f in formulas for node in ex.walk(f) if isinstance(node, ex.Product) for x in node.operands
    ]
    in_parameters = _AtState(analysis, {})
    for factor in (*rates, *formulas, *inner):
        if isinstance(factor, ex.Sum) and any(isinstance(term, ex.Minus) for term in factor.operands):
            difference = in_parameters(factor)
            if not ex.is_literal(difference):
                yield ex.Compare((difference, ex.ZERO), ">=" if point(difference) >= 0 else "<=")


def _factors(graph: Graph, formulas: list[ex.Expr]) -> list[ex.Expr]:
    """Return the distinct factors and divisors of the formulas, through nested products and lets."""
    seen: dict[ex.Expr, None] = {}
    pending = formulas[::-1]
    while pending:
        formula = graph.resolve_let(pending.pop())
        if formula not in seen and isinstance(formula, ex.Product):
            pending += reversed(formula.operands)
        seen[formula] = None
    return [formula for formula in seen if not isinstance(formula, ex.Product)]
