"""The checked model: an immutable graph of compartments, flows and parameters.

Its expressions hold no dates and no unknown names. A flow is one statement over its compartments, whatever
their shape, and later stages keep it so.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Literal, TypeVar

from pydantic import BaseModel, ConfigDict, InstanceOf

from compartc.diagnostics import Diagnostic, Source, Span
from compartc.language.expressions import (
    NOWHERE,
    Call,
    Expr,
    Name,
    Operation,
    Summary,
    Tally,
    Variable,
    free_variables,
    indices_of,
    is_delay,
    names_in,
    own_indices,
    reference,
    substitute,
    walk,
)
from compartc.language.printer import show
from compartc.model.priors import Distribution
from compartc.model.variability import Needs
from compartc.spelling import element_names

Formula = InstanceOf[Expr]
Reference = InstanceOf[Name]
Where = InstanceOf[Span]
K = TypeVar("K")


class Node(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Clock(Node):
    start: float = 0.0
    end: float = 100.0
    step: float = 1.0
    discrete: bool = False
    first_day: datetime.date | None = None

    def time_of(self, day: datetime.date) -> float:
        assert self.first_day
        return self.start + (day - self.first_day).days


class Compartment(Node):
    """Here and in parameters and lets, the formula of an array is written in `own_indices(axes)`."""

    name: str
    axes: tuple[str, ...] = ()
    initial: Formula
    span: Where


class Parameter(Node):
    name: str
    axes: tuple[str, ...] = ()
    default: Formula
    bounds: tuple[float, float] | None = None
    description: str = ""
    span: Where = NOWHERE


class Let(Node):
    name: str
    axes: tuple[str, ...] = ()
    value: Formula
    is_output: bool
    needs: InstanceOf[Needs]
    span: Where

    @property
    def reference(self) -> Name:
        """Its name, with its indices spelt as its formula has them."""
        written = {index: index for node in walk(self.value) for index in indices_of(node)}
        return reference(self.name, tuple(written.get(index, index) for index in own_indices(self.axes)))


class Input(Node):
    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]
    linear: bool
    span: Where


class Share(Node):
    """A compartment on one side of a flow, with its stoichiometric coefficient."""

    place: Reference
    multiple: float = 1.0

    @property
    def compartment(self) -> str:
        return self.place.name


class Flow(Node):
    """`rate` is the whole flow: a rate per head has been multiplied by its source."""

    sources: tuple[Share, ...]
    targets: tuple[Share, ...]
    rate: Formula
    span: Where
    name: str | None = None
    role: Literal["new", "transfer"] | None = None
    from_equation: bool = False

    @property
    def label(self) -> str:
        def side(shares: tuple[Share, ...]) -> str:
            return " + ".join(
                ("" if share.multiple == 1 else f"{share.multiple:g} ") + show(share.place).replace("`", "")
                for share in shares
            )

        if not (self.sources or self.targets):  # the solver works out an integral as a flow
            return f"integral({show(self.rate)})"
        return f"{side(self.sources)} -> {side(self.targets)}".strip()

    @property
    def variables(self) -> tuple[Variable, ...]:
        """There is one flow for each value of these."""
        return free_variables(*(share.place for share in (*self.sources, *self.targets)))

    @property
    def effects(self) -> dict[Name, float]:
        """What one unit of the flow adds to each compartment or stratum that it changes."""
        return self._net(lambda share: share.place)

    @property
    def changes(self) -> dict[str, float]:
        """The same by whole compartments, so a move between strata changes none."""
        return self._net(lambda share: share.compartment)

    def ends(self, sign: int) -> list[str]:
        """The compartments that gain by it; or with -1, those that lose."""
        return [name for name, change in self.changes.items() if change * sign > 0]

    def _net(self, key: Callable[[Share], K]) -> dict[K, float]:
        net: dict[K, float] = {}
        for sign, shares in ((-1, self.sources), (1, self.targets)):
            for share in shares:
                net[key(share)] = net.get(key(share), 0.0) + sign * share.multiple
        return {place: change for place, change in net.items() if change}


class Assignment(Node):
    place: Reference
    value: Formula

    @property
    def target(self) -> str:
        return self.place.name


class Move(Node):
    source: Reference | None
    target: Reference | None
    amount: Formula

    @property
    def ends(self) -> list[str]:
        """The compartments that it takes from or adds to."""
        return [end.name for end in (self.source, self.target) if end]


class Event(Node):
    """`trigger` is the first time of a timed event, or else the condition."""

    timed: bool
    trigger: Formula
    period: Formula | None
    assignments: tuple[Assignment, ...]
    moves: tuple[Move, ...]
    span: Where
    # Whether a condition that holds at the start must first turn false.
    after_start: bool = False

    @property
    def variables(self) -> tuple[Variable, ...]:
        """There is one event for each value of these."""
        return free_variables(self.trigger, self.period or self.trigger)

    def formulas(self) -> Iterator[Expr]:
        yield self.trigger
        yield from [self.period] if self.period else []
        yield from (assignment.value for assignment in self.assignments)
        yield from (move.amount for move in self.moves)

    @property
    def changed(self) -> set[str]:
        """The parameters and compartments that it sets or moves."""
        return {x.target for x in self.assignments}.union(*(move.ends for move in self.moves))


class Claim(Node):
    """Without `right`, `left` is a condition. An equality without a tolerance is an identity."""

    is_erratum: bool
    left: Formula
    right: Formula | None
    tolerance: Formula | None
    in_percent: bool
    scenario: str | None
    time: Formula | None
    note: str
    span: Where

    def formulas(self) -> list[Expr]:
        return [formula for formula in (self.left, self.right, self.tolerance, self.time) if formula]


class Observation(Node):
    """A column of data, or one for each stratum. The arguments are written in `own_indices(axes)`."""

    name: str
    axes: tuple[str, ...]
    family: str
    arguments: tuple[Formula, ...]
    span: Where


class Prior(Node):
    distribution: InstanceOf[Distribution]
    span: Where


class Peak(Node):
    """The solver keeps the largest value of `watched` so far, and its time, in these two parameters."""

    watched: Formula
    height: str
    time: str


class Graph(Node):
    source: InstanceOf[Source]
    name: str
    title: str
    clock: Clock
    # The labels of each axis.
    axes: dict[str, tuple[str, ...]]
    compartments: dict[str, Compartment]
    parameters: dict[str, Parameter]
    lets: dict[str, Let]
    inputs: dict[str, Input]
    # The parameters and inputs that are columns too, as lets of their own names.
    shown: tuple[Let, ...]
    flows: tuple[Flow, ...]
    # As they were typed, for printing. The flows say the same.
    equations: tuple[Assignment, ...] = ()
    events: tuple[Event, ...]
    scenarios: dict[str, tuple[Assignment, ...]]
    infected: tuple[str, ...]
    dfe: tuple[Assignment, ...]
    claims: tuple[Claim, ...]
    observations: tuple[Observation, ...]
    # By the name of a parameter, a compartment or a stratum.
    priors: dict[str, Prior]
    peaks: tuple[Peak, ...] = ()
    # Further delays, whose values R0 needs in each row.
    remembered: tuple[Formula, ...] = ()
    # Whether it stands in for a model whose run is steered by delays.
    had_delays: bool = False
    # The parameters and strata that a schedule has columns for.
    scheduled: tuple[str, ...] = ()
    # Parameters and lets, each after those that it uses.
    order: tuple[str, ...]
    # The data files that were read, as the spec names them.
    files: tuple[str, ...]

    @property
    def outputs(self) -> list[Let]:
        return [*(let for let in self.lets.values() if let.is_output), *self.shown]

    def axes_of(self, name: str) -> tuple[str, ...]:
        item = self.compartments.get(name) or self.parameters.get(name) or self.lets.get(name)
        return item.axes if item else ()

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.axes[axis]) for axis in axes)

    def strata(self, name: str) -> list[str]:
        """The names of its elements, such as `S[child,north]`; or its own."""
        return element_names(name, [self.axes[axis] for axis in self.axes_of(name)])

    @property
    def names(self) -> list[str]:
        return [*self.compartments, *self.parameters, *self.lets, *self.inputs]

    @property
    def rates(self) -> list[Expr]:
        return [flow.rate for flow in self.flows]

    @property
    def own_events(self) -> tuple[Event, ...]:
        """Without the hidden first one, which loads the rows of a schedule."""
        return self.events[bool(self.scheduled) :]

    def ends(self, sign: int) -> set[str]:
        """The compartments that gain by some flow; or with -1, those that lose."""
        return {name for flow in self.flows for name in flow.ends(sign)}

    def dynamic_formulas(self) -> list[Expr]:
        """Everything that steers a run: rates, triggers and actions."""
        return self.rates + [f for event in self.events for f in event.formulas()]

    @property
    def has_delays(self) -> bool:
        """Whether they steer a run."""
        return bool(self.delays(*self.dynamic_formulas()))

    def delays(self, *formulas: Expr) -> list[Call]:
        """Those in the formulas and the lets that they read."""
        return list(dict.fromkeys(filter(is_delay, self.nodes(*formulas))))

    def reported_formulas(self) -> list[Expr]:
        return [
            *(let.value for let in self.outputs),
            *(peak.watched for peak in self.peaks),
            *self.remembered,
        ]

    @property
    def changes_in_a_run(self) -> bool:
        """By events, or with the time."""
        return bool(self.events or self.reads(*self.dynamic_formulas()) & {"t", *self.inputs})

    def reads(self, *formulas: Expr) -> set[str]:
        """The names that the formulas read, directly or through lets."""
        found: set[str] = set()
        pending = [name for formula in formulas for name in names_in(formula)]
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += names_in(self.lets[name].value) if name in self.lets else []
        return found

    def rests_on(self, *formulas: Expr, held: Collection[str] = ()) -> set[str]:
        """What they read, and what the defaults of those parameters do, unless they are `held` at values."""
        read = self.reads(*formulas)
        for name in filter(self.parameters.__contains__, reversed(self.order)):
            if name in read and name not in held:
                read |= self.reads(self.parameters[name].default)
        return read

    def with_lets(self, *formulas: Expr) -> list[Expr]:
        """The formulas, after those of the lets that they read."""
        read = self.reads(*formulas)
        return [
            *(self.lets[name].value for name in self.order if name in read and name in self.lets),
            *formulas,
        ]

    def nodes(self, *formulas: Expr) -> Iterator[Expr]:
        """Every part of the formulas, and of the lets that they read."""
        return (node for formula in self.with_lets(*formulas) for node in walk(formula))

    def opened(self, let: Name) -> Expr:
        """Its formula, in the indices that it is read with."""
        return substitute(let, {let.name: self.lets[let.name].value})

    def meant(self, formula: Expr) -> Expr:
        """If it only names a let, what that stands for."""
        while isinstance(formula, Name) and formula.name in self.lets:
            formula = self.opened(formula)
        return formula

    def tallied(self, *formulas: Expr) -> list[str]:
        """The named flows whose running totals the formulas read."""
        return list(dict.fromkeys(node.flow for node in self.nodes(*formulas) if isinstance(node, Tally)))

    def summaries(self, *formulas: Expr) -> list[Summary]:
        """The outermost summaries in the formulas and the lets that they read."""
        found: dict[Summary, None] = {}
        pending, opened = list(reversed(formulas)), set()
        while pending:
            node = pending.pop()
            if isinstance(node, Summary):
                found[node] = None
            elif isinstance(node, Operation):
                pending += reversed(node.operands)
            elif isinstance(node, Name) and node.name in self.lets and node.name not in opened:
                opened.add(node.name)
                pending.append(self.lets[node.name].value)
        return list(found)

    def claimed_summaries(self) -> list[Summary]:
        return self.summaries(*(formula for claim in self.claims for formula in claim.formulas()))

    def fault(self, code: str, span: Span | None, message: str, hint: str = "") -> Diagnostic:
        return Diagnostic(code, message, hint, self.source.place(span) if span and span != NOWHERE else None)

    def followers(self, names: set[str]) -> list[str]:
        """The parameters whose defaults depend on any of `names`, in order of dependence."""
        moved, following = set(names), []
        for name in self.order:
            formula = self.lets[name].value if name in self.lets else self.parameters[name].default
            if moved.intersection(names_in(formula)):
                moved.add(name)
                following += [name] if name in self.parameters else []
        return following
