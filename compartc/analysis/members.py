"""Summaries of each member of an ensemble, without keeping their trajectories."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compartc.analysis.depth import analysis_time
from compartc.analysis.freezing import check_earlier_events
from compartc.analysis.numeric.late_changes import has_late_changes
from compartc.analysis.numeric.scheduled import unseen_in
from compartc.analysis.numeric.screening import may_lack_threshold
from compartc.analysis.sampled import from_rows
from compartc.analysis.summaries import Measurer, is_of_run, is_sampled, measuring, unreached
from compartc.diagnostics import CompartcError, Findings, Source, error
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.checking.positions import misread_indices
from compartc.model.checking.scope import Scope
from compartc.model.ensemble_values import EnsembleValues
from compartc.model.evaluate import evaluate
from compartc.model.graph import Graph
from compartc.model.measured import UNSET, has_incidence, needs_rows
from compartc.model.timeline import changes_until, timed_settings
from compartc.model.variability import MEASURED
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.r0.many import basic_numbers
from compartc.simulate.batches import FAILED, NEVER, OF_OUTCOMES, Batch, Task
from compartc.simulate.dispatch import Where
from compartc.simulate.ensemble import Ensemble, RowsJob
from compartc.simulate.options import Options
from compartc.simulate.results import Results, gather
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import frozen_at
from compartc.simulate.stays import stay_faults
from compartc.simulate.times import end_and_step
from compartc.simulate.trajectory import Vector, part_of
from compartc.simulate.values import some_members
from compartc.spelling import did_you_mean

Found = dict[ex.Summary, Vector]

# At how many even times R0 and Rt are read in a stochastic run.
_STOCHASTIC_SAMPLES = 501


def summarise(ensemble: Ensemble, texts: Sequence[str], where: Where) -> Results:
    job = SummariesJob(ensemble.runner, texts, ensemble.options)
    gathered = gather(ensemble, job, where)
    columns = gathered.columns

    def column(text: str) -> Vector:
        if text not in columns:
            raise KeyError(f"`{text}` was not among the summaries: {did_you_mean(str(text), columns)}")
        return columns[text]

    outline, is_partial = ensemble.runner.outline, gathered.done < ensemble.size
    return Results(
        outline,
        ensemble.options,
        job.end,
        list(columns),
        column,
        gathered.outcomes,
        ensemble.warnings(),
        is_partial,
    )


def _is_qualified(failure: CompartcError | None) -> bool:
    """Return whether a summary's doubts are of use: it has a value, or they say why that is withheld."""
    return failure is None or failure.diagnostics[0].code == "E309"


def read_measure(graph: Graph, text: str) -> ex.Expr:
    findings = Findings(Source("<measure>", str(text)))
    formula = Scope.of(graph, findings).checked(parse_expression(findings), MEASURED, "a measure")
    findings.raise_errors()
    return ex.unplaced(formula)


