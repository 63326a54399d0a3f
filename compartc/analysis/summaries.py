"""The values of expressions that hold summaries, such as `peak(I) / dfe(S)`."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from compartc.analysis.stability import spectrum
from compartc.analysis.study import Study
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import Point, evaluate
from compartc.model.measured import UNSET, needs_rows, with_summaries
from compartc.model.needs import SUMMARIES, Needs
from compartc.model.timeline import changes_until
from compartc.simulate.runner import Options, Runner
from compartc.simulate.trajectory import Vector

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
        self, runner: Runner, given: Mapping[str, float], time: float | None, of_run: Sequence[ex.Summary]
    ) -> None:
        """`of_run` are all the summaries of a run that will be asked for."""
        self.runner, self.graph, self.given = runner, runner.program.graph, dict(given)
        self.time = self.graph.clock.start if time is None else time
        self._of_run = list(of_run)

    @cached_property
    def study(self) -> Study:
        return Study.of(self.runner, self.given, self.time)

    @cached_property
    def point(self) -> Point:
        settings = {name: value for name, value in self.given.items() if name in self.graph.parameters}
        return Point(self.graph, self.time, settings | changes_until(self.graph, settings, self.time))

    def __call__(self, expr: ex.Expr) -> float:
        """Raises CompartcError, with the reason, if a summary has no value."""
        return evaluate(expr, self._name, self._summary)

    def _name(self, name: str) -> float:
        return self(self.graph.lets[name].value) if name in self.graph.lets else self.point.values[name]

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
        study, name = self.study, summary.subject or ""
        _ = study.r0
        if summary.kind in ("dfe", "endemic") and name not in study.situation.names:
            raise self._missing(summary, f"`{name}` only accumulates, so the analysis leaves it out")
        match summary.kind:
            case "R0":
                return study.r0
            case "elasticity":
                return study.elasticity(name)
            case "critical" if (critical := study.critical_value(name)) is not None:
                return critical
            case "critical":
                raise self._missing(summary, f"no value of `{name}` gives R0 = 1")
            case "dfe":
                return study.situation.named(study.situation.dfe)[name]
            case "endemic":
                return study.situation.named(self.endemic_point(summary, summary.operands or (ex.ONE,)))[name]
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
        run = runner.run(self.given, Options(times=None if any(on_rows) else [self.graph.clock.end]))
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
            return times, runner.run(self.given, Options(times=times)).outputs[k]

        if summary.kind == "final":
            return float(column[-1])
        if summary.kind == "integral":
            if not is_smooth:
                return float(np.diff(t) @ (column[1:] if has_incidence else column[:-1]))
            from scipy.integrate import simpson

            t, column = rows(np.linspace(clock.start, clock.end, 2001))
            return float(simpson(column, x=t))
        if summary.kind == "value":
            time = self.point(summary.operands[1])
            if not clock.start <= time <= clock.end:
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
