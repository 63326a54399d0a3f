"""A model as the local variables of a function: its lets, its flows and its rates of change.

A variable that the spec does not name has a key with a backtick, which no name in a spec can hold.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.graph import Flow, Graph

R0_KEY = "`R0"
# What the name of a function starts with if it is one of the template's helpers.
HELPER = "`"


class Term(NamedTuple):
    """A formula that is added to the strata of an array which `indices` choose."""

    indices: tuple[ex.Index, ...]
    value: ex.Expr


class Local(NamedTuple):
    """A local variable: `value`, in `own_indices(axes)`, and then the `updates` of parts of it.

    `stem` is what its identifier is made from.
    """

    stem: str
    axes: tuple[str, ...]
    value: ex.Expr
    updates: tuple[Term, ...] = ()
    comment: str = ""

    @property
    def formulas(self) -> list[ex.Expr]:
        return [self.value, *(term.value for term in self.updates)]


def change_key(state: str) -> str:
    """Return the key of a state's rate of change."""
    return f"`change {state}"


def named_flow_key(name: str) -> str:
    """Return the key of the total rate of the flows with this name."""
    return f"`named {name}"


def is_flow_key(key: str) -> bool:
    return key.startswith(("`flow ", "`named "))


def helper_call(name: str, *operands: ex.Expr) -> ex.Expr:
    """Return a call of the function `_name`, which the template defines."""
    return ex.Call(operands, HELPER + name)


def whole(key: str, axes: Sequence[str]) -> ex.Name:
    """Return the reference to a variable in its own indices."""
    return ex.reference(key, ex.own_indices(axes))


def needed_by(formulas: Iterable[ex.Expr], variables: Mapping[str, Local]) -> set[str]:
    """Return the names that the formulas read, directly or through these variables."""
    needed = {name for formula in formulas for name in ex.names_in(formula)}
    for key, local in reversed(list(variables.items())):
        if key in needed:
            needed.update(name for formula in local.formulas for name in ex.names_in(formula))
    return needed


def signed_sum(terms: Iterable[ex.Expr]) -> ex.Expr:
    """Return the sum of the terms that are not 0, with nested sums flattened."""
    flat: list[ex.Expr] = []
    for term in terms:
        if isinstance(term, ex.Sum):
            flat += term.operands
        elif term != ex.ZERO:
            flat.append(term)
    return ex.add(flat)


def negated(formula: ex.Expr) -> ex.Expr:
    if formula == ex.ZERO:
        return formula
    return formula.operands[0] if isinstance(formula, ex.Minus) else ex.Minus((formula,))