class SummariesJob:
    """Its columns are the values of the texts. `at` is the time of the analysis and of the parameters."""

    def __init__(
        self,
        runner: Runner,
        texts: Sequence[str] | dict[str, ex.Expr],
        options: Options,
        at: float | None = None,
    ) -> None:
        self.runner, self.options, self._at = runner, options, at
        self.graph = graph = runner.program.graph
        self.time = analysis_time(graph, at)
        self.formulas = (
            texts if isinstance(texts, dict) else {text: read_measure(graph, text) for text in texts}
        )
        self._misread = misread_indices(graph, self.formulas.values())
        summaries = graph.summaries(*self.formulas.values())
        of_run = list(filter(is_of_run, summaries))
        self._zoomed = [x for x in of_run if is_sampled(graph, x) and not options.jumps]
        self._solved = [x for x in of_run if x not in self._zoomed]
        self._apart = [x for x in summaries if x not in self._solved]
        self._refuse_idle_options(of_run)
        self.end = np.array(end_and_step(runner.outline, options.until, options.step)[:1])
        self._rows: RowsJob | None = None
        if of_run:
            has_rows = any(needs_rows(graph, x) for x in self._solved)
            ending = options if has_rows else options._replace(times=self.end, until=None, step=None)
            if has_rows and not any(has_incidence(graph, x.operands[0]) for x in self._solved):
                times = np.linspace(graph.clock.start, self.end[0], _STOCHASTIC_SAMPLES)
                ending = options._replace(times=times, until=None, step=None)
            self._rows = RowsJob(measuring(runner, self._solved), ending)
        outline = runner.outline
        self.width = (
            self._rows.width if self._rows else outline.state_size**2 + outline.size(outline.parameters)
        )
        self.is_parallel = bool(self._rows and self._rows.is_parallel) and all(
            x.kind == "R0" for x in self._apart
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return SummariesJob, (self.runner, self.formulas, self.options, self._at)

    def refuse_idle_backend(self, backend: str) -> None:
        if self._rows is None and backend != "auto":
            raise error(
                "E505", "these summaries do not depend on `backend`", "leave it out: none of them needs a run"
            )

    def _refuse_idle_options(self, of_run: list[ex.Summary]) -> None:
        options, graph = self.options, self.graph
        if not self.formulas:
            raise error("E505", "there is nothing to measure", "give a summary, such as `peak(I)` or `R0`")
        idle = ["times", *([] if any(needs_rows(graph, x) for x in of_run) else ["step"])]
        idle += [] if of_run else ["until", "method", "rtol", "atol"]
        for name in idle:
            if (value := getattr(options, name)) is not None and not (
                isinstance(value, str) and value == "auto"
            ):
                hint = "leave it out" + ("; `until` ends the run" if of_run else ": none of them needs a run")
                raise error("E505", f"these summaries do not depend on `{name}`", hint)
        if (
            self._at is not None
            and len(of_run) == len(graph.summaries(*self.formulas.values()))
            and not self._names()
        ):
            raise error(
                "E505",
                "these summaries do not depend on `at`",
                "leave it out; `value(I, 30)` reads a run at a time",
            )

    def _names(self) -> set[str]:
        """The names that stand outside summaries."""
        found: set[str] = set()
        pending = list(self.formulas.values())
        while pending:
            if isinstance(node := pending.pop(), ex.Name) and node.name not in found:
                found.add(node.name)
                pending += [self.graph.lets[node.name].value] if node.name in self.graph.lets else []
            elif isinstance(node, ex.Operation) and not isinstance(node, ex.Summary):
                pending += node.operands
        return found

    def __call__(self, task: Task, halt: Any = NEVER) -> Batch:
        batch = (
            self._rows(task, halt)
            if self._rows
            else Batch(task.first, {}, np.zeros(task.size, np.int8), {}, {})
        )
        if halt[0]:
            return batch
        for warning in self._misread:
            batch.doubt(warning, slice(None))
        found: Found = {}
        p, y0 = self._parameters(task)
        across = EnsembleValues(
            self.graph, task.size, self.time, lambda x: part_of(self.runner.outline, x, p), found
        )
        if self._rows:
            found |= self._of_rows(self._rows, batch, across)
        has_failed = batch.outcomes == FAILED
        for summary in self._apart:
            found[summary] = np.full(task.size, np.nan)
            if summary.kind == "R0" and not has_late_changes(self.graph):
                found[summary] = self._r0(batch, p, y0)
                for doubt in unseen_in(self.graph, task.values, self.time).doubts:
                    batch.doubt(doubt, slice(None))
        reasons = self._one_by_one(task, batch, found, halt)
        columns = {text: np.where(has_failed, np.nan, across.values(x)) for text, x in self.formulas.items()}
        for text, formula in self.formulas.items():
            if (missing := np.isnan(columns[text]) & ~has_failed).any():
                k = int(missing.argmax())
                lacking = next((x for x in self.graph.summaries(formula) if np.isnan(found[x][k])), None)
                batch.faults[text] = (
                    task.first + k,
                    (reasons.get((lacking, k)) or unreached(lacking)).diagnostics[0],
                )
        return batch._replace(columns=columns)

    def _r0(self, batch: Batch, p: Vector, y0: Vector) -> Vector:
        """NaN where the analysis will say why there is none, or has to check it against the growth rate."""
        compiled = self.runner.analysed
        try:
            kernels = compiled.kernels
        except SimulationError:
            return np.full(len(p), np.nan)
        members_last = np.full(len(p), self.time), p.T, kernels.from_model(y0.T)
        found = basic_numbers(kernels, *members_last)
        found.values[may_lack_threshold(self.runner.program, kernels, *members_last)] = np.nan
        for doubt, members in found.doubts.values():
            batch.doubt(self.runner.diagnostic(compiled, doubt), members)
        for warning, members in stay_faults(self.runner.program, p, y0, lasting_only=True):
            batch.doubt(warning, members)
            if warning.code == "W313":  # more leave after a fixed stay than are there
                found.values[members] = np.nan
        return found.values

    def _parameters(self, task: Task) -> tuple[Vector, Vector]:
        """At `time`; and the initial states."""
        graph, runner = self.graph, self.runner
        if not (
            self._names()
            or self._apart
            or any(x.kind == "value" and needs_rows(graph, x) for x in self._solved)
        ):
            return np.empty((task.size, 0)), np.empty((task.size, 0))
        module = runner.program.compiled("numpy", analysed=any(x.kind == "R0" for x in self._apart)).module
        p, y0 = runner.start(module, task.values, task.size)
        if (values := frozen_at(task.values, self.time)) is not task.values:
            p = runner.start(module, values, task.size)[0]
        timed = timed_settings(graph)
        if any(not (ex.is_literal(x.trigger) and evaluate(x.trigger) > self.time) for x in timed):
            for k in range(task.size):
                check_earlier_events(graph, some_members(runner.outline, task.values, k), self.time)
                given = {
                    x: v for x, v in some_members(runner.outline, values, k).items() if x in graph.parameters
                }
                p[k] = module.parameters(**given | changes_until(graph, given, self.time))
        return p, y0

    def _of_rows(self, job: RowsJob, batch: Batch, across: EnsembleValues) -> Found:
        if len(job.times) == 1 and self._solved:  # the members then stand in for the times
            rows, p, _ = batch.columns.values()
            if not any(needs_rows(self.graph, x) for x in self._solved):
                outputs = job.model.outputs(job.times, rows[:, -1].T, p.T, {})
                finals = (np.broadcast_to(np.ravel(output), len(rows)) for output in outputs)
                return {x: np.where(v == UNSET, np.nan, v) for x, v in zip(self._solved, finals, strict=True)}
        found = {}
        for summary, rows in zip(self._solved, job.outputs(batch).values(), strict=True):
            values = rows[:, -1]
            if needs_rows(self.graph, summary):
                time = across.values(summary.operands[1]) if summary.kind == "value" else None
                values = from_rows(self.graph, summary, job.times, rows, time)
            found[summary] = np.where(values == UNSET, np.nan, values)
        return found

    def _one_by_one(
        self, task: Task, batch: Batch, found: Found, halt: Any
    ) -> dict[tuple[ex.Summary | None, int], CompartcError]:
        """Fills in what has no quicker way. Returns why each that is left has no value."""
        reasons: dict[tuple[ex.Summary | None, int], CompartcError] = {}
        is_open = np.any([np.isnan(found[x]) for x in self._apart], axis=0) & (batch.outcomes != FAILED)
        for k in np.flatnonzero(is_open).tolist():
            given = some_members(self.runner.outline, task.values, k)
            measurer = Measurer(self.runner, given, self.time, self._zoomed, self.options)
            for summary in () if halt[0] else self._apart:
                try:
                    found[summary][k] = measurer(summary)
                except CompartcError as failure:
                    reasons[summary, k] = failure
            for doubt in measurer.doubts(*(x for x in self._apart if _is_qualified(reasons.get((x, k))))):
                if doubt.code not in OF_OUTCOMES:
                    batch.doubt(doubt, k)
        return reasons
