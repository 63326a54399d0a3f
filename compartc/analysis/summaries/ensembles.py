"""Summaries of each member of an ensemble, without keeping their trajectories.

A measure is a formula in summaries, such as `peak(I) / N`. Each measure gives a column, with a value for each
member.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compartc.analysis.model_analysis import analysis_time
from compartc.analysis.summaries.evaluator import (
    SummaryEvaluator,
    is_of_run,
    is_sampled,
    measuring,
    unreached,
)
from compartc.analysis.summaries.of_rows import from_rows
from compartc.analysis.time_dependence import check_earlier_events, has_delayed_changes, neglected_changes
from compartc.diagnostics import CompartcError, Findings, Source, error
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.capabilities import Operation, require
from compartc.model.checking.positions import misread_indices
from compartc.model.checking.scope import Scope
from compartc.model.dependencies import MEASURED
from compartc.model.evaluate import EnsembleEvaluator, evaluate
from compartc.model.graph import Graph
from compartc.model.summary_states import UNSET, has_incidence, needs_rows
from compartc.model.timeline import changes_until, timed_settings
from compartc.simulate.dispatch import Workers
from compartc.simulate.ensemble import Ensemble, RowsJob
from compartc.simulate.options import RunOptions
from compartc.simulate.reproduction import r0_of_members
from compartc.simulate.results import EnsembleResults, gather
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import frozen_at
from compartc.simulate.tasks import FAILED, NO_HALT, STATUS_WARNINGS, Task, TaskResult
from compartc.simulate.times import end_and_step
from compartc.simulate.trajectory import Vector, part_of
from compartc.simulate.values import some_members
from compartc.spelling import did_you_mean

SummaryValues = dict[ex.Summary, Vector]

# At how many even times R0 and Rt are read in a stochastic run.
_STOCHASTIC_SAMPLES = 501


def summarise(ensemble: Ensemble, texts: Sequence[str], where: Workers) -> EnsembleResults:
    """Run an ensemble, and return a column for each of the measures in `texts`."""
    job = SummariesJob(ensemble.runner, texts, ensemble.options)
    gathered = gather(ensemble, job, where)
    columns = gathered.columns

    def column(text: str) -> Vector:
        if text not in columns:
            raise KeyError(f"`{text}` was not among the summaries: {did_you_mean(str(text), columns)}")
        return columns[text]

    is_partial = gathered.done < ensemble.size
    return EnsembleResults(
        ensemble.runner.outline,
        ensemble.options,
        job.end,
        list(columns),
        column,
        gathered.outcomes,
        ensemble.warnings(),
        is_partial,
    )


def _has_useful_warnings(failure: CompartcError | None) -> bool:
    """Return whether a summary's warnings are of use: it has a value, or they say why that is withheld."""
    return failure is None or failure.diagnostics[0].code == "E309"


def read_measure(graph: Graph, text: str) -> ex.Expr:
    """Parse and check a measure, and return its formula."""
    findings = Findings(Source("<measure>", str(text)))
    formula = Scope.of(graph, findings).checked(parse_expression(findings), MEASURED, "a measure")
    findings.raise_errors()
    return ex.unplaced(formula)


def need_runs(graph: Graph, texts: Sequence[str]) -> bool:
    """Return whether one of these measures needs a run of the model, and not only its analysis."""
    return any(map(is_of_run, graph.summaries(*(read_measure(graph, text) for text in texts))))