class EquationSystem:
    """The variables of a model without delays in its rates.

    Attributes:
        sizes: The length of each axis. A flow that skips the end of an axis, as `E[k] -> E[k + 1]` does,
            runs over a shorter axis of its own, whose indices have offsets into the spec's.
        states: The axes of each part of the state: the compartments, and then the running totals that rates
            and events read.
        labels: What `STATES` calls each of those parts.
        named_flows: The axes of each named flow.
        variables: The lets, flows and rates of change, each after those that it reads.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.sizes = {axis: len(labels) for axis, labels in graph.axes.items()}
        self.named_flows: dict[str, tuple[str, ...]] = {}
        for flow in graph.flows:
            axes = tuple(axis for axis, _ in flow.variables)
            if flow.name and self.named_flows.setdefault(flow.name, axes) != axes:
                self.named_flows[flow.name] = ()

        self.states = {name: item.axes for name, item in graph.compartments.items()}
        self.labels = {name: name for name in graph.compartments}
        read = graph.nodes(*graph.dynamic_formulas(), *graph.reported_formulas())
        by_stratum = {node.flow for node in read if isinstance(node, ex.Tally) and node.indices}
        for name in graph.counted_flows(*graph.dynamic_formulas()):
            self.states[_total_key(name)] = self.named_flows[name] if name in by_stratum else ()
            self.labels[_total_key(name)] = f"cumulative({name})"

        self.variables: dict[str, Local] = {}
        lets = [graph.lets[name] for name in graph.order if name in graph.lets]
        # A let that reads `incidence` comes after the flows, and no flow can read it.
        late = [let for let in lets if any(map(_is_incidence, graph.nodes(let.value)))]
        for let in lets:
            if let not in late:
                self.variables[let.name] = Local(let.name, let.axes, self.rewritten(let.value))
        self._add_flows()
        for let in late:
            self.variables[let.name] = Local(let.name, let.axes, self.rewritten(let.value))

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in axes)

    def is_state(self, tally: ex.Tally) -> bool:
        """Return whether a `cumulative(flow)` is a part of the state."""
        return _total_key(tally.flow) in self.states

    def rewritten(self, formula: ex.Expr) -> ex.Expr:
        """Return a formula of the spec in terms of the variables, without the parts that cannot matter."""
        if not all(0 <= x.offset < self.sizes[x.axis] for x in _fixed_subscripts(formula)):
            return ex.ZERO
        match formula:
            case ex.Tally("cumulative", flow, indices) if self.is_state(formula):
                return _total_or_stratum(_total_key(flow), self.states[_total_key(flow)], indices)
            case ex.Tally("incidence", flow, indices):
                rate = _total_or_stratum(named_flow_key(flow), self.named_flows[flow], indices)
                clock = self.graph.clock
                return _weighted(clock.step, rate) if clock.discrete else rate
            case ex.Summary(_, "R0"):
                return ex.Name(R0_KEY)
            case ex.Call(operands, "min" | "max" as function) if len(operands) > 2:
                # NumPy's take two values, and halving keeps the brackets shallow.
                halves = operands[: len(operands) // 2], operands[len(operands) // 2 :]
                formula = ex.Call(tuple(ex.Call(x, function) if x[1:] else x[0] for x in halves), function)
        formula = ex.map_operands(formula, self.rewritten)
        if isinstance(formula, ex.If) and ex.is_literal(formula.operands[0]):
            return formula.operands[1 if evaluate(formula.operands[0]) else 2]
        return formula

    def _add_flows(self) -> None:
        """Add a variable for each flow that is read twice, for each name of flows, and for each state."""
        graph = self.graph
        terms: dict[str, list[Term]] = {key: [] for key in self.states}
        # A compartment without strata keeps its equation as it was typed.
        typed = {x.target: x.value for x in graph.equations if not graph.axes_of(x.target)}
        for name, formula in typed.items():
            terms[name].append(Term((), self.rewritten(formula)))
        of_name: dict[str, list[Term]] = {name: [] for name in self.named_flows}
        for k, flow in enumerate(graph.flows):
            within = self._existing_strata(flow)
            if within is None:
                continue
            rate = self.rewritten(ex.reindex(flow.rate, within))
            indices = tuple(within.values())
            variables = ex.variables_of(indices)
            if flow.name or len(flow.effects) > 1:
                rate = self._add_flow(k, flow, rate, variables)
            for place, weight in flow.effects.items():
                if not (flow.from_equation and place.name in typed):
                    moved = ex.indices_of(ex.reindex(place, within))
                    terms[place.name].append(_term(moved, rate, variables, weight))
            if flow.name:
                of_name[flow.name].append(
                    _term(indices if self.named_flows[flow.name] else (), rate, variables)
                )
                if (total := _total_key(flow.name)) in terms:
                    terms[total].append(_term(indices if self.states[total] else (), rate, variables))
        for name, axes in self.named_flows.items():
            if named_flow_key(name) not in self.variables:
                self.variables[named_flow_key(name)] = _added_up(name, axes, of_name[name])
        for key, axes in self.states.items():
            self.variables[change_key(key)] = _added_up(f"d{self.stem_of(key)}_dt", axes, terms[key])

    def stem_of(self, state: str) -> str:
        """Return what the identifier of a part of the state is made from."""
        return state.replace("`total ", "cumulative_")

    def _add_flow(self, k: int, flow: Flow, rate: ex.Expr, variables: Sequence[ex.Variable]) -> ex.Expr:
        """Add the variable of the k-th flow, and return the reference to it in these index variables."""
        axes = tuple(axis for axis, _ in variables)
        sources = "_".join(share.compartment for share in flow.sources)
        targets = "_".join(share.compartment for share in flow.targets)
        key = f"`flow {k}"
        if sources and targets:
            stem = f"{sources}_to_{targets}"
        else:
            stem = f"from_{sources}" if sources else f"to_{targets}"
        is_only = sum(other.name == flow.name for other in self.graph.flows) == 1
        if flow.name and is_only and axes == self.named_flows[flow.name]:
            key, stem = named_flow_key(flow.name), flow.name
        value = ex.reindex(rate, dict(zip(variables, ex.own_indices(axes), strict=True)))
        comment = flow.label if flow.name == stem or variables else ""
        self.variables[key] = Local(stem, axes, value, comment=comment)
        return ex.reference(key, tuple(ex.Index(*variable) for variable in variables))

    def _existing_strata(self, flow: Flow) -> dict[ex.Variable, ex.Index] | None:
        """Return an index for each of a flow's variables that keeps its ends on their axes, or None."""
        ends = [index for share in (*flow.sources, *flow.targets) for index in ex.indices_of(share.place)]
        if not all(index.variable or 0 <= index.offset < self.sizes[index.axis] for index in ends):
            return None
        within = {}
        for axis, number in flow.variables:
            offsets = [0, *(index.offset for index in ends if index.variable == (axis, number))]
            first, count = -min(offsets), self.sizes[axis] - max(offsets) + min(offsets)
            if count <= 0:
                return None
            shorter = axis if count == self.sizes[axis] else f"{axis}`{count}"
            self.sizes[shorter] = count
            within[axis, number] = ex.Index(shorter, number, first)
        return within

    def offsets(self, axes_by_key: Mapping[str, Sequence[str]]) -> dict[str, range]:
        """Return the positions that these arrays fill when they lie end to end in a vector."""
        offsets, end = {}, 0
        for key, axes in axes_by_key.items():
            offsets[key] = range(end, end + math.prod(self.shape(axes)))
            end = offsets[key].stop
        return offsets


