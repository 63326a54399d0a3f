"""Checks that those who leave a compartment after a fixed time are just those who are in it.

Two slips are common. The delayed flow lacks the factor for those who died first, so more leave than are
there. Or the compartment starts with people whom no history has entering, and nothing takes them out.

Those who were there at the start, or whom an event moved in, are transfers. The delayed flow never takes
them, so an event must, after they have come.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic, Span
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.delays import with_history
from compartc.model.evaluate import EnsembleEvaluator, Point
from compartc.model.graph import Event, Graph, Move
from compartc.model.mean_stays import Balance, DelayedTerm, balances
from compartc.model.omissions import repeats
from compartc.model.timeline import as_timed
from compartc.spelling import element_names

Array = NDArray[np.floating[Any]]
# A share of those who enter or start, below which a mismatch is put down to numbers that were typed rounded.
_TOLERANCE = 1e-4
# The same for what events move. It allows for the six digits of a hint.
_EVENT_TOLERANCE = 1e-5
_MOST_EVENTS_IN_HINT = 4
# The axis of the midpoint rule, for a history that changes with time.
_NODE, _NODES = ex.Index("`node", 0), 200


class StayWarning(NamedTuple):
    """A warning as it reads for the first member that has it, and all the members that do."""

    warning: Diagnostic
    members: NDArray[np.bool_]


def faults_at_defaults(graph: Graph, lasting_only: bool = True) -> list[Diagnostic]:
    """Return the warnings about fixed stays at the spec's own values.

    With `lasting_only`, these are just the faults that deaths do not remove, which bear on every command.
    """
    checks = StayChecks(graph)
    if not checks.balances:
        return []
    start = Point(graph, graph.clock.start, {})

    def value_of(name: str) -> Array:
        item = graph.compartments.get(name)
        return np.array([start.of_name(name, item.initial) if item else start.values[name]])

    return [fault.warning for fault in checks.faults(1, value_of, lasting_only)]


class Transfers(NamedTuple):
    """Amounts that are put into the compartment (positive) or taken out of it (negative) at one time.

    The last axis of each array runs over the transfers.
    """

    times: Array
    amounts: Array
    # The share of those present at the start that the other flows leave until each time.
    survival: Array

    @property
    def discounted(self) -> Array:
        """Return each amount as the number that would have had to be there at the start."""
        return np.where(self.amounts == 0.0, 0.0, self.amounts / self.survival)

    def at(self, index: tuple[int, int]) -> "Transfers":
        """Return a copy of the transfers of one member and stratum."""
        return Transfers(*(x[index].copy() for x in self))


def premature_removals(transfers: Transfers, tolerance: Array) -> NDArray[np.bool_]:
    """Return for each transfer whether it takes out some whom only a later one puts in."""
    amounts = transfers.discounted
    # At the same time, up to rounding, arrivals count first.
    times = transfers.times - 1e-9 * (amounts > 0.0)
    order = np.argsort(times, axis=-1, kind="stable")
    amounts = np.take_along_axis(amounts, order, axis=-1)
    arrived = np.cumsum(np.maximum(amounts, 0.0), axis=-1)
    is_short = np.cumsum(amounts, axis=-1) < -tolerance[..., None]
    is_premature = (amounts < 0.0) & is_short & (arrived < arrived[..., -1:])
    return np.take_along_axis(is_premature, np.argsort(order, axis=-1), axis=-1)


def unremoved_arrivals(transfers: Transfers, stay: float) -> Array:
    """Return how many of each arrival nothing takes out, for one member and stratum.

    A departure is set against the earlier arrivals, first against the one whose stay ends nearest to it.
    """
    times, amounts = transfers.times, transfers.discounted
    left = np.maximum(amounts, 0.0)
    for k in np.argsort(times):
        wanted = max(-amounts[k], 0.0)
        for arrival in np.lexsort((np.abs(times + stay - times[k]), times > times[k])):
            taken = min(wanted, left[arrival])
            left[arrival] -= taken
            wanted -= taken
    return np.asarray(left * transfers.survival)


class _Origin(NamedTuple):
    """Where a transfer is written, and its time as a formula, if it has one that can be shown."""

    span: Span
    time: ex.Expr | None


class StayChecks:
    """The checks of all of a graph's fixed stays, to be run at any values of its parameters."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.balances = balances(graph)

    def faults(
        self, size: int, value_of: Callable[[str], Array], lasting_only: bool
    ) -> Iterator[StayWarning]:
        """Yield the faults of `size` members.

        `value_of` gives a parameter or an initial value, with the members as its first axis. With
        `lasting_only`, a wrong start is passed over where deaths remove it in the end.
        """
        axes = {**self.graph.axes, _NODE.axis: ("",) * _NODES}
        graph = self.graph.model_copy(update={"axes": axes})
        values = EnsembleEvaluator(graph, size, graph.clock.start, value_of, {})
        for balance in self.balances:
            with np.errstate(all="ignore"):
                found = _CompartmentCheck(self.graph, balance, values).faults(lasting_only)
            yield from found


