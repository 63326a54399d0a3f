"""The rates of a model with delays at one time: a measure that acts two weeks late is two weeks old.

A delay either carries people, as `delay(beta * S * I, tau)` does, or only sets a rate, as
`delay(beta, 14)` does. With time frozen, the first kind moves them at today's rates. The second kind reads
the time, the inputs and the parameters of that much earlier. A factor that is delayed as long as the people
whom it multiplies goes with them: `delay(beta, tau) * delay(I, tau)` is `delay(beta * I, tau)`.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import cached_property

from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.delays import inline_delayed_lets, map_delayed_formulas, with_history
from compartc.model.evaluate import Point
from compartc.model.graph import Event, Graph, Input
from compartc.model.infection.constant_folding import ConstantFolder
from compartc.model.timeline import as_timed

Lengths = tuple[ex.Expr, ...]
# Gives an input or a changing parameter as it was so long ago.
Earlier = Callable[[ex.Name, ex.Expr], ex.Expr]


class PastRates:
    """Rewrites the delays that set rates, so that they read earlier times, inputs and parameters.

    `exits` are the positions of the flows that end fixed stays. They must match what entered.
    """

    def __init__(self, graph: Graph, exits: Collection[int]) -> None:
        self.graph = graph
        self._assigned = {x.target for event in graph.events for x in event.assignments} & {*graph.parameters}
        self._changing = {*self._assigned, *graph.followers(self._assigned), *graph.inputs}
        self._emptied = ConstantFolder(graph, graph.compartments)
        moving = (
            flow.rate
            for k, flow in enumerate(graph.flows)
            if k in exits or (flow.sources and not self._reads_state(flow.rate))
        )
        self._carrying = {
            delay for rate in moving for delay in self._outermost(inline_delayed_lets(graph, rate))
        }

    def rates_with(self, earlier: Earlier) -> Graph:
        """Return the graph in which each delay that sets a rate reads its earlier time and values.

        In such a delay, each input or changing parameter is replaced by `earlier(name, lag)`.
        """
        return map_delayed_formulas(self.graph, lambda formula: self._shifted(formula, (), earlier))

    def frozen(self) -> Graph:
        """Return the graph for an analysis at one time. Inputs are moved later, and so are events."""
        inputs = dict(self.graph.inputs)

        def earlier(name: ex.Name, lag: ex.Expr) -> ex.Expr:
            if name.name not in self.graph.inputs or ex.free_variables(lag):
                return name
            label = show(ex.Call((name, lag), "delay"))
            inputs[label] = self._later_input(inputs[name.name], label, self._defaults(lag))
            return ex.Name(label)

        graph = self.rates_with(earlier)
        events = [part for event in graph.events for part in self._with_postponed(event)]
        return graph.model_copy(update={"inputs": inputs, "events": tuple(events)})

    @cached_property
    def lags(self) -> dict[str, set[ex.Expr]]:
        """Return how long ago the rates read each input, and each parameter that events set."""
        graph = self.graph
        by_name = defaultdict[str, set[ex.Expr]](set)

        def note(formula: ex.Expr, lag: ex.Expr) -> ex.Expr:
            for name in graph.rests_on(formula) & {*self._assigned, *graph.inputs}:
                by_name[name].add(lag)
            return ex.ONE

        for rate in graph.rates:
            note(self._shifted(inline_delayed_lets(graph, rate), (), note), ex.ZERO)
        return {name: lags for name, lags in by_name.items() if lags != {ex.ZERO}}

    @cached_property
    def postponed(self) -> dict[str, ex.Expr]:
        """Return the parameters that act only after one delay, so that their changes can come that late."""
        by_name = {}
        for name, (lag, *others) in self.lags.items():
            if name in self._assigned and not others and not ex.free_variables(lag) and self._is_apart(name):
                by_name[name] = lag
        return by_name

    def _is_apart(self, name: str) -> bool:
        """Return whether it has no say in other changes, and they have none in its own."""
        graph = self.graph
        others = (self._assigned - {name}) | {"t", *graph.inputs}
        for event in graph.own_events:
            timed = as_timed(graph, event) or event
            timing = [timed.trigger, timed.period or ex.ZERO]
            own = [x.value for x in event.assignments if x.target == name]
            rest = [x.value for x in event.assignments if x.target != name]
            if name in graph.rests_on(*timing, *rest):
                return False
            if own and timed.timed and others & graph.rests_on(*timing, *own):
                return False
        return True

    def _with_postponed(self, event: Event) -> Iterator[Event]:
        """Yield the event, with each assignment to a postponed parameter as a later event of its own."""
        timed = as_timed(self.graph, event)
        is_row = bool(self.graph.scheduled) and event.span == ex.NOWHERE
        late = [x for x in event.assignments if x.target in self.postponed]
        if not late or not timed or is_row:
            yield event
            return
        rest = tuple(x for x in event.assignments if x not in late)
        if rest or event.moves:
            yield event.model_copy(update={"assignments": rest})
        for name in dict.fromkeys(x.target for x in late):
            trigger = ex.add([timed.trigger, self.postponed[name]])
            own = tuple(x for x in late if x.target == name)
            yield timed.model_copy(update={"trigger": trigger, "assignments": own, "moves": ()})

    def _shifted(self, formula: ex.Expr, lengths: Lengths, earlier: Earlier) -> ex.Expr:
        """Return the formula at the sum of `lengths` before `t`. Compartments keep their delays."""
        graph = self.graph
        if isinstance(formula, ex.Product):
            formula = self._with_carried_factors(formula)
        if ex.is_delay(formula):
            delayed, length, *before = formula.operands
            if inline_delayed_lets(graph, formula) in self._carrying or self._is_of_people(delayed):
                value = self._shifted(delayed, lengths, earlier)
            else:
                value = self._shifted(delayed, (*lengths, length), earlier)
                if not self._reads_state(delayed):
                    return with_history(graph, formula, self._time(lengths), value)
            return ex.Call((value, length, *before), "delay", span=formula.span)
        if not isinstance(formula, ex.Name):
            return ex.map_operands(formula, lambda operand: self._shifted(operand, lengths, earlier))
        if not lengths:
            return formula
        if formula.name == "t":
            return self._time(lengths)
        if formula.name in self._changing and formula.name not in graph.lets:
            return earlier(formula, ex.add(list(lengths)))
        if formula.name in graph.lets and (
            graph.delays(formula) or graph.reads(formula) & {"t", *self._changing}
        ):
            return self._shifted(graph.opened(formula), lengths, earlier)
        return formula

    def _with_carried_factors(self, product: ex.Product) -> ex.Expr:
        """Return the product without the delays of rates that are as long as the delay of its people."""
        whole = inline_delayed_lets(self.graph, product)
        lengths = self._carried_lengths(whole)

        def carried(formula: ex.Expr) -> ex.Expr:
            if not ex.is_delay(formula):
                return ex.map_operands(formula, carried)
            delayed, length = formula.operands[:2]
            return delayed if length in lengths and not self._reads_state(delayed) else formula

        changed = carried(whole)
        return product if changed == whole else changed

    def _carried_lengths(self, formula: ex.Expr) -> set[ex.Expr]:
        """Return the lengths of the delays that carry people in every term of the formula."""
        if ex.is_delay(formula):
            return {formula.operands[1]} if self._is_of_people(formula.operands[0]) else set()
        if isinstance(formula, ex.Product):
            return set().union(*map(self._carried_lengths, formula.numerators))
        if isinstance(formula, ex.Sum | ex.Total):
            return set.intersection(*map(self._carried_lengths, formula.operands))
        return set()

    def _is_of_people(self, formula: ex.Expr) -> bool:
        """Return whether it reads compartments, and is 0 when they are all empty."""
        return self._reads_state(formula) and self._emptied.is_zero(formula)

    def _time(self, lengths: Lengths) -> ex.Expr:
        """Return the formula of the time that lies the sum of `lengths` before `t`.

        It stops at the start, since before that everything has its first value.
        """
        if not lengths:
            return ex.Name("t")
        return ex.Call((ex.subtract(ex.Name("t"), *lengths), ex.exact(self.graph.clock.start)), "max")

    def _later_input(self, series: Input, name: str, lag: float) -> Input:
        """Return the input shifted later by `lag`. Until then it keeps its value at the start."""
        start = self.graph.clock.start
        points = [(t + lag, x) for t, x in zip(series.times, series.values, strict=True) if t > start]
        times, values = zip((start + lag, self._defaults.values[series.name]), *points, strict=True)
        return series.model_copy(update={"name": name, "times": times, "values": values})

    @cached_property
    def _defaults(self) -> Point:
        return Point(self.graph, self.graph.clock.start, {})

    def _reads_state(self, formula: ex.Expr) -> bool:
        return bool(
            self.graph.reads(formula) & self.graph.compartments.keys() or self.graph.counted_flows(formula)
        )

    def _outermost(self, formula: ex.Expr) -> Iterator[ex.Expr]:
        """Yield the delays in the formula that lie within no other delay."""
        if ex.is_delay(formula):
            yield formula
        elif isinstance(formula, ex.Operation):
            for operand in formula.operands:
                yield from self._outermost(operand)
