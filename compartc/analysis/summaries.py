"""The values of expressions that hold summaries, such as `peak(I) / dfe(S)`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from compartc.analysis.approach import examine
from compartc.analysis.overview import Overview
from compartc.analysis.stability import spectrum
from compartc.analysis.study import Study
from compartc.diagnostics import CompartcError, error
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.broadcast import Broadcaster
from compartc.model.chains import Followed
from compartc.model.evaluate import Point, evaluate
from compartc.model.graph import Graph
from compartc.model.measured import UNSET, has_incidence, needs_rows, with_summaries
from compartc.model.needs import SUMMARIES, Needs
from compartc.model.scalar import stratum_name
from compartc.model.timeline import changes_until
from compartc.simulate.options import Options
from compartc.simulate.runner import Runner
from compartc.simulate.settings import Values
from compartc.simulate.times import output_times
from compartc.simulate.trajectory import Trajectory, Vector

_ZOOMS, _ZOOM_ROWS = 4, 41


def is_of_run(summary: ex.Summary) -> bool:
    return summary.kind in SUMMARIES and SUMMARIES[summary.kind].needs == Needs.RUN


def measuring(runner: Runner, summaries: Sequence[ex.Summary]) -> Runner:
    """A runner whose outputs are these summaries of a run."""
    label = "\n".join(map(show, summaries))
    return runner.derived(label, lambda: with_summaries(runner.program.graph, summaries))


def is_smooth(graph: Graph, summary: ex.Summary) -> bool:
    """Whether its argument has values between the rows. `incidence` exists only in the spec's own."""
    return not (graph.clock.discrete or has_incidence(graph, summary.operands[0]))


def from_rows(graph: Graph, summary: ex.Summary, t: Vector, rows: Vector, time: Any) -> Vector:
    """For each member, from its argument's values at the times `t`.

    `time` is the one that `value` asks for.
    """
    members = np.arange(len(rows))
    if summary.kind == "final":
        return rows[:, -1]
    if summary.kind == "integral":
        return (
            (rows[:, 1:] if has_incidence(graph, summary.operands[0]) else rows[:, :-1]) * np.diff(t)
        ).sum(axis=1)
    if summary.kind == "value":
        before = np.floor(place := np.interp(time, t, np.arange(len(t)))).astype(int)
        low, high = rows[members, before], rows[members, np.ceil(place).astype(int)]
        return np.where((t[0] <= time) & (time <= t[-1]), low + (place - before) * (high - low), UNSET)
    best = np.argmax(rows != 0 if summary.kind == "first_time" else rows, axis=1)
    values = rows[members, best] if summary.kind == "peak" else t[best]
    values = np.where(rows[members, best] != 0, values, UNSET) if summary.kind == "first_time" else values
    return np.where(np.isnan(rows).any(axis=1), np.nan, values)


def unreached(summary: ex.Summary | None) -> CompartcError:
    """Why a summary of a run, or else the arithmetic on summaries, has no value."""
    reasons = {"first_time": "it never holds in this run", "value": "that is outside the run"}
    if summary is None or summary.kind not in reasons:
        return error("E307", "the result is undefined", "look for a root or logarithm of a negative number")
    return error("E307", f"`{show(summary)}` has no value: {reasons[summary.kind]}")