class _CompartmentCheck:
    """The checks of one compartment. Its arrays have the shape (members, strata of the compartment).

    In its methods, `at` is the index of one member and stratum, and `is_checked` is a mask of those to check.
    """

    def __init__(self, graph: Graph, balance: Balance, values: EnsembleEvaluator) -> None:
        self.graph, self.balance, self._values = graph, balance, values
        self.variables = ex.free_variables(balance.place)
        self.loss = self.value(balance.loss)

    def value(self, formula: ex.Expr) -> Array:
        """Return its value at the start. A flow from all strata of another axis is added up over them."""
        further = tuple(ex.Index(*x) for x in ex.free_variables(formula) if x not in self.variables)
        values = self._values.values(ex.Total((formula,), further) if further else formula, self.variables)
        return values.reshape(len(values), -1)

    def survival(self, time: ex.Expr) -> ex.Expr:
        """Return the share that the other flows leave in the compartment for so long."""
        loss, step = self.balance.loss, ex.exact(self.graph.clock.step)
        if not self.graph.clock.discrete:
            return ex.Call((ex.multiply([ex.Minus((loss,)), time]),), "exp")
        if step == ex.ONE:
            return ex.Power((ex.subtract(ex.ONE, loss), time))
        return ex.Power((ex.subtract(ex.ONE, ex.multiply([loss, step])), ex.multiply([time], [step])))

    def faults(self, lasting_only: bool) -> list[StayWarning]:
        """Return the faults in the shares of its delayed exits, and in its start."""
        balance = self.balance
        # What the delayed flows take, as a share of those who are still there.
        taken: Any = sum(
            self.value(share) / self.value(self.survival(balance.waits[k]))
            for k, share in balance.shares.items()
        )
        is_whole = np.abs(taken - 1.0) <= _TOLERANCE
        is_wrong = taken > 1.0 + _TOLERANCE
        if balance.stay and balance.loss == ex.ZERO:  # the analysis takes it that all leave
            is_wrong = ~is_whole & np.isfinite(taken)
        found = [self._wrong_share(taken, is_wrong)] if is_wrong.any() else []
        is_checked = is_whole & (self.loss == 0.0) if lasting_only else is_whole
        if is_checked.any() and (fault := self._wrong_start(is_checked)):
            found.append(fault)
        return found

    def _first_case(self, holds: Any) -> tuple[tuple[int, int], str]:
        """Return the first member and stratum for which it holds, and that stratum's name."""
        member, stratum = map(int, np.argwhere(holds)[0])
        place, axes = self.balance.place, self.graph.axes
        shape = [len(axes[axis]) for axis, _ in self.variables]
        at = dict(zip(self.variables, np.unravel_index(stratum, shape or [1]), strict=False))
        positions = [(x.axis, at[x.variable] if x.variable else x.offset) for x in ex.indices_of(place)]
        return (member, stratum), element_names(place.name, [[axes[x][k]] for x, k in positions])[0]

    def _wrong_share(self, taken: Any, is_wrong: Any) -> StayWarning:
        """Return the fault that the delayed flows take a share `taken` of those still there, not 1."""
        balance = self.balance
        at, name = self._first_case(is_wrong)
        k, wait = next(iter(balance.waits.items()))
        share = sum(self.value(x)[at] for x in balance.shares.values())
        if self.loss[at] > 0.0:
            factor = show(self.survival(wait))
            message = (
                f"the survival factor is missing or too large: {100 * share:.4g}% of those who entered "
                f"`{name}` leave after the delay, but only {100 * share / taken[at]:.4g}% are still there"
            )
            hint = (
                f"others have left at the rate `{show(balance.loss)}`, so the delayed flow needs the factor "
                f"`{factor}`; without it, R0 and the runs count them twice"
            )
        else:
            message = f"{100 * share:.4g}% of those who entered `{name}` leave after the delay, not 100%"
            hint = "make the shares of its delayed flows add up to 1: R0 and the equilibria assume that"
        return StayWarning(
            self.graph.fault("W313", self.graph.flows[k].span, message, hint), is_wrong.any(axis=1)
        )

    def _wrong_start(self, is_checked: Any) -> StayWarning | None:
        """Return a fault if the initial value and the events do not match what the history takes out."""
        place = self.balance.place
        events = [event for event in self.graph.own_events if place.name in event.changed]
        uncounted = [event for event in events if not self._is_counted(event)]
        if uncounted:
            return self._stranded_by_event(uncounted[0], events, is_checked)
        if self.balance.fixed_flows:
            return self._stranded_by_flow(events, is_checked)
        held = self.value(place)
        entered, error = 0.0 * held, 0.0 * held
        for term in self.balance.terms:
            if term.lag != ex.ZERO:
                amount, bound = self._from_history(term)
                entered = entered - term.change * amount
                error = error + abs(term.change) * bound
        transfers, origins = self._transfers(held - entered, events)
        amounts = transfers.discounted
        tolerance = error + _TOLERANCE * np.maximum(np.abs(held), np.abs(entered))
        tolerance = tolerance + _EVENT_TOLERANCE * np.abs(amounts[..., 1:]).max(axis=-1, initial=0.0)

        is_early = premature_removals(transfers, tolerance) & is_checked[..., None]
        is_early[..., 0] = False  # the start is no event
        excess = amounts.sum(axis=-1)
        is_wrong = is_checked & (np.abs(excess) > tolerance)
        members = is_wrong.any(axis=1) | is_early.any(axis=(1, 2))
        if is_early.any():
            return StayWarning(self._early_event(transfers, origins, is_early), members)
        if not is_wrong.any():
            return None

        at, name = self._first_case(is_wrong)
        moved = transfers.amounts[at][1:]
        message = f"`{name}` starts with {held[at]:.6g}"
        if (moved > 0.0).any():
            message += f", and events add {moved[moved > 0.0].sum():.6g}"
        if (moved < 0.0).any():
            message += f", and events take {-moved[moved < 0.0].sum():.6g}"
        message += f", but its history has {entered[at] + 0.0:.6g} in it: "
        hint = "change its initial value, or the value before the start in `delay`"
        if excess[at] < 0.0:
            message += f"the delayed flow takes {-excess[at]:.6g} more than are there"
        else:
            left = self._left_behind(transfers.at(at), at)
            message += f"the delayed flow never takes the other {left.sum():.6g}"
            strata = np.flatnonzero((is_wrong & (excess > 0.0))[at[0]])
            places = [(at[0], int(stratum)) for stratum in strata]
            mending = [
                x for place in places for x in self._suggested_events(transfers.at(place), origins, place)
            ]
            advice = f"move them out when their stay ends, with {_listed(mending)}"
            # No history makes up for those who come later.
            hint = advice if left[1:].any() else f"{advice}; or {hint}"
        span = self.graph.compartments[place.name].span
        return StayWarning(self.graph.fault("W312", span, message, hint), members)

    def _early_event(self, transfers: Transfers, origins: list[_Origin], is_early: Any) -> Diagnostic:
        """Return the warning for the first event that takes people out before they have come."""
        at, name = self._first_case(is_early.any(axis=-1))
        own = transfers.at(at)
        k = int(np.argmin(np.where(is_early[at], own.times, np.inf)))
        arrival = own.times[(own.amounts > 0.0) & (own.times > own.times[k])].min()
        message = (
            f"this event takes {-own.amounts[k]:.6g} out of `{name}` at t = {own.times[k]:g}, before those "
            f"whom an event adds at t = {arrival:g} have come: `{name}` can go negative"
        )
        own.amounts[k] = 0.0
        mending = self._suggested_events(own, origins, at)
        hint = f"replace it with {_listed(mending)}" if mending else "remove it: other events take them out"
        return self.graph.fault("W312", origins[k].span, message, hint)

    def _left_behind(self, transfers: Transfers, at: tuple[int, int]) -> Array:
        """Return how many of each arrival stay for ever, in one member and stratum."""
        wait = next(iter(self.balance.waits.values()))
        left = unremoved_arrivals(transfers, self.value(wait)[at])
        return np.where(left > _EVENT_TOLERANCE * transfers.amounts, left, 0.0)

    def _suggested_events(
        self, transfers: Transfers, origins: list[_Origin], at: tuple[int, int]
    ) -> list[str]:
        """Return the events that let those who are left behind in one stratum leave after their stay."""
        k, wait = next(iter(self.balance.waits.items()))
        flow = self.graph.flows[k]
        # Where the flow spreads over a further axis, its first stratum stands for all.
        stratum = self._labels(flow.variables, 0) | self._labels(self.variables, at[1])
        source = show(ex.reindex(self.balance.place, stratum))
        target = show(ex.reindex(flow.targets[0].place, stratum)) + " " if flow.targets else ""
        factor = f" * {show(ex.reindex(self.survival(wait), stratum))}" if self.loss[at] else ""
        left = self._left_behind(transfers, at)
        events = []
        for arrival in np.flatnonzero(left):
            came = origins[arrival].time or ex.exact(float(f"{transfers.times[arrival]:.10g}"))
            time = wait if came == ex.ZERO else ex.add([came, wait])
            when = show(ex.reindex(time, stratum))
            events.append(f"at {when}: {source} -> {target}: {left[arrival]:.6g}{factor}")
        return events

    def _labels(self, variables: tuple[ex.Variable, ...], position: int) -> dict[ex.Variable, ex.Index]:
        """Return the label that each variable has at this position of a flattened array over them."""
        shape = self.graph.shape(axis for axis, _ in variables)
        positions = map(int, np.unravel_index(position, shape or [1]))
        return {
            (axis, number): ex.Index(axis, None, k, _as_typed(self.graph.axes[axis][k]))
            for (axis, number), k in zip(variables, positions, strict=False)
        }

    def _is_counted(self, event: Event) -> bool:
        """Return whether it happens once, and moves amounts that are known before the run."""
        graph = self.graph
        timed = as_timed(graph, event)
        assigned = {x.target for other in graph.events for x in other.assignments}
        if (
            not timed
            or repeats(graph, timed, assigned)
            or any(x.target == self.balance.place.name for x in event.assignments)
        ):
            return False
        amounts = [move.amount for move in event.moves if self.balance.place.name in move.ends]
        changing = {"t", *graph.compartments, *graph.inputs, *assigned}
        return changing.isdisjoint(graph.rests_on(timed.trigger, *amounts)) and not graph.counted_flows(
            *amounts
        )

    def _stranded_by_event(self, event: Event, events: list[Event], is_checked: Any) -> StayWarning | None:
        """Return the fault of an event whose amounts only a run knows, if nothing takes them out.

        Such amounts cannot be compared. But if no event or flow takes any out, they stay.
        """
        name = self.balance.place.name
        if self._may_be_emptied(events):
            return None
        message = f"the delayed flow never takes those whom this event moves into `{name}`"
        hint = "move them out with another event, or give them a compartment of their own"
        return StayWarning(self.graph.fault("W312", event.span, message, hint), is_checked.any(axis=1))

    def _stranded_by_flow(self, events: list[Event], is_checked: Any) -> StayWarning | None:
        """Return the fault of an inflow that the delayed flow does not match, such as imported cases."""
        name = self.balance.place.name
        position, _ = self.balance.fixed_flows[0]
        flow = self.graph.flows[position]
        # A rate that is one constant may be 0 at these values.
        if self.graph.reads(flow.rate) <= self.graph.parameters.keys() and not ex.free_variables(flow.rate):
            is_checked = is_checked & (self.value(flow.rate) != 0.0)
        if self._may_be_emptied(events) or not is_checked.any():
            return None
        message = f"the delayed flow never takes those whom this flow brings into `{name}`"
        hint = "add them to what is delayed, as in `delay(infection + imports, tau, 0)`"
        return StayWarning(self.graph.fault("W312", flow.span, message, hint), is_checked.any(axis=1))

    def _may_be_emptied(self, events: list[Event]) -> bool:
        """Return whether an event or a fixed flow may take out those whom the delayed flows leave."""
        name = self.balance.place.name
        return (
            any(move.source and move.source.name == name for x in events for move in x.moves)
            or any(setting.target == name for x in events for setting in x.assignments)
            or any(change < 0 for _, change in self.balance.fixed_flows)
        )

    def _transfers(self, surplus: Array, events: list[Event]) -> tuple[Transfers, list[_Origin]]:
        """Return the surplus over the history at the start, followed by what each event moves."""
        place, start = self.balance.place, self.graph.clock.start
        first = surplus[..., None]
        parts = [Transfers(np.full(first.shape, start), first, np.ones(first.shape))]
        origins = [_Origin(self.graph.compartments[place.name].span, None)]
        for event in events:
            timed = as_timed(self.graph, event)
            assert timed
            for move in event.moves:
                for end, sign in ((move.target, 1.0), (move.source, -1.0)):
                    if not end or end.name != place.name:
                        continue
                    parts.append(self._transfers_of_move(timed, move, end, sign))
                    for copy in range(parts[-1].times.shape[-1]):
                        time = ex.reindex(timed.trigger, self._labels(timed.variables, copy))
                        origins.append(_Origin(event.span, time if event.timed else None))
        return Transfers(*(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))), origins

    def _transfers_of_move(self, event: Event, move: Move, end: ex.Name, sign: float) -> Transfers:
        """Return what one end of a move adds, with a transfer for each value of the event's variables."""
        ends = filter(None, (move.source, move.target))
        # The move's own variables step aside for those of the compartment.
        own = {x: ex.Index(x[0], x[1] + 100) for x in ex.free_variables(event.trigger, move.amount, *ends)}
        time = ex.reindex(event.trigger, own)
        since = ex.subtract(time, ex.exact(self.graph.clock.start))
        pairs = zip(ex.indices_of(ex.reindex(end, own)), ex.indices_of(self.balance.place), strict=True)
        is_here = [ex.Compare(pair, "==") for pair in pairs]
        amount = ex.multiply([ex.Compare((since, ex.ZERO), ">="), *is_here, ex.reindex(move.amount, own)])
        if summed := tuple(index for x, index in own.items() if x not in event.variables):
            amount = ex.Total((amount,), summed)
        over = self.variables + ex.variables_of(own[x] for x in event.variables)
        times, amounts, survival = (
            self._values.values(x, over).reshape(*self.loss.shape, -1)
            for x in (time, amount, self.survival(since))
        )
        return Transfers(times, sign * amounts, survival)

    def _from_history(self, term: DelayedTerm) -> tuple[Array, Any]:
        """Return how many the term moves before its delay has passed, and a bound on the error of that.

        Each counts as the number that would have had to be there at the start.
        """
        clock = self.graph.clock
        lag = self.value(term.lag)
        rate = self._before_start(term.rate, ex.Name("t"), term.lag)
        if ex.Name("t") not in ex.walk(rate):
            growth = 1.0 / self.value(self.survival(term.lag)) - 1.0
            return self.value(rate) * np.where(self.loss == 0.0, lag, growth / self.loss), 0.0

        def sample(position: ex.Expr) -> ex.Expr:
            """Return the rate at a position among the quadrature's nodes, over the survival until then."""
            since = ex.multiply([position, term.lag], [ex.exact(_NODES)])
            until = since
            if clock.discrete:
                step = ex.exact(clock.step)
                since = ex.multiply([step, ex.Call((ex.multiply([since], [step]),), "floor")])
                until = ex.add([since, step])
            time = ex.add([ex.exact(clock.start), since])
            return ex.multiply([ex.substitute(rate, {"t": time})], [self.survival(until)])

        low, middle, high = (sample(ex.add([_NODE, ex.exact(x)])) for x in (1e-6, 0.5, 1 - 1e-6))
        variation = ex.add([ex.Call((ex.subtract(x, middle),), "abs") for x in (low, high)])
        amount, error = (self.value(ex.Total((x,), (_NODE,))) * lag / _NODES for x in (middle, variation))
        return amount, error

    def _before_start(self, formula: ex.Expr, time: ex.Expr, within: ex.Expr | None = None) -> ex.Expr:
        """Return the formula at a time at which all its compartments are read at the start, or before it.

        A delay of the length `within` is known not to have passed yet.
        """
        start = ex.exact(self.graph.clock.start)
        if isinstance(formula, ex.Tally):
            return ex.ZERO
        if formula == ex.Name("t"):
            return time
        if isinstance(formula, ex.Name) and formula.name in self.graph.lets:
            return self._before_start(self.graph.opened(formula), time, within)
        if not ex.is_delay(formula):
            return ex.map_operands(formula, lambda operand: self._before_start(operand, time, within))
        delayed, length, *before = formula.operands
        if length == within or time == start:
            if before:
                return ex.substitute(before[0], {"t": ex.subtract(time, length)})
            return self._before_start(delayed, start)
        then = ex.Call((ex.subtract(time, length), start), "max")
        return with_history(self.graph, formula, time, self._before_start(delayed, then))


def _listed(events: list[str]) -> str:
    """Return the first few events in backticks, and a count of the rest."""
    text = " and ".join(f"`{event}`" for event in events[:_MOST_EVENTS_IN_HINT])
    if len(events) > _MOST_EVENTS_IN_HINT:
        text += f", and {len(events) - _MOST_EVENTS_IN_HINT} more like them"
    return text


def _as_typed(label: str) -> str:
    """Return a label as a subscript needs it: in quotes, unless it is a word or a whole number."""
    return label if label.isidentifier() or label.isdigit() else f'"{label}"'
