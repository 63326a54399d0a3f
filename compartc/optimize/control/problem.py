"""A control problem as its user states it, checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.summaries.ensembles import read_measure
from compartc.diagnostics import CompartcError, error
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.capabilities import Feature, Operation, require
from compartc.model.graph import Graph
from compartc.model.summary_states import has_incidence
from compartc.optimize.constraints import read_constraints
from compartc.simulate.arguments import to_number
from compartc.simulate.times import end_and_step
from compartc.spelling import split_element
from compartc.timegrid import is_on_grid
from compartc.uncertainty.ranges import Variation, Vary, ranges_to_search
from compartc.uncertainty.sweep import Experiment

_SMOOTH_SUMMARIES = ("integral", "final", "value", "peak")
_MOST_PERIODS = 20_000


class ControlVariable(NamedTuple):
    """A controlled parameter, or one stratum of it. `group` is the name that it was varied under."""

    name: str
    group: str
    low: float
    high: float


def refusal(graph: Graph, where: Any, what: str, hint: str) -> CompartcError:
    """Return the error that `control` cannot take `what`. `where` is anything with a span, or None."""
    return CompartcError(graph.fault("E604", where and where.span, f"`control` cannot take {what}", hint))


def outside_summary(graph: Graph, name: str) -> CompartcError:
    """Return the error for a name that changes over time, but is used outside a summary."""
    hint = f"write `integral({name})` or `peak({name})`"
    return refusal(graph, None, f"`{name}` outside a summary: it changes over time", hint)


class ControlProblem:
    """An optimal control problem: the controls and their ranges, the objective, and the constraints.

    `sign` times `objective` is minimised, and `objective_text` is the objective's text. `formulas` lists the
    objective and then both sides of each constraint. In them, lets that hold summaries are written out.
    `every` is the time for which each value of a control is held, or None.
    """

    def __init__(
        self,
        experiment: Experiment,
        vary: Vary,
        is_maximised: bool,
        subject_to: Sequence[str],
        every: Any = None,
        cost: str | None = None,
    ) -> None:
        self.experiment = experiment
        (self.objective_text,) = experiment.measures
        self.sign = -1.0 if is_maximised else 1.0
        self.scenario = experiment.options.scenario
        self.runner, self.values = experiment.stack.resolve(self.scenario)
        self.graph, self.outline = self.runner.program.graph, self.runner.outline
        # A threshold or a `when` may not bear on the objective. `Dynamics` asks about those that do.
        features = dict(self.outline.features)
        features.pop(Feature.THRESHOLD, None)
        features.pop(Feature.WHEN, None)
        require(Operation.CONTROL, features)
        self.start = self.outline.start
        self.end = end_and_step(self.outline, experiment.options.until, None)[0]
        if self.end == self.start:
            raise error("E505", "the run ends where it starts", f"give a later {option('until')}")
        varied = ranges_to_search(experiment.runner.settable, vary, "a control")
        self.controls = self._controls(varied)
        self.low, self.high = np.transpose([(x.low, x.high) for x in self.controls])
        self.cautions = experiment.warnings([self.scenario], varied)
        self.every = None if every is None else self._period(every)
        self.objective = self._inline_summaries(read_measure(self.graph, self.objective_text))
        written = read_constraints(self.graph, subject_to)
        self.constraints = [
            x._replace(left=self._inline_summaries(x.left), right=self._inline_summaries(x.right))
            for x in written
        ]
        self.subjects = [x.subject for x in written]
        self.formulas = [self.objective, *(side for x in self.constraints for side in (x.left, x.right))]
        self.summaries = self.graph.summaries(*self.formulas)
        self.cost = None if cost is None else (cost, self._inline_summaries(read_measure(self.graph, cost)))
        if self.cost:
            self._check_cost(self.cost[1])
        if not self.graph.summaries(self.objective):
            hint = "say what is meant over time, as in `integral(I + u^2)` or `final(D)`"
            raise refusal(
                self.graph, None, f"`{self.objective_text}` as an objective: it sums up no run", hint
            )

    @property
    def groups(self) -> list[str]:
        """Return the names that the controls were varied under, each once."""
        return list(dict.fromkeys(x.group for x in self.controls))

    def _controls(self, varied: list[Variation]) -> list[ControlVariable]:
        """Return a control for each stratum of each varied parameter, or raise an error."""
        controls: dict[str, ControlVariable] = {}
        scheduled = {x for column in self.outline.scheduled for x in self._strata(column)}
        for item in varied:
            if split_element(item.name)[0] in self.graph.compartments:
                hint = "vary a parameter of a flow into or out of it"
                raise error("E505", f"`{item.name}` is a compartment, and follows its flows", hint)
            if item.is_log:
                raise error(
                    "E505",
                    f"the range of `{item.name}` ends in `log`",
                    "a control has no grid: leave that out",
                )
            for name in self._strata(item.name):
                if name in controls or name in scheduled:
                    twice = (
                        "is varied twice" if name in controls else "is varied, and follows the schedule too"
                    )
                    raise error("E505", f"`{name}` {twice}", "keep one")
                controls[name] = ControlVariable(name, item.name, item.low, item.high)
        return list(controls.values())

    def _strata(self, name: str) -> list[str]:
        return self.graph.strata(name) if name in self.graph.parameters else [name]

    def _period(self, every: Any) -> float:
        """Return `every` as a time, checked against the length of the run and a discrete step."""
        period, outline = to_number(every, option("every"), self.outline), self.outline
        if not (self.end - self.start) / _MOST_PERIODS <= period:
            hint = (
                "give the time for which each value is kept, at least "
                f"{(self.end - self.start) / _MOST_PERIODS:g}"
            )
            raise error("E505", f"{option('every')} is {period:g}", hint)
        if outline.discrete and not (is_on_grid(period, 0.0, outline.step) and period > outline.step / 2):
            hint = f"give a multiple of its step, {outline.step:g}"
            raise error(
                "E505", f"{option('every')} is {period:g}, which falls between the steps of this model", hint
            )
        return period

    def _check_cost(self, formula: ex.Expr) -> None:
        """Refuse a cost that uses a control outside a summary. `Dynamics` checks the other formulas."""
        if isinstance(formula, ex.Name) and self._depends_on_control(formula):
            raise outside_summary(self.graph, formula.name)
        if not isinstance(formula, ex.Summary):
            for operand in getattr(formula, "operands", ()):
                self._check_cost(operand)

    def _depends_on_control(self, formula: ex.Expr) -> bool:
        return not self.graph.rests_on(formula).isdisjoint(split_element(x.name)[0] for x in self.controls)

    def _inline_summaries(self, formula: ex.Expr) -> ex.Expr:
        """Return a formula with the lets that hold summaries written out, and each summary checked."""
        graph = self.graph
        if isinstance(formula, ex.Summary):
            return self._check_summary(formula)
        if isinstance(formula, ex.Name) and formula.name in graph.lets and graph.summaries(formula):
            return self._inline_summaries(graph.opened(formula))
        return ex.map_operands(formula, self._inline_summaries)

    def _check_summary(self, summary: ex.Summary) -> ex.Summary:
        """Return a summary in a form that collocation can take, or raise an error."""
        graph = self.graph
        for node in (summary, *graph.summaries(*summary.operands)):
            if node.kind not in _SMOOTH_SUMMARIES:
                hint = (
                    "use `integral`, `final`, `value` and `peak` of the state; `optimize` takes any summary"
                )
                raise refusal(graph, node, f"`{show(node)}`", hint)
        if summary.kind == "value" and self._depends_on_control(summary.operands[1]):
            raise refusal(
                graph, summary, f"`{show(summary)}`: its time rests on a control", "give a fixed time"
            )
        delays = graph.delays(summary)
        if delays:
            delay = delays[0]
            raise refusal(graph, delay, f"the delay `{show(delay)}`", "write it as a chain of stages")
        if not has_incidence(graph, *summary.operands):
            return summary
        watched = graph.resolve_let(summary.operands[0])
        if summary.kind == "integral" and isinstance(watched, ex.Tally):
            return ex.Summary((ex.Tally("cumulative", watched.flow, watched.indices),), "final")
        hint = "write `final(cumulative(flow))` for a total, or the flow's own formula for its rate"
        raise refusal(graph, summary, f"`{show(summary)}`: `incidence` exists only in rows", hint)
