"""The values of expressions that hold summaries, such as `peak(I) / dfe(S)`."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from compartc.analysis.model_analysis import ModelAnalysis
from compartc.analysis.summaries.of_analysis import (
    AnalysisSummaries,
)
from compartc.analysis.summaries.of_rows import from_curve, from_rows
from compartc.analysis.time_dependence import frozen_values, neglected_changes
from compartc.diagnostics import CompartcError, Diagnostic, error, once_each
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.dependencies import SUMMARIES, Dependencies
from compartc.model.evaluate import Evaluator, Point
from compartc.model.graph import Graph
from compartc.model.recursion import RecursiveMemo
from compartc.model.summary_states import UNSET, has_incidence, needs_rows, with_summaries
from compartc.model.timeline import changes_until
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.times import end_and_step, output_times
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.simulate.values import Values

_MOST_RANKINGS = 500


def is_of_run(summary: ex.Summary) -> bool:
    """Return whether the summary needs a run, as `peak(I)` does, and not the analysis."""
    return summary.kind in SUMMARIES and SUMMARIES[summary.kind].needs == Dependencies.RUN


def measuring(runner: Runner, summaries: Sequence[ex.Summary]) -> Runner:
    """Return a runner whose outputs are these summaries of a run."""
    label = "\n".join(map(show, summaries))
    return runner.derived(label, lambda: with_summaries(runner.program.graph, summaries))


def is_sampled(graph: Graph, summary: ex.Summary) -> bool:
    """Return whether the summary's argument holds R0 or Rt, and no `incidence`.

    Those two can be sampled at any time, whereas `incidence` exists only in the rows.
    """
    return needs_rows(graph, summary) and not has_incidence(graph, summary.operands[0])


def unreached(summary: ex.Summary | None) -> CompartcError:
    """Return the error for a summary of a run without a value, or with None for undefined arithmetic."""
    reasons = {"first_time": "it never holds in this run", "value": "that is outside the run"}
    if summary is None or summary.kind not in reasons:
        return error("E307", "the result is undefined", "look for a root or logarithm of a negative number")
    return error("E307", f"`{show(summary)}` has no value: {reasons[summary.kind]}")


class SummaryEvaluator:
    """Evaluates formulas in summaries, for one set of values.

    It has one run and one analysis, and makes each only if it is needed.
    """

    def __init__(
        self,
        runner: Runner,
        given: Values,
        time: float | None,
        of_run: Sequence[ex.Summary],
        options: RunOptions | None = None,
    ) -> None:
        """Take in `of_run` all the summaries of a run that will be asked for, so that one run serves."""
        self.runner = runner
        self.graph = runner.program.graph
        self.given = dict(given)
        self.time = self.graph.clock.start if time is None else time
        self._of_run = list(of_run)
        self._options = options or RunOptions()
        self._name = RecursiveMemo(self._value_of)
        self._evaluator = Evaluator(self._name, self._summary, self.graph.axes)
        self._run_warnings: list[Diagnostic] = []
        self._assumed: dict[ex.Summary, float] = {}

    @cached_property
    def analysis(self) -> ModelAnalysis:
        """Return the analysis of the model as it is at `time`."""
        neglected = neglected_changes(self.graph, self.given, self.time)
        values = frozen_values(self.graph, self.given, self.time)
        return ModelAnalysis(self.runner, values, self.time, neglected=neglected)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        given = frozen_values(self.graph, self.given, self.time)
        return {name: value for name, value in given.items() if name in self.graph.parameters}

    @cached_property
    def _set_by_events(self) -> dict[str, Any]:
        return changes_until(self.graph, self._settings, self.time)

    @cached_property
    def point(self) -> Point:
        """Return an evaluator with the parameters as they are at `time`, after the events so far."""
        return Point(self.graph, self.time, self._settings | self._set_by_events)

    def __call__(self, expr: ex.Expr) -> float:
        """Return the formula's value. Raise `CompartcError`, with the reason, if a summary has none."""
        return self._evaluator(expr)

    def warnings(self, *formulas: ex.Expr) -> list[Diagnostic]:
        """Return the warnings that qualify these formulas' values, once those have been asked for."""
        warnings: list[Diagnostic] = []
        for summary in self.graph.summaries(*formulas):
            if is_of_run(summary):
                warnings += self._run_warnings
                continue
            # A summary without a value keeps the warnings that were found before it failed.
            with contextlib.suppress(CompartcError):
                warnings += self.of_analysis.warnings(summary)
        return once_each(warnings)

    def _value_of(self, name: str) -> Any:
        """Return the value of a let or a parameter."""
        let = self.graph.lets.get(name)
        if let and let.axes:
            variables = ex.variables_of(ex.own_indices(let.axes))
            return self._evaluator.array(let.value, variables)
        return self(let.value) if let else self.point.values[name]

    @cached_property
    def of_analysis(self) -> AnalysisSummaries:
        """Return the evaluator of the summaries that come from the analysis, such as `R0`."""
        return AnalysisSummaries(self.analysis, self.point, self._set_by_events.keys())

    def _summary(self, summary: ex.Summary) -> float:
        """Return the value of one summary, or raise an error that says why it has none."""
        if summary in self._assumed:
            return self._assumed[summary]
        if is_of_run(summary):
            value = self._run_values[summary]
            if value == UNSET:
                raise CompartcError(
                    self.graph.fault("E307", summary.span, unreached(summary).diagnostics[0].message)
                )
            return value
        return self.of_analysis.value(summary)

    def in_other_ranks(self, *formulas: ex.Expr) -> Iterator["SummaryEvaluator"]:
        """Yield copies with any eigenvalues in the place of those that the formulas name by rank."""
        ranked = [x for x in self.graph.summaries(*formulas) if x.kind in ("growth_rate", "eigenvalue")]
        if not ranked:
            return
        candidates = []
        for summary in ranked:
            spectrum = self.of_analysis.spectrum(summary)
            is_rate = summary.kind == "growth_rate"
            candidates.append(spectrum.growth_rates if is_rate else spectrum.eigenvalues.real)
        for values in itertools.islice(itertools.product(*candidates), _MOST_RANKINGS):
            other = SummaryEvaluator(self.runner, self.given, self.time, [])
            other.analysis = self.analysis
            other._assumed = dict(zip(ranked, values, strict=True))
            yield other

    def _rows(self, runner: Runner, times: Any) -> Trajectory:
        """Run the model, with rows at these times, or with None at the run's own. Keep its warnings."""
        rows: dict[str, Any] = {} if times is None else {"times": times, "until": None, "step": None}
        run = runner.run(self.given, self._options._replace(**rows))
        self._run_warnings = once_each([*self._run_warnings, *(x for x in run.warnings if x.code != "W402")])
        return run

    @cached_property
    def _run_values(self) -> dict[ex.Summary, float]:
        """Return the values of all the summaries of the run, with `UNSET` for one that has none."""
        runner = measuring(self.runner, self._of_run)
        graph = self.graph
        end = np.array(end_and_step(runner.outline, self._options.until, None)[:1])
        on_rows = [needs_rows(graph, x) and not is_sampled(graph, x) for x in self._of_run]
        run = self._rows(runner, None if any(on_rows) else end)
        values = {}
        for k, (summary, column) in enumerate(zip(self._of_run, run.outputs, strict=True)):
            time = self.point(summary.operands[1]) if summary.kind == "value" else None
            if on_rows[k]:
                values[summary] = float(from_rows(graph, summary, run.t, column[None], time)[0])
            elif is_sampled(graph, summary) and summary.kind != "final":
                values[summary] = self._sampled(summary, runner, k, time, end[0])
            else:
                values[summary] = float(column[-1])
        return values

    def _sampled(self, summary: ex.Summary, runner: Runner, k: int, time: float | None, end: float) -> float:
        """Return a summary of R0 or Rt, the runner's output `k`, by sampling it in repeated runs."""

        def curve(times: Vector) -> Vector:
            """Return the output at these times. With the end among the times, the steps stay the same."""
            return self._rows(runner, np.append(times, end)).outputs[k][:-1]

        if self.graph.clock.discrete:
            steps = output_times(runner.outline, end, None)
            return float(from_rows(self.graph, summary, steps, curve(steps)[None], time)[0])
        if time is not None:
            return float(curve(np.array([time]))[0]) if self.graph.clock.start <= time <= end else UNSET
        return from_curve(summary.kind, curve, runner.step_ends(self.given, self._options, end))
