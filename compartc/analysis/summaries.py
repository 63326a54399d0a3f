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
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.broadcast import Broadcaster
from compartc.model.evaluate import Point, evaluate
from compartc.model.measured import UNSET, needs_rows, with_summaries
from compartc.model.needs import SUMMARIES, Needs
from compartc.model.scalar import stratum_name
from compartc.model.timeline import changes_until
from compartc.simulate.runner import Options, Runner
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

    def _name(self, name: str) -> Any:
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
                reason = (
                    "it never holds in this run"
                    if summary.kind == "first_time"
                    else "that is outside the run"
                )
                raise self._missing(summary, reason)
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
            raise self._missing(summary, f"{count} {what} were found", "they are counted from 1")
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
        """`incidence` exists only in the spec's own rows. R0 and Rt are looked at more closely."""
        clock, nodes = self.graph.clock, self.graph.with_lets(summary.operands[0])
        has_incidence = any(getattr(node, "kind", "") == "incidence" for f in nodes for node in ex.walk(f))
        is_smooth = not (has_incidence or clock.discrete)

        def rows(times: Vector) -> tuple[Vector, Vector]:
            return times, self._rows(runner, times).outputs[k]

        if summary.kind == "final":
            return float(column[-1])
        if summary.kind == "integral":
            if not is_smooth:
                return float(np.diff(t) @ (column[1:] if has_incidence else column[:-1]))
            from scipy.integrate import simpson

            t, column = rows(np.linspace(clock.start, t[-1], 2001))
            return float(simpson(column, x=t))
        if summary.kind == "value":
            time = self.point(summary.operands[1])
            if not clock.start <= time <= t[-1]:
                return UNSET
            return float(rows(np.array([time]))[1][0] if is_smooth else np.interp(time, t, column))
        for zoom in range(_ZOOMS + 1):
            if np.isnan(column).any():
                return math.nan
            best = int(np.argmax(column != 0 if summary.kind == "first_time" else column))
            if is_smooth and zoom < _ZOOMS:
                t, column = rows(np.linspace(t[max(best - 1, 0)], t[min(best + 1, len(t) - 1)], _ZOOM_ROWS))
        if summary.kind == "first_time":
            return float(t[best]) if column[best] else UNSET
        return float(column[best] if summary.kind == "peak" else t[best])