def _total_key(flow: str) -> str:
    return f"`total {flow}"


def _is_incidence(node: ex.Expr) -> bool:
    return isinstance(node, ex.Tally) and node.kind == "incidence"


def _fixed_subscripts(node: ex.Expr) -> list[ex.Index]:
    return [] if isinstance(node, ex.Index) else [x for x in ex.indices_of(node) if not x.variable]


def _total_or_stratum(key: str, axes: Sequence[str], indices: tuple[ex.Index, ...]) -> ex.Expr:
    """Return the element of an array at `indices`, or without any its total."""
    if axes and not indices:
        return ex.Total((whole(key, axes),), ex.own_indices(axes))
    return ex.reference(key, indices)


def _weighted(weight: float, formula: ex.Expr) -> ex.Expr:
    if abs(weight) != 1:
        formula = ex.multiply([ex.exact(abs(weight)), formula])
    return formula if weight > 0 else negated(formula)


def _term(
    indices: tuple[ex.Index, ...], rate: ex.Expr, variables: Sequence[ex.Variable], weight: float = 1.0
) -> Term:
    """Return what a flow adds at `indices`: its rate, summed over those of its variables that they lack."""
    summed = tuple(ex.Index(*x) for x in variables if x not in ex.variables_of(indices))
    return Term(indices, _weighted(weight, ex.Total((rate,), summed) if summed else rate))


def _added_up(stem: str, axes: tuple[str, ...], terms: Iterable[Term]) -> Local:
    """Return the variable that is the sum of the terms. Those for only some strata become updates."""
    everywhere, updates = [], []
    for term in terms:
        variables = ex.variables_of(term.indices)
        if tuple(axis for axis, _ in variables) == axes:
            everywhere.append(ex.reindex(term.value, dict(zip(variables, ex.own_indices(axes), strict=True))))
        else:
            updates.append(term)
    return Local(stem, axes, signed_sum(everywhere), tuple(updates))
