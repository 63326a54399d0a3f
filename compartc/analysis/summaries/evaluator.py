"""The values of expressions that hold summaries, such as `peak(I) / dfe(S)`."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from compartc.analysis.depth import examine
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.numeric.growth_rates import R0_RESULT
from compartc.analysis.numeric.stability import Spectrum, spectrum
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.responsive import critical_value_of
from compartc.analysis.summaries.of_analysis import (
    OF_ANY_SIZE,
    missing,
    of_any_size,
    of_small_models,
    single_parameter,
)
from compartc.analysis.summaries.of_rows import from_curve, from_rows
from compartc.analysis.time_dependence import changes_missed_at, frozen_values
from compartc.diagnostics import CompartcError, Diagnostic, error, once_each
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.broadcast import Broadcaster
from compartc.model.dependencies import SUMMARIES, VERDICTS, Dependencies
from compartc.model.evaluate import Point, evaluate
from compartc.model.graph import Graph
from compartc.model.omissions import is_of_seasons
from compartc.model.recursion import RecursiveMemo
from compartc.model.scalar import stratum_name
from compartc.model.summary_states import UNSET, has_incidence, needs_rows, with_summaries
from compartc.model.timeline import changes_until
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.times import end_and_step, output_times
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.simulate.values import Values

_MOST_RANKINGS = 500
_RESTING_ON_R0 = ("R0", "elasticity", "critical", "strain_R0", "backward", "invasion")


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


def _equilibrium_operands(summary: ex.Summary) -> Sequence[ex.Expr]:
    """Return the operands that choose an endemic equilibrium. An eigenvalue's first operand is its rank."""
    return summary.operands[1:] if summary.kind == "eigenvalue" else summary.operands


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
        self._run_warnings: list[Diagnostic] = []
        self._assumed: dict[ex.Summary, float] = {}

    @cached_property
    def examined(self) -> FullAnalysis | R0Analysis:
        """Return the analysis at `time`, whatever the model's size."""
        neglected = changes_missed_at(self.graph, self.given, self.time)
        return examine(
            self.runner, frozen_values(self.graph, self.given, self.time), self.time, neglected=neglected
        )

    @property
    def study(self) -> FullAnalysis:
        """Return the full analysis, or raise an error if the model is too large for it."""
        if isinstance(self.examined, R0Analysis):
            raise self.examined.refusal("this")
        return self.examined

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
        if self.graph.axes:
            return float(Broadcaster(self.graph.axes, self._name, self._summary)(expr))
        return evaluate(expr, self._name, self._summary)

    def doubts(self, *formulas: ex.Expr) -> list[Diagnostic]:
        """Return the warnings that qualify these formulas' values, once those have been asked for."""
        found: list[Diagnostic] = []
        for summary in self.graph.summaries(*formulas):
            with contextlib.suppress(CompartcError):
                found += self._run_warnings if is_of_run(summary) else self._doubts_of(summary)
        return once_each(found)

    def _doubts_of(self, summary: ex.Summary) -> Iterator[Diagnostic]:
        """Yield the warnings that qualify one summary of the analysis."""
        numerics = self.examined.numerics
        name = summary.subject or ""
        shown = show(summary)
        if summary.kind.endswith("critical") and name in self._set_by_events:
            message = f"`{shown}` is a value for t = {self.time:g}, after an event has set `{name}`"
            yield Diagnostic("W305", message, "it is not the value to start with")
        yield from numerics.checks.warnings
        if summary.kind.startswith("periodic"):
            yield from (x for x in numerics.doubts if not is_of_seasons(x))
            yield from self.examined.beyond.with_period(self._period(summary)).doubts
            return
        yield from numerics.checked_doubts + numerics.neglected.doubts
        if summary.kind == "final_size" and self.examined.beyond.outbreak.is_frozen:
            message = (
                f"`final_size()` keeps the parameters as they are at t = {self.time:g}, and applies no events"
            )
            yield Diagnostic("W305", message, "`final(…)` of a long run allows for them")
        if summary.kind in VERDICTS - {"backward"} | {"total_bound"} and self.graph.changes_in_a_run:
            message = (
                f"`{shown}` is for the model as it is at t = {self.time:g}, but this one changes in a run"
            )
            yield Diagnostic("W305", message, "test it `at` a time after its last change too")
        if summary.kind == "critical" and self.study.is_out_of_range(name, value := self._summary(summary)):
            low, high = self.graph.parameters[name].bounds or (0, 0)
            message = f"`{shown}` is {value:.6g}, outside the declared range [{low:g}, {high:g}]"
            yield Diagnostic("W309", message, "within that range, this parameter alone cannot bring R0 to 1")
        is_at_endemic = summary.kind in ("growth_rate", "eigenvalue", "invasion", "globally_stable")
        if summary.kind != "endemic" and not (is_at_endemic and _equilibrium_operands(summary)):
            return
        points = self.study.endemic
        if not summary.operands and len(points) > 1:
            state = "stable" if spectrum(self.study.numerics, points[0]).is_stable else "unstable"
            message = f"`{shown}` is that of the lowest of {len(points)} endemic equilibria, which is {state}"
            yield Diagnostic("W308", message, f"say which is meant, as in `endemic({name}, {len(points)})`")
        elif not self.study.is_endemic_complete:
            message = f"`{shown}` counts the endemic equilibria that were found, and there may be others"
            yield Diagnostic("W308", message, "a long run shows which one the model reaches")

    def _value_of(self, name: str) -> Any:
        """Return the value of a let or a parameter."""
        let = self.graph.lets.get(name)
        if let and let.axes:
            variables = ex.variables_of(ex.own_indices(let.axes))
            return Broadcaster(self.graph.axes, self._name, self._summary)(let.value, variables)
        return self(let.value) if let else self.point.values[name]

    def _period(self, summary: ex.Summary) -> float | None:
        return self.point(summary.operands[0]) if summary.operands else None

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
        examined = self.examined
        name = summary.subject or ""
        if not examined.has_r0 and summary.kind in _RESTING_ON_R0:
            raise examined.numerics.checks.refusal(R0_RESULT)
        if summary.kind in ("dfe", "endemic") and name not in examined.numerics.totals(examined.numerics.dfe):
            raise missing(self.examined, summary, f"`{name}` only accumulates, so the analysis leaves it out")
        match summary.kind:
            case "R0":
                return examined.r0
            case "elasticity":
                return examined.elasticity(name)
            case "dfe":
                return self._in_state(summary, examined.numerics.dfe)
            case kind if kind in OF_ANY_SIZE:
                return of_any_size(examined, summary, self._period(summary))
        study = self.study
        match summary.kind:
            case "critical":
                critical = study.critical_value(single_parameter(study, summary))
                if critical is None:
                    if study.checks.is_withheld(critical_value_of(name)):
                        raise study.checks.refusal(critical_value_of(name))
                    raise missing(study, summary, f"no value of `{name}` gives R0 = 1")
                return critical
            case "endemic":
                return self._in_state(summary, self.endemic_point(summary, summary.operands or (ex.ONE,)))
            case "total_bound" if len(study.bounds) == 1:
                return study.bounds[0].value
            case "total_bound":
                raise missing(
                    self.examined,
                    summary,
                    "adding up the equations gives no bound, or one for each of several pools",
                )
            case kind if kind not in ("growth_rate", "eigenvalue"):
                position = summary.operands[0] if summary.operands else ex.ONE
                return of_small_models(study, summary, functools.partial(self._index, summary, position))
        found = self._spectrum(summary)
        if summary.kind == "growth_rate":
            return float(found.growth_rates.max(initial=-np.inf))
        rank = self._index(summary, summary.operands[0], len(found.eigenvalues), "eigenvalues")
        return found.eigenvalues[rank].real

    def _spectrum(self, summary: ex.Summary) -> Spectrum:
        """Return the spectrum at the endemic equilibrium that the summary names, or the disease-free one."""
        study = self.study
        where = _equilibrium_operands(summary)
        return spectrum(study.numerics, self.endemic_point(summary, where)) if where else study.dfe_spectrum

    def in_other_ranks(self, *formulas: ex.Expr) -> Iterator["SummaryEvaluator"]:
        """Yield copies with any eigenvalues in the place of those that the formulas name by rank."""
        ranked = [x for x in self.graph.summaries(*formulas) if x.kind in ("growth_rate", "eigenvalue")]
        options = [
            self._spectrum(x).growth_rates if x.kind == "growth_rate" else self._spectrum(x).eigenvalues.real
            for x in ranked
        ]
        if not ranked:
            return
        for values in itertools.islice(itertools.product(*options), _MOST_RANKINGS):
            other = SummaryEvaluator(self.runner, self.given, self.time, [])
            other.examined = self.examined
            other._assumed = dict(zip(ranked, values, strict=True))
            yield other

    def _in_state(self, summary: ex.Summary, state: Vector) -> float:
        """Return the size in `state` of the summary's subject: one stratum, or the total of all."""
        numerics, name = self.examined.numerics, summary.subject or ""
        if not summary.indices:
            return numerics.totals(state)[name]
        return numerics.named(state).get(stratum_name(self.graph, name, summary.indices, {}) or "", 0.0)

    def _rows(self, runner: Runner, times: Any) -> Trajectory:
        """Run the model, with rows at these times, or with None at the run's own. Keep its warnings."""
        rows: dict[str, Any] = {} if times is None else {"times": times, "until": None, "step": None}
        run = runner.run(self.given, self._options._replace(**rows))
        self._run_warnings = once_each([*self._run_warnings, *(x for x in run.warnings if x.code != "W402")])
        return run

    def endemic_point(self, summary: ex.Summary, where: Sequence[ex.Expr]) -> Vector:
        """Return the endemic equilibrium whose number, from 1, is `where[0]`."""
        return self.study.endemic[
            self._index(summary, where[0], len(self.study.endemic), "endemic equilibria")
        ]

    def _index(self, summary: ex.Summary, position: ex.Expr, count: int, what: str) -> int:
        """Return the index from 0 for a position from 1, or raise an error if it is not among `count`."""
        k = self.point(position)
        if k not in range(1, count + 1):
            found = f"of the {what}, 1 was found" if count == 1 else f"{count} {what} were found"
            raise missing(self.examined, summary, found, "they are counted from 1" if count else "")
        return int(k) - 1

    @cached_property
    def _run_values(self) -> dict[ex.Summary, float]:
        """Return the values of all the summaries of the run, with `UNSET` for one that has none."""
        runner = measuring(self.runner, self._of_run)
        graph = self.graph
        end = np.array(end_and_step(runner.outline, self._options.until, None)[:1])
        on_rows = [needs_rows(graph, x) and not is_sampled(graph, x) for x in self._of_run]
        run = self._rows(runner, None if any(on_rows) else end)
        found = {}
        for k, (summary, column) in enumerate(zip(self._of_run, run.outputs, strict=True)):
            time = self.point(summary.operands[1]) if summary.kind == "value" else None
            if on_rows[k]:
                found[summary] = float(from_rows(graph, summary, run.t, column[None], time)[0])
            elif is_sampled(graph, summary) and summary.kind != "final":
                found[summary] = self._sampled(summary, runner, k, time, end[0])
            else:
                found[summary] = float(column[-1])
        return found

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