class SummariesJob:
    """A job that evaluates measures for a batch of members, with a column for each.

    `at` is the time of the analysis and of the parameters.
    """

    def __init__(
        self,
        runner: Runner,
        texts: Sequence[str] | dict[str, ex.Expr],
        options: RunOptions,
        at: float | None = None,
    ) -> None:
        self.runner = runner
        self.options = options
        self._at = at
        self.graph = graph = runner.program.graph
        self.time = analysis_time(graph, at)
        self.formulas = (
            texts if isinstance(texts, dict) else {text: read_measure(graph, text) for text in texts}
        )
        self._index_warnings = misread_indices(graph, self.formulas.values())
        summaries = graph.summaries(*self.formulas.values())
        of_run = list(filter(is_of_run, summaries))
        if len(of_run) < len(summaries):  # the others are of the analysis, which rests on R0
            require(Operation.R0, runner.outline.features)
            if self.time > graph.clock.start:
                require(Operation.R0_AT, runner.outline.features)
        # Summaries of R0 or Rt in a deterministic run, which is repeated at ever closer times.
        self._sampled = [x for x in of_run if is_sampled(graph, x) and not options.jumps]
        # Summaries that one run of the whole batch gives.
        self._of_batch_run = [x for x in of_run if x not in self._sampled]
        # All the others: the sampled ones, and those of the analysis.
        self._by_member = [x for x in summaries if x not in self._of_batch_run]
        self._refuse_idle_options(of_run)
        self.end = np.array(end_and_step(runner.outline, options.until, options.step)[:1])
        self._rows: RowsJob | None = None
        if of_run:
            has_rows = any(needs_rows(graph, x) for x in self._of_batch_run)
            run_options = options if has_rows else options._replace(times=self.end, until=None, step=None)
            if has_rows and not any(has_incidence(graph, x.operands[0]) for x in self._of_batch_run):
                times = np.linspace(graph.clock.start, self.end[0], _STOCHASTIC_SAMPLES)
                run_options = options._replace(times=times, until=None, step=None)
            self._rows = RowsJob(measuring(runner, self._of_batch_run), run_options)
        outline = runner.outline
        if self._rows:
            self.width = self._rows.width
        else:
            self.width = outline.state_size**2 + outline.size(outline.parameters)
        self.is_parallel = bool(self._rows and self._rows.is_parallel) and all(
            x.kind == "R0" for x in self._by_member
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return SummariesJob, (self.runner, self.formulas, self.options, self._at)

    def refuse_idle_backend(self, backend: str) -> None:
        """Raise an error if a back end was chosen although no summary needs a run."""
        if self._rows is None and backend != "auto":
            raise error(
                "E505",
                f"these summaries do not depend on {option('backend')}",
                "leave it out: none of them needs a run",
            )

    def _refuse_idle_options(self, of_run: list[ex.Summary]) -> None:
        """Raise an error if an option was given that none of the summaries depends on."""
        options, graph = self.options, self.graph
        if not self.formulas:
            raise error("E505", "there is nothing to measure", "give a summary, such as `peak(I)` or `R0`")
        idle = ["times"]
        if not any(needs_rows(graph, x) for x in of_run):
            idle.append("step")
        if not of_run:
            idle += ["until", "method", "dt", "rtol", "atol"]
        default_method = RunOptions().for_model(self.runner.outline).method
        for name in idle:
            value = getattr(options, name)
            is_default = value is None or (isinstance(value, str) and value in ("auto", default_method))
            if not is_default:
                hint = "leave it out: none of them needs a run"
                if of_run:
                    hint = f"leave it out; {option('until')} ends the run"
                raise error("E505", f"these summaries do not depend on {option(name)}", hint)
        if (
            self._at is not None
            and len(of_run) == len(graph.summaries(*self.formulas.values()))
            and not self._names_outside_summaries()
        ):
            raise error(
                "E505",
                f"these summaries do not depend on {option('at')}",
                "leave it out; `value(I, 30)` reads a run at a time",
            )

    def _names_outside_summaries(self) -> set[str]:
        """Return the names that the measures read outside summaries, also through lets."""
        names: set[str] = set()
        pending = list(self.formulas.values())
        while pending:
            node = pending.pop()
            if isinstance(node, ex.Name) and node.name not in names:
                names.add(node.name)
                if node.name in self.graph.lets:
                    pending.append(self.graph.lets[node.name].value)
            elif isinstance(node, ex.Operation) and not isinstance(node, ex.Summary):
                pending += node.operands
        return names

    def __call__(self, task: Task, halt: Any = NO_HALT) -> TaskResult:
        """Return the task's batch, with NaN where a member has no value. `halt[0]` asks it to stop."""
        if self._rows:
            batch = self._rows(task, halt)
        else:
            batch = TaskResult(task.first, {}, np.zeros(task.size, np.int8), {}, {})
        if halt[0]:
            return batch
        for warning in self._index_warnings:
            batch.add_caveat(warning, slice(None))
        by_summary: SummaryValues = {}
        p, y0 = self._parameters(task)
        evaluator = EnsembleEvaluator(
            self.graph, task.size, self.time, lambda x: part_of(self.runner.outline, x, p), by_summary
        )
        if self._rows:
            by_summary |= self._values_from_run(self._rows, batch, evaluator)
        has_failed = batch.outcomes == FAILED
        for summary in self._by_member:
            by_summary[summary] = np.full(task.size, np.nan)
            if summary.kind == "R0" and not has_delayed_changes(self.graph):
                by_summary[summary], warnings = r0_of_members(self.runner, self.time, p, y0)
                for warning, members in warnings:
                    batch.add_caveat(warning, members)
                for warning in neglected_changes(self.graph, task.values, self.time).warnings:
                    batch.add_caveat(warning, slice(None))
        reasons = self._fill_in_by_member(task, batch, by_summary, halt)
        columns = {
            text: np.where(has_failed, np.nan, evaluator.values(x)) for text, x in self.formulas.items()
        }
        for text, formula in self.formulas.items():
            missing = np.isnan(columns[text]) & ~has_failed
            if missing.any():
                k = int(missing.argmax())
                lacking = next((x for x in self.graph.summaries(formula) if np.isnan(by_summary[x][k])), None)
                failure = reasons.get((lacking, k)) or unreached(lacking)
                batch.faults[text] = (task.first + k, failure.diagnostics[0])
        return batch._replace(columns=columns)

    def _parameters(self, task: Task) -> tuple[Vector, Vector]:
        """Return the parameters at `time` and the initial states, each with a row for each member.

        Both have no columns if no measure needs them.
        """
        graph, runner = self.graph, self.runner.at_mean
        if not (
            self._names_outside_summaries()
            or self._by_member
            or any(x.kind == "value" and needs_rows(graph, x) for x in self._of_batch_run)
        ):
            return np.empty((task.size, 0)), np.empty((task.size, 0))
        module = runner.program.compiled(
            "numpy", analysed=any(x.kind == "R0" for x in self._by_member)
        ).module
        p, y0 = runner.start(module, task.values, task.size)
        values = frozen_at(task.values, self.time)
        if values is not task.values:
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

    def _values_from_run(
        self, job: RowsJob, batch: TaskResult, evaluator: EnsembleEvaluator
    ) -> SummaryValues:
        """Return each member's value of the summaries that the run gives, with NaN for none."""
        if len(job.times) == 1 and self._of_batch_run:  # the members then stand in for the times
            rows, p, _ = batch.columns.values()
            if not any(needs_rows(self.graph, x) for x in self._of_batch_run):
                outputs = job.model.outputs(job.times, rows[:, -1].T, p.T, {})
                finals = (np.broadcast_to(np.ravel(output), len(rows)) for output in outputs)
                return {
                    x: np.where(v == UNSET, np.nan, v)
                    for x, v in zip(self._of_batch_run, finals, strict=True)
                }
        by_summary = {}
        for summary, rows in zip(self._of_batch_run, job.outputs(batch).values(), strict=True):
            values = rows[:, -1]
            if needs_rows(self.graph, summary):
                time = evaluator.values(summary.operands[1]) if summary.kind == "value" else None
                values = from_rows(self.graph, summary, job.times, rows, time)
            by_summary[summary] = np.where(values == UNSET, np.nan, values)
        return by_summary

    def _fill_in_by_member(
        self, task: Task, batch: TaskResult, by_summary: SummaryValues, halt: Any
    ) -> dict[tuple[ex.Summary | None, int], CompartcError]:
        """Evaluate the summaries that are still NaN in `by_summary`, one member at a time.

        Return the error for each summary and member that is left without a value.
        """
        reasons: dict[tuple[ex.Summary | None, int], CompartcError] = {}
        is_open = np.any([np.isnan(by_summary[x]) for x in self._by_member], axis=0) & (
            batch.outcomes != FAILED
        )
        for k in np.flatnonzero(is_open).tolist():
            given = some_members(self.runner.outline, task.values, k)
            evaluator = SummaryEvaluator(self.runner, given, self.time, self._sampled, self.options)
            if not halt[0]:
                for summary in self._by_member:
                    try:
                        by_summary[summary][k] = evaluator(summary)
                    except CompartcError as failure:
                        reasons[summary, k] = failure
            for warning in evaluator.warnings(
                *(x for x in self._by_member if _has_useful_warnings(reasons.get((x, k))))
            ):
                if warning.code not in STATUS_WARNINGS:
                    batch.add_caveat(warning, k)
        return reasons
