"""The two deterministic graphs whose kernels a Kalman filter runs on.

In the dynamics, every state of the filter is a compartment: the spec's own, the counters, the sums over
intervals, and the noises. The probes have those compartments too, and after them one for each observed
formula, which is its rate. So the Jacobians that every module has are all the derivatives that are needed.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from compartc.codegen.symbolic.cells import plain_indices
from compartc.codegen.symbolic.signed_states import signed_compartments
from compartc.inference.kalman.linearity import is_linear_gaussian
from compartc.inference.kalman.plan import NO_LANE, StagePlan, Statement
from compartc.inference.observations.period_formulas import OutputReference, PeriodSum
from compartc.language import expressions as ex
from compartc.model import graph as g
from compartc.model.noise import with_needs
from compartc.model.noise_states import with_noise_as_states
from compartc.model.summary_states import has_incidence


class Counter(NamedTuple):
    """What has passed through a flow: in a lane's period or in its interval; or with no lane, in all."""

    flow: str
    lane: int = NO_LANE
    is_of_interval: bool = False

    @property
    def name(self) -> str:
        if self.lane == NO_LANE:
            return f"{self.flow}`total"
        return f"{self.flow}`{'interval' if self.is_of_interval else 'period'}{self.lane}"


@dataclasses.dataclass
class Probes:
    """The names that belong to one statement in one lane.

    Attributes:
        arguments: The probe of each argument of its distribution.
        sums: For each sum over intervals, the probe of one interval's term.
        columns: The parameter that holds each column of the data that it reads.
    """

    arguments: list[str] = dataclasses.field(default_factory=list)
    sums: dict[str, str] = dataclasses.field(default_factory=dict)
    columns: dict[str, str] = dataclasses.field(default_factory=dict)


