"""Summaries of each member of an ensemble, without keeping their trajectories."""

from collections.abc import Sequence

import numpy as np

from compartc.analysis.summaries import Measurer, is_of_run, measuring
from compartc.diagnostics import CompartcError, Findings, Source, error
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.broadcast import Broadcaster
from compartc.model.graph import Graph
from compartc.model.measured import UNSET, needs_rows
from compartc.model.needs import MEASURED
from compartc.model.scope import Scope
from compartc.simulate.ensemble import Ensemble, Results
from compartc.simulate.times import output_times
from compartc.simulate.trajectory import Vector
from compartc.spelling import did_you_mean

# How many numbers of the members' parameters and states are held at a time.
_MOST_HELD = 1_000_000


def summarise(ensemble: Ensemble, texts: Sequence[str]) -> Results:
    runner, options = ensemble.runner, ensemble.options
    graph = runner.program.graph
    formulas = {text: _read(graph, text) for text in texts}
    if not graph.summaries(*formulas.values()):
        raise error("E505", "`summaries` holds no summary", 'give, say, `["peak(I)", "final(R)"]`')
    in_kernel = {x: _of_run_alone(graph, f) for x, f in formulas.items() if _is_for_kernel(graph, f)}
    if options.times is not None or (options.step is not None and len(in_kernel) == len(formulas)):
        given = "step" if options.times is None else "times"
        raise error(
            "E505", f"these summaries do not depend on `{given}`", "leave it out; `until` ends the run"
        )
    end = output_times(runner.outline, options.until, options.step)[-1:]
    columns = {text: np.full(ensemble.size, np.nan) for text in formulas}
    apart = {text: formula for text, formula in formulas.items() if text not in in_kernel}
    of_run = list(filter(is_of_run, graph.summaries(*apart.values())))
    if in_kernel or of_run:
        _in_kernel(ensemble, in_kernel, end, columns)
    for member in np.flatnonzero(~ensemble.has_failed()).tolist() if apart else ():
        measure = Measurer(runner, ensemble.values_of(member), None, of_run, options)
        for text, formula in apart.items():
            try:
                columns[text][member] = measure(formula)
            except CompartcError as failure:
                ensemble.note_missing(text, member, failure.diagnostics[0])

    def column(text: str) -> Vector:
        if text not in columns:
            raise KeyError(f"`{text}` was not among the summaries: {did_you_mean(str(text), columns)}")
        return columns[text]

    return Results(runner.outline, end, list(columns), column, ensemble.outcomes, ensemble.warnings())


def _read(graph: Graph, text: str) -> ex.Expr:
    findings = Findings(Source("<summary>", str(text)))
    formula = Scope.of(graph, findings).checked(parse_expression(findings), MEASURED, "a claim")
    findings.raise_errors()
    return formula


def _is_for_kernel(graph: Graph, formula: ex.Expr) -> bool:
    is_summed = any(isinstance(x, ex.Total | ex.Element) and graph.summaries(x) for x in ex.walk(formula))
    return not is_summed and all(is_of_run(x) and not needs_rows(graph, x) for x in graph.summaries(formula))


def _of_run_alone(graph: Graph, expr: ex.Expr) -> ex.Expr:
    """Arithmetic on summaries of the run: a parameter is its value at the start."""
    if isinstance(expr, ex.Summary) or ex.is_literal(expr):
        return expr
    if not graph.summaries(expr):
        return ex.Summary((expr, ex.exact(graph.clock.start)), "value")
    if isinstance(expr, ex.Name):
        return _of_run_alone(graph, graph.lets[expr.name].value)
    return ex.map_operands(expr, lambda operand: _of_run_alone(graph, operand))


def _in_kernel(
    ensemble: Ensemble, formulas: dict[str, ex.Expr], end: Vector, columns: dict[str, Vector]
) -> None:
    summaries = ensemble.runner.program.graph.summaries(*formulas.values())
    runner = measuring(ensemble.runner, summaries) if summaries else ensemble.runner
    module, outline = runner.program.compiled(ensemble.backend(runner)).module, runner.outline
    # A whole number of the module's chunks, so that the lanes hold the same members in any batch.
    chunks = _MOST_HELD // (outline.state_size + outline.size(outline.parameters)) // module._CHUNK
    for batch in ensemble.batches(runner, end, max(chunks, 8) * module._CHUNK):
        if not summaries:
            continue
        has_failed = ensemble.has_failed(batch.members)
        outputs = module._outputs(end, batch.rows[:, -1].T, batch.p.T, batch.y0.T)
        found = {
            x: np.where(value == UNSET, np.nan, value) for x, value in zip(summaries, outputs, strict=True)
        }
        evaluate = Broadcaster({}, lambda _: np.nan, found.__getitem__)
        for text, formula in formulas.items():
            columns[text][batch.members] = np.where(has_failed, np.nan, np.ravel(evaluate(formula)))