class Measurer:
    """One set of values, with one run and one analysis, each made only if it is needed."""

    def __init__(
        self,
        runner: Runner,
        given: Values,
        time: float | None,
        of_run: Sequence[ex.Summary],
        options: Options | None = None,
    ) -> None:
        """`of_run` are all the summaries of a run that will be asked for."""
        self.runner, self.graph, self.given = runner, runner.program.graph, dict(given)
        self.time = self.graph.clock.start if time is None else time
        self._of_run, self._options = list(of_run), options or Options()
        self._name = Followed(self._value_of)

    @cached_property
    def _examined(self) -> Study | Overview:
        return examine(self.runner, self.given, self.time)

    @property
    def study(self) -> Study:
        if isinstance(self._examined, Overview):
            raise self._examined.refusal("this")
        return self._examined

    @cached_property
    def point(self) -> Point:
        settings = {name: value for name, value in self.given.items() if name in self.graph.parameters}
        return Point(self.graph, self.time, settings | changes_until(self.graph, settings, self.time))

    def __call__(self, expr: ex.Expr) -> float:
        """Raises CompartcError, with the reason, if a summary has no value."""
        if self.graph.axes:
            return float(Broadcaster(self.graph.axes, self._name, self._summary)(expr))
        return evaluate(expr, self._name, self._summary)

    def _value_of(self, name: str) -> Any:
        if (let := self.graph.lets.get(name)) and let.axes:
            own = ex.variables_of(ex.own_indices(let.axes))
            return Broadcaster(self.graph.axes, self._name, self._summary)(let.value, own)
        return self(let.value) if let else self.point.values[name]

    def _missing(self, summary: ex.Summary, reason: str, hint: str = "") -> CompartcError:
        return CompartcError(
            self.graph.fault("E307", summary.span, f"`{show(summary)}` has no value: {reason}", hint)
        )

    def _summary(self, summary: ex.Summary) -> float:
        if is_of_run(summary):
            if (value := self._run_values[summary]) == UNSET:
                raise CompartcError(
                    self.graph.fault("E307", summary.span, unreached(summary).diagnostics[0].message)
                )
            return value
        examined, name = self._examined, summary.subject or ""
        _ = examined.r0
        if summary.kind in ("dfe", "endemic") and name not in examined.situation.totals(
            examined.situation.dfe
        ):
            raise self._missing(summary, f"`{name}` only accumulates, so the analysis leaves it out")
        match summary.kind:
            case "R0":
                return examined.r0
            case "elasticity":
                return examined.elasticity(name)
            case "dfe":
                return self._in_state(summary, examined.situation.dfe)
        study = self.study
        match summary.kind:
            case "critical" if name not in study.graph.parameters:
                raise self._missing(
                    summary, f"`{name}` is an array", "multiply it by one parameter, and vary that"
                )
            case "critical" if (critical := study.critical_value(name)) is not None:
                return critical
            case "critical":
                raise self._missing(summary, f"no value of `{name}` gives R0 = 1")
            case "endemic":
                return self._in_state(summary, self.endemic_point(summary, summary.operands or (ex.ONE,)))
            case "backward" if study.bifurcation and study.bifurcation.direction != "degenerate":
                return study.bifurcation.direction == "backward"
            case "backward":
                raise self._missing(summary, study.no_bifurcation or "the coefficient a is 0")
            case "total_bound" if len(study.bounds) == 1:
                return study.bounds[0].value
            case "total_bound":
                raise self._missing(
                    summary, "adding up the equations gives no bound, or one for each of several pools"
                )
        where = summary.operands[summary.kind == "eigenvalue" :]
        found = spectrum(study.situation, self.endemic_point(summary, where)) if where else study.dfe_spectrum
        if summary.kind == "growth_rate":
            return found.growth_rate
        return found.eigenvalues[
            self._index(summary, summary.operands[0], len(found.eigenvalues), "eigenvalues")
        ].real

    def _in_state(self, summary: ex.Summary, state: Vector) -> float:
        situation, name = self._examined.situation, summary.subject or ""
        if not summary.indices:
            return situation.totals(state)[name]
        return situation.named(state).get(stratum_name(self.graph, name, summary.indices, {}) or "", 0.0)

    def _rows(self, runner: Runner, times: Any) -> Trajectory:
        """At these times, or with None in the run's own rows."""
        rows: dict[str, Any] = {} if times is None else {"times": times, "until": None, "step": None}
        return runner.run(self.given, self._options._replace(**rows))

    def endemic_point(self, summary: ex.Summary, where: Sequence[ex.Expr]) -> Vector:
        return self.study.endemic[
            self._index(summary, where[0], len(self.study.endemic), "endemic equilibria")
        ]

    def _index(self, summary: ex.Summary, position: ex.Expr, count: int, what: str) -> int:
        if (k := self.point(position)) not in range(1, count + 1):
            raise self._missing(
                summary, f"{count} {what} were found", "they are counted from 1" * bool(count)
            )
        return int(k) - 1

    @cached_property
    def _run_values(self) -> dict[ex.Summary, float]:
        runner = measuring(self.runner, self._of_run)
        on_rows = [needs_rows(self.graph, summary) for summary in self._of_run]
        end = output_times(runner.outline, self._options.until, self._options.step)[-1:]
        run = self._rows(runner, None if any(on_rows) else end)
        return {
            summary: self._from_rows(summary, runner, k, run.t, column) if on_rows[k] else float(column[-1])
            for k, (summary, column) in enumerate(zip(self._of_run, run.outputs, strict=True))
        }

    def _from_rows(self, summary: ex.Summary, runner: Runner, k: int, t: Vector, column: Vector) -> float:
        """R0 and Rt are looked at more closely than the rows."""
        time = self.point(summary.operands[1]) if summary.kind == "value" else None

        def rows(times: Vector) -> tuple[Vector, Vector]:
            return times, self._rows(runner, times).outputs[k]

        if is_smooth(self.graph, summary) and summary.kind != "final":
            if summary.kind == "integral":
                from scipy.integrate import simpson

                t, column = rows(np.linspace(t[0], t[-1], 2001))
                return float(simpson(column, x=t))
            if time is not None:
                return float(rows(np.array([time]))[1][0]) if t[0] <= time <= t[-1] else UNSET
            for _ in range(_ZOOMS):
                if np.isnan(column).any():
                    return math.nan
                best = int(np.argmax(column != 0 if summary.kind == "first_time" else column))
                t, column = rows(np.linspace(t[max(best - 1, 0)], t[min(best + 1, len(t) - 1)], _ZOOM_ROWS))
        return float(from_rows(self.graph, summary, t, column[None], time)[0])
