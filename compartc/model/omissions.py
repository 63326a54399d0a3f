"""What an analysis with time frozen leaves out: seasons, pulses, jumps, and events at the start."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compartc.diagnostics import Diagnostic
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.dependencies import CONSTANT
from compartc.model.functions import JUMPING, PERIODIC
from compartc.model.graph import Event, Graph
from compartc.model.switching_conditions import jumps_at_no_infection
from compartc.model.timeline import as_timed

_REPEATING = (*PERIODIC, *JUMPING)
_LONGEST_CONDITION = 200
_NO_THRESHOLD = "R0 is that of this moment, and does not say whether infection lasts: `periodic_R0()` does"
_NO_THRESHOLD_WITH_DELAYS = (
    "R0 is that of this moment, and does not say whether infection lasts: with delays, run the model from "
    "a few cases for several periods"
)


def is_seasonal_warning(caveat: Diagnostic) -> bool:
    """Return whether the warning says that the model is seasonal or pulsed."""
    return caveat.hint in (_NO_THRESHOLD, _NO_THRESHOLD_WITH_DELAYS)


class Omission(NamedTuple):
    """Something that the analysis leaves out, with the message (`cause`) and hint (`remedy`) for it.

    It applies where `condition`, a formula of the time and the parameters, is not 0. `origin` is "flow" or
    "event", with its position in the graph. `kind` is "frozen", "jump" or "unapplied".
    """

    condition: ex.Expr
    cause: str
    remedy: str
    origin: tuple[str, int]
    kind: str = "frozen"

    @property
    def is_at_start(self) -> bool:
        """Return whether it is an event that fires at the start.

        Its condition then reads the initial state too.
        """
        return self.kind == "unapplied"


def omissions(graph: Graph, active: Collection[str], infected: Collection[str]) -> Iterator[Omission]:
    """Yield all that an analysis of the `active` compartments may leave out, each with its condition."""
    seasons = _SeasonalConditions(graph)
    no_threshold = _NO_THRESHOLD_WITH_DELAYS if graph.had_delays else _NO_THRESHOLD
    rates = {
        k: flow.rate for k, flow in enumerate(graph.flows) if any(x.name in active for x in flow.effects)
    }
    seasonal = {k: condition for k, rate in rates.items() if (condition := seasons.seasonal_condition(rate))}
    if seasonal:
        first = min(seasonal)
        cause = f"the model is seasonal: `{graph.flows[first].label}` rises and falls with time"
        yield Omission(_in_any_stratum(_any_of(seasonal.values())), cause, no_threshold, ("flow", first))
    for k, rate in rates.items():
        if totals := graph.counted_flows(rate):
            cause = f"`{graph.flows[k].label}` reads `cumulative({totals[0]})`, which is held at 0"
            remedy = "R0 and the equilibria are those of the start; `Rt` in a run follows the total"
            yield Omission(ex.ONE, cause, remedy, ("flow", k))
            break
    for k, threshold, condition in jumps_at_no_infection(graph, infected):
        cause = f"`{graph.flows[k].label}` jumps at `{show(threshold)}`, just at the disease-free state"
        remedy = "R0 is only a slope there, and does not say whether a few cases spread: the jump does"
        yield Omission(_in_any_stratum(condition), cause, remedy, ("flow", k), "jump")
    read = graph.reads(*rates.values())
    read_by_r0 = read | graph.reads(*(setting.value for setting in graph.dfe))
    # Positions count the hidden event of a schedule, which comes first.
    for k, event in enumerate(graph.own_events, start=1 if graph.scheduled else 0):
        set_names = {setting.target for setting in event.assignments}
        moved = set_names.union(graph.followers(set_names))
        sizes = [
            (seasons.nonzero_condition(move.amount), move.target and move.target.name)
            for move in event.moves
            if any(end in active for end in move.ends)
        ] + [(ex.ONE, name) for name in sorted(set_names) if name in active]
        name = graph.source.excerpt(event.span)
        timed = as_timed(graph, event)
        if repeats(graph, event, moved) or seasons.seasonal_condition(event.trigger):
            condition = ex.ONE if moved & read else _any_of(size for size, _ in sizes)
            if condition:
                cause = f"the model is pulsed: `{name}` comes again and again"
                yield Omission(_in_any_stratum(condition), cause, no_threshold, ("event", k))
        elif timed and (condition := _any_of(size for size, target in sizes if target not in infected)):
            has_come = ex.Compare((timed.trigger, ex.Name("t")), "<=")
            cause = f"those whom `{name}` has moved by then are taken to be where they were"
            remedy = "put them in the initial values or in a `dfe` statement; `Rt` in a run allows for them"
            yield Omission(_in_any_stratum(ex.And((has_come, condition))), cause, remedy, ("event", k))
        elif not timed and (condition := _changes_at_start(graph, event, read_by_r0)):
            cause = f"`{name}` changes a parameter at the start, and is not applied"
            remedy = (
                f"to apply it, write it as `at {graph.clock.start:g}`; `output R0` in a run allows for it"
            )
            yield Omission(_in_any_stratum(condition), cause, remedy, ("event", k), "unapplied")


def _changes_at_start(graph: Graph, event: Event, read: Collection[str]) -> ex.Expr | None:
    """Return the condition that a `when` fires at the start and changes a parameter in `read`.

    It is None if that cannot happen. The values are compared, since an event that lifts a measure often sets
    what is already there.
    """
    changes = tuple(
        ex.Compare((x.value, x.place), "!=")
        for x in event.assignments
        if x.target in graph.parameters and any(y in read for y in (x.target, *graph.followers({x.target})))
    )
    if event.after_start or not changes:
        return None
    return ex.And((event.trigger, ex.Or(changes) if len(changes) > 1 else changes[0]))


def repeats(graph: Graph, event: Event, moved: set[str]) -> bool:
    """Return whether the event recurs, as with `every`, or as `at next: next = next + 365` does.

    `moved` has the names whose values are changed.
    """
    read = graph.reads(event.trigger)
    return bool(event.period or (moved & read and (event.timed or "t" in read)))


def _any_of(conditions: Iterable[ex.Expr | None]) -> ex.Expr | None:
    """Return the `or` of the conditions that are not None, or None if there are none.

    One that would be too long becomes 1, which always holds.
    """
    found = tuple(dict.fromkeys(filter(None, conditions)))
    if ex.ONE in found or sum(1 for x in found for _ in ex.walk(x)) > _LONGEST_CONDITION:
        return ex.ONE
    return ex.Or(found) if len(found) > 1 else next(iter(found), None)


def _in_any_stratum(condition: ex.Expr | None) -> ex.Expr:
    """Return the condition summed over its free variables: not 0 if it holds in any stratum."""
    assert condition
    over = tuple(ex.Index(*variable) for variable in ex.free_variables(condition))
    return ex.Total((condition,), over) if over else condition


def rises_and_falls(values: ArrayLike) -> bool:
    """Return whether the values change direction at least three times."""
    signs = np.sign(np.diff(values))
    return int(np.count_nonzero(np.diff(signs[signs != 0]))) >= 3


class _SeasonalConditions:
    """Finds the conditions on the parameters under which formulas are seasonal."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._of_name: dict[str, ex.Expr | None] = {
            name: ex.ONE for name, series in graph.inputs.items() if rises_and_falls(series.values)
        }
        for name in filter(graph.lets.__contains__, graph.order):
            if seasonal := self.seasonal_condition(graph.lets[name].value):
                self._of_name[name] = _in_any_stratum(seasonal)

    def seasonal_condition(self, expr: ex.Expr) -> ex.Expr | None:
        """Return the condition under which `expr` repeats in time, or None if it never does.

        An example is that an amplitude is not 0.
        """
        if isinstance(expr, ex.Name):
            return self._of_name.get(expr.name)
        if isinstance(expr, ex.Call) and expr.function in _REPEATING and "t" in self._graph.reads(expr):
            return ex.ONE
        if not isinstance(expr, ex.Operation) or not (
            seasonal := _any_of(map(self.seasonal_condition, expr.operands))
        ):
            return None
        if isinstance(expr, ex.If) and all(map(self._is_constant, expr.operands[1:])):
            return ex.And((seasonal, ex.Compare(expr.operands[1:], "!=")))
        return seasonal if (size := self.nonzero_condition(expr)) == ex.ONE else ex.And((seasonal, size))

    def nonzero_condition(self, expr: ex.Expr) -> ex.Expr:
        """Return the condition that none of the constant factors of `expr` is 0."""
        factors = ex.factors_of(expr)
        constant = [factor for factor in factors if self._is_constant(factor)]
        return ex.Compare((ex.multiply(constant), ex.ZERO), "!=") if constant else ex.ONE

    def _is_constant(self, expr: ex.Expr) -> bool:
        graph = self._graph
        return not graph.counted_flows(expr) and all(
            name in graph.parameters or (name in graph.lets and graph.lets[name].needs == CONSTANT)
            for name in ex.names_in(expr)
        )