class FilterGraphs:
    """The graphs for a plan. `graph` has as outputs the formulas that the plan's statements refer to.

    Attributes:
        names: The names of the probes, by statement and lane.
        counters: The counters that are needed, each with its axes.
        positive: The compartments of the dynamics that cannot be negative.
        unfloored: Those that a run holds at 0, but that the filter of a linear model lets go below.
        label: What tells these graphs from others of the same spec.
    """

    def __init__(self, graph: g.Graph, plan: StagePlan, reported: Sequence[ex.Expr]) -> None:
        """Take as `reported` the formulas whose flows must be counted for the table of the states."""
        self._graph = graph
        self._signed = signed_compartments(graph)
        self.unfloored: set[str] = set()
        if is_linear_gaussian(graph, [statement.name for statement in plan.statements]):
            self.unfloored = set(graph.compartments) - self._signed
            self._signed |= self.unfloored
        self.counters: dict[Counter, tuple[str, ...]] = {}
        self._sums: dict[str, g.Compartment] = {}
        self._probes: dict[str, g.Let] = {}
        self._columns: dict[str, g.Parameter] = {}
        self.positive = set(graph.compartments) - self._signed
        self.names = {use: self._add_statement(plan.statements[use[0]], *use) for use in plan.uses}
        for lane in sorted(set(plan.report_lanes.tolist())):
            for formula in reported:
                self._counted(formula, lane, False)
        for node in graph.nodes(
            *graph.dynamic_formulas(), *reported, *(x.value for x in self._probes.values())
        ):
            if isinstance(node, ex.Tally) and node.kind == "cumulative":
                self._reading(node, Counter(node.flow))
        if not self._signed:
            self.positive.update(counter.name for counter in self.counters)
        self.label = repr(("Kalman", plan.statements, plan.uses, list(self.counters)))

    def has_positive_mean(self, statement: Statement) -> bool:
        """Return whether the first argument of a statement cannot be negative, by its form."""
        return self._is_positive(statement.arguments[0])

    def _is_positive(self, formula: ex.Expr) -> bool:
        graph = self._graph
        match formula:
            case OutputReference(position):
                return self._is_positive(graph.outputs[position].value)
            case ex.Name(name) if name in graph.lets:
                return self._is_positive(graph.lets[name].value)
            case ex.Name(name):
                return name not in self._signed and name not in graph.noises
            case ex.Tally():
                return not self._signed
            case ex.Call(operands, function):
                is_increasing = function in ("sqrt", "min", "max")
                return function == "exp" or (is_increasing and all(map(self._is_positive, operands)))
            case ex.If((_, *branches)):
                return all(map(self._is_positive, branches))
            case ex.Power((base, _)):
                return self._is_positive(base)
            case ex.Sum(operands) | ex.Product(operands) | ex.Total(operands) | PeriodSum(operands):
                return all(map(self._is_positive, operands))
        read = graph.reads(formula)
        return read.isdisjoint([*graph.compartments, *graph.noises]) and not graph.counted_flows(formula)

    # The formulas

    def _add_statement(self, statement: Statement, number: int, lane: int) -> Probes:
        """Add the probes, sums and parameters that a statement needs in a lane."""
        graph, names, stem = self._graph, Probes(), f"{number}_{lane + 1}"
        observation = next(x for x in graph.observations if x.name == statement.name)
        axes, span, own = observation.axes, observation.span, ex.own_indices(observation.axes)

        def probe(value: ex.Expr) -> str:
            name = f"probe`{len(self._probes)}"
            self._probes[name] = graph.outputs[0].model_copy(
                update={"name": name, "axes": axes, "value": value, "span": span}
            )
            return name

        def joined(formula: ex.Expr, by_interval: bool) -> ex.Expr:
            match formula:
                case OutputReference(position):
                    return self._counted(graph.outputs[position].value, lane, by_interval)
                case ex.Name(column):
                    name = names.columns.setdefault(column, f"{column}`column{stem}")
                    self._columns[name] = g.Parameter(name=name, axes=axes, default=ex.ONE)
                    return ex.reference(name, own)
                case PeriodSum((term,)) if not statement.is_divided:
                    return joined(term, False)
                case PeriodSum((term,)):
                    name = f"sum`{stem}_{len(names.sums)}"
                    self._sums[name] = g.Compartment(name=name, axes=axes, initial=ex.ZERO, span=span)
                    names.sums[name] = probe(joined(term, True))
                    if self._is_positive(term):
                        self.positive.add(name)
                    return ex.reference(name, own)
            return ex.map_operands(formula, lambda operand: joined(operand, by_interval))

        names.arguments = [probe(joined(argument, False)) for argument in statement.arguments]
        return names

    def _counted(self, formula: ex.Expr, lane: int, by_interval: bool) -> ex.Expr:
        """Return a formula with a lane's counter in the place of each `incidence`."""
        if isinstance(formula, ex.Tally) and formula.kind == "incidence":
            return self._reading(formula, Counter(formula.flow, lane, by_interval))
        if isinstance(formula, ex.Name) and has_incidence(self._graph, formula):
            return self._counted(self._graph.opened(formula), lane, by_interval)
        return ex.map_operands(formula, lambda operand: self._counted(operand, lane, by_interval))

    def _with_totals(self, part: Any) -> Any:
        """Return a formula, a node or a tuple of these, with a counter in the place of each `cumulative`."""
        if isinstance(part, ex.Tally):
            return self._reading(part, Counter(part.flow))
        if isinstance(part, ex.Expr):
            return ex.map_operands(part, self._with_totals)
        if isinstance(part, g.GraphNode):
            return part.model_copy(update={field: self._with_totals(value) for field, value in part})
        return tuple(map(self._with_totals, part)) if type(part) is tuple else part

    def _reading(self, tally: ex.Tally, counter: Counter) -> ex.Expr:
        """Note that a counter is needed, and return the formula that reads a tally from it.

        It counts by stratum even for a total, since one counter for all would tie their blocks together.
        """
        flows = [flow for flow in self._graph.flows if flow.name == counter.flow]
        shapes = {tuple(axis for axis, _ in flow.variables) for flow in flows}
        axes = self.counters.setdefault(counter, shapes.pop() if len(shapes) == 1 else ())
        if tally.indices or not axes:
            return ex.reference(counter.name, tally.indices)
        own = ex.own_indices(axes)
        return ex.Total((ex.reference(counter.name, own),), own)

    # The graphs

    def dynamics(self) -> g.Graph:
        """Return the graph whose rates are those of the filter's states."""
        return self._finished(self._with_states(), ())

    def probes(self) -> g.Graph:
        """Return the graph whose last compartments have the observed formulas as their rates.

        Its time is discrete, so that formulas are evaluated as they are written. The rates of the other
        compartments only show which states the events tie together.
        """
        graph = self._with_states()
        flows = [flow for event in graph.events for flow in _ties_of(graph, event)]
        compartments = dict(graph.compartments)
        for name, probe in self._probes.items():
            compartments[name] = g.Compartment(name=name, axes=probe.axes, initial=ex.ZERO, span=probe.span)
            place = ex.reference(name, ex.own_indices(probe.axes))
            flows.append(_flow_into(place, probe.value))
        changes = {
            "clock": graph.clock.model_copy(update={"discrete": True}),
            "compartments": compartments,
            "parameters": graph.parameters | self._columns,
            "flows": tuple(flows),
            "events": (),
            "scheduled": (),
        }
        return self._finished(graph.model_copy(update=changes), self._columns)

    def _with_states(self) -> g.Graph:
        """Return the spec's graph with the counters, the sums and the noises as compartments."""
        graph = self._graph
        counters = {
            counter.name: g.Compartment(name=counter.name, axes=axes, initial=ex.ZERO, span=ex.NOWHERE)
            for counter, axes in self.counters.items()
        }
        flows = []
        for flow in graph.flows:
            counting = tuple(
                g.Share(place=ex.reference(counter.name, plain_indices(flow.variables) if axes else ()))
                for counter, axes in self.counters.items()
                if counter.flow == flow.name
            )
            flows.append(flow.model_copy(update={"targets": flow.targets + counting}))
        changes = {"compartments": graph.compartments | counters | self._sums, "flows": tuple(flows)}
        return with_noise_as_states(graph.model_copy(update=changes))

    def _finished(self, graph: g.Graph, new_parameters: Iterable[str]) -> g.Graph:
        """Return the graph without tallies, and without all that its rates and its start do not need."""
        starts = [x.initial for x in graph.compartments.values()] + [
            x.default for x in graph.parameters.values()
        ]
        read = graph.reads(*graph.dynamic_formulas(), *starts)
        kept = [
            let.model_copy(update={"is_output": False}) for name, let in graph.lets.items() if name in read
        ]
        lets, flows, events = self._with_totals((tuple(kept), graph.flows, graph.events))
        order = (*new_parameters, *(x for x in graph.order if x in graph.parameters or x in read))
        changes = dict.fromkeys(["shown", "equations", "infected", "dfe", "claims", "observations"], ()) | {
            "lets": with_needs(graph, {let.name: let for let in lets}, order),
            "flows": flows,
            "events": events,
            "scenarios": {},
            "priors": {},
            "order": order,
        }
        return graph.model_copy(update=changes)


def _flow_into(place: ex.Name, rate: ex.Expr) -> g.Flow:
    """Return the flow into a place at this rate, summed over any variables that the place does not have."""
    others = tuple(x for x in ex.free_variables(rate) if x not in ex.free_variables(place))
    if others:
        rate = ex.Total((rate,), plain_indices(others))
    return g.Flow(sources=(), targets=(g.Share(place=place),), rate=rate, span=ex.NOWHERE)


def _ties_of(graph: g.Graph, event: g.Event) -> list[g.Flow]:
    """Return a flow into each compartment that an event changes, whose rate reads what the change does."""
    changes = [(x.place, x.value) for x in event.assignments if x.target in graph.compartments]
    changes += [(end, move.amount) for move in event.moves for end in (move.source, move.target) if end]
    return [_flow_into(place, formula) for place, formula in changes]
