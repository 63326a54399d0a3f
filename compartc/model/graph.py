"""The checked model: an immutable graph of compartments, flows and parameters.

Its expressions hold no dates and no unknown names. These terms recur wherever it is read:

- A *formula* is an expression tree, from `language.expressions`.
- A *let* is a named formula. Other formulas refer to it by name; it is not inlined.
- An *axis* is a declared index, such as `age`, with its labels. A compartment, parameter or let that has
  axes is an *array*, and a *stratum* is one of its elements. An array has a single formula, which is
  written in the index variables `own_indices(axes)`.
- A *place* is a reference to a compartment or a parameter, with any indices: `S`, `S[a]` or `S[child]`.
- A *summary* is a number from a whole run or from the analysis, such as `peak(I)` or `R0`.
- A *span* is where something is written in the spec.

A flow is one statement over its compartments, whatever their shape, and later stages keep it so.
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
from compartc.model.dependencies import Dependencies
from compartc.model.distributions import Distribution
from compartc.spelling import element_names

Formula = InstanceOf[Expr]
Reference = InstanceOf[Name]
Where = InstanceOf[Span]
K = TypeVar("K")

DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# The position of the day whose factor in `with weekdays` follows from the other six.
REMAINING_DAY = 2


class GraphNode(BaseModel):
    """The base of the graph's classes. They are frozen: `model_copy(update=…)` makes a changed copy."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Clock(GraphNode):
    """The `time` statement: a run's interval, its step, and the date of `start` if it has one.

    `step` is the time between rows of results. In a `discrete` model it is also the time step.
    """

    start: float = 0.0
    end: float = 100.0
    step: float = 1.0
    discrete: bool = False
    first_day: datetime.date | None = None

    def time_of(self, day: datetime.date) -> float:
        """Return the model time of a date, counted in days. The clock must have a `first_day`."""
        assert self.first_day
        return self.start + (day - self.first_day).days


class Compartment(GraphNode):
    """A state variable, or an array of them, with the formula of its initial value."""

    name: str
    axes: tuple[str, ...] = ()
    initial: Formula
    span: Where


class Parameter(GraphNode):
    """A value that users and events can set. Its `default` may read other parameters, and lets.

    `bounds` is the declared range, as in `in [0, 1]`, or None.
    """

    name: str
    axes: tuple[str, ...] = ()
    default: Formula
    bounds: tuple[float, float] | None = None
    description: str = ""
    span: Where = NOWHERE


class Let(GraphNode):
    """A named formula. `is_output` makes it a column of the results.

    `needs` says what must be known to evaluate it, such as the time, the state or a whole run.
    """

    name: str
    axes: tuple[str, ...] = ()
    value: Formula
    is_output: bool
    needs: InstanceOf[Dependencies]
    span: Where

    @property
    def reference(self) -> Name:
        """Return a reference to this let, with the index names that its formula uses."""
        written = {index: index for node in walk(self.value) for index in indices_of(node)}
        return reference(self.name, tuple(written.get(index, index) for index in own_indices(self.axes)))


class Input(GraphNode):
    """A time series read from a file: piecewise `linear` between its points, or else piecewise constant.

    Before its first time and after its last, it keeps the nearest value.
    """

    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]
    linear: bool
    span: Where


class Noise(GraphNode):
    """A random process, or an independent one for each stratum. `family` is a key of `NOISE_FAMILIES`.

    The arguments are in that family's order, and written in `own_indices(axes)`. They read parameters and
    constant lets only.
    """

    name: str
    axes: tuple[str, ...] = ()
    family: str
    arguments: tuple[Formula, ...]
    span: Where

    @property
    def mean(self) -> float:
        """Return its mean: 1 for `gamma`, which multiplies a rate, and otherwise 0."""
        return 1.0 if self.family == "gamma" else 0.0


class Share(GraphNode):
    """A compartment on one side of a flow, with its stoichiometric coefficient."""

    place: Reference
    multiple: float = 1.0

    @property
    def compartment(self) -> str:
        """Return the compartment's name, without indices."""
        return self.place.name


class Flow(GraphNode):
    """A transition that takes from its `sources` and adds to its `targets`. Either may be empty.

    `rate` is the whole flow: a rate per head has been multiplied by its source.
    """

    sources: tuple[Share, ...]
    targets: tuple[Share, ...]
    rate: Formula
    span: Where
    # The name by which `incidence(…)` and `cumulative(…)` refer to it. Several flows may share one.
    name: str | None = None
    # Whether R0 counts it as a new infection or as a transfer. If None, that is inferred.
    role: Literal["new", "transfer"] | None = None
    # Whether it was recovered from the terms of `dX/dt` equations.
    from_equation: bool = False

    @property
    def label(self) -> str:
        """Return the text that messages call it by, such as `S -> I` or `I -> 10 V`."""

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
        """Return the index variables of its places. There is one flow for each value of these."""
        return free_variables(*(share.place for share in (*self.sources, *self.targets)))

    @property
    def effects(self) -> dict[Name, float]:
        """Return the net amount that one unit of the flow adds to each place, indices included.

        `S[a] -> S[a + 1]` gives -1 for `S[a]` and 1 for `S[a + 1]`. A place whose net change is 0 is left
        out, as `I` is in `I -> I + V`.
        """
        return self._net(lambda share: share.place)

    @property
    def changes(self) -> dict[str, float]:
        """Return the net amount that one unit of the flow adds to each compartment, by name.

        `S + I -> 2 I` gives `{"S": -1, "I": 1}`. Unlike `effects`, it adds up over strata, so a move between
        the strata of one compartment gives an empty dict.
        """
        return self._net(lambda share: share.compartment)

    def ends(self, sign: int) -> list[str]:
        """Return the compartments with a net gain by this flow if `sign` is 1, or a net loss if it is -1."""
        return [name for name, change in self.changes.items() if change * sign > 0]

    def _net(self, key: Callable[[Share], K]) -> dict[K, float]:
        """Return the stoichiometric coefficients added up by `key`, without those that come to 0."""
        net: dict[K, float] = {}
        for sign, shares in ((-1, self.sources), (1, self.targets)):
            for share in shares:
                net[key(share)] = net.get(key(share), 0.0) + sign * share.multiple
        return {place: change for place, change in net.items() if change}


class Assignment(GraphNode):
    """`place = value`, in an event, a scenario or a `dfe` statement; or the equation of `place`."""

    place: Reference
    value: Formula

    @property
    def target(self) -> str:
        """Return the name of what is set, without indices."""
        return self.place.name


class Move(GraphNode):
    """An event's instantaneous transfer of `amount`. An end that is None lies outside the model."""

    source: Reference | None
    target: Reference | None
    amount: Formula

    @property
    def ends(self) -> list[str]:
        """Return the names of the compartments that it takes from or adds to."""
        return [end.name for end in (self.source, self.target) if end]


class Event(GraphNode):
    """An `at` statement if `timed`, or else a `when` statement, with its actions.

    `trigger` is the first time of a timed event, or else the condition. `period` is the time between repeats,
    as given by `every`, or None.
    """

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
        """Return the index variables of its trigger and period. Each value of them is one event."""
        return free_variables(self.trigger, self.period or self.trigger)

    def formulas(self) -> Iterator[Expr]:
        """Yield its trigger, its period if it has one, and the values and amounts of its actions."""
        yield self.trigger
        if self.period:
            yield self.period
        yield from (assignment.value for assignment in self.assignments)
        yield from (move.amount for move in self.moves)

    @property
    def changed(self) -> set[str]:
        """Return the names of the parameters and compartments that it sets or moves."""
        return {x.target for x in self.assignments}.union(*(move.ends for move in self.moves))


class Claim(GraphNode):
    """A `claim` or `erratum` statement, which says that `left` equals `right`.

    Without `right`, `left` is a condition. An equality without a tolerance is an identity. `in_percent` says
    that the tolerance is relative, and `time` is the time of the analysis, as given by `at`.
    """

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
        """Return those of its two sides, its tolerance and its time that are given."""
        return [formula for formula in (self.left, self.right, self.tolerance, self.time) if formula]


class Observation(GraphNode):
    """An `observe` statement: the distribution of a column of data, or of one for each stratum.

    `family` names the distribution. The arguments are written in `own_indices(axes)`.
    """

    name: str
    axes: tuple[str, ...]
    family: str
    arguments: tuple[Formula, ...]
    span: Where
    # The parameters of `with weekdays`, from Monday's on. The arguments are multiplied by them already.
    weekdays: tuple[str, ...] = ()


class DeclaredPrior(GraphNode):
    """A `prior` statement: its distribution, and where it is written."""

    distribution: InstanceOf[Distribution]
    span: Where


class Peak(GraphNode):
    """A running maximum that the solver tracks.

    It keeps the largest value of `watched` so far in the parameter named `height`, and when that was reached
    in the parameter named `time`.
    """

    watched: Formula
    height: str
    time: str


class Graph(GraphNode):
    """A whole checked model. Its dicts are keyed by name, in the order of declaration."""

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
    noises: dict[str, Noise] = {}
    # The parameters, inputs and noises that are columns too, as lets of their own names.
    shown: tuple[Let, ...]
    flows: tuple[Flow, ...]
    # The `dX/dt` equations as they were typed, for printing. The flows say the same.
    equations: tuple[Assignment, ...] = ()
    events: tuple[Event, ...]
    scenarios: dict[str, tuple[Assignment, ...]]
    # The compartments that `infected` statements list. If there are none, the analysis infers them.
    infected: tuple[str, ...]
    # The values that `dfe` statements give compartments at the disease-free equilibrium.
    dfe: tuple[Assignment, ...]
    claims: tuple[Claim, ...]
    observations: tuple[Observation, ...]
    # By the name of a parameter, a compartment or a stratum.
    priors: dict[str, DeclaredPrior]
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
        """Return the columns of the results other than the compartments, each as a let."""
        return [*(let for let in self.lets.values() if let.is_output), *self.shown]

    def axes_of(self, name: str) -> tuple[str, ...]:
        """Return the axes of a compartment, parameter, let or noise; () for a scalar or any other name."""
        item = self.compartments.get(name) or self.parameters.get(name) or self.lets.get(name)
        declared = item or self.noises.get(name)
        return declared.axes if declared else ()

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        """Return the shape of an array on these axes."""
        return tuple(len(self.axes[axis]) for axis in axes)

    def strata(self, name: str) -> list[str]:
        """Return the names of an array's elements in row-major order, such as `S[child,north]`.

        For a scalar, the list holds just its own name.
        """
        return element_names(name, [self.axes[axis] for axis in self.axes_of(name)])

    @property
    def names(self) -> list[str]:
        """Return the names of all compartments, parameters, lets, inputs and noises."""
        return [*self.compartments, *self.parameters, *self.lets, *self.inputs, *self.noises]

    @property
    def rates(self) -> list[Expr]:
        """Return the rate of each flow, in the order of `flows`."""
        return [flow.rate for flow in self.flows]

    @property
    def own_events(self) -> tuple[Event, ...]:
        """Return the events without the hidden first one, which loads the rows of a schedule."""
        return self.events[1:] if self.scheduled else self.events

    def ends(self, sign: int) -> set[str]:
        """Return the compartments that gain by some flow if `sign` is 1, or lose by one if it is -1."""
        return {name for flow in self.flows for name in flow.ends(sign)}

    def dynamic_formulas(self) -> list[Expr]:
        """Return the formulas that determine the trajectory: rates, triggers and actions."""
        return self.rates + [f for event in self.events for f in event.formulas()]

    @property
    def has_delays(self) -> bool:
        """Return whether a delay affects the trajectory. One that only outputs read does not."""
        return bool(self.delays(*self.dynamic_formulas()))

    def delays(self, *formulas: Expr) -> list[Call]:
        """Return the distinct `delay(…)` calls in the formulas and in the lets that they read."""
        return list(dict.fromkeys(filter(is_delay, self.nodes(*formulas))))

    def reported_formulas(self) -> list[Expr]:
        """Return the formulas that a run only records: outputs, peaks and `remembered`."""
        return [
            *(let.value for let in self.outputs),
            *(peak.watched for peak in self.peaks),
            *self.remembered,
        ]

    @property
    def changes_in_a_run(self) -> bool:
        """Return whether the model is non-autonomous: it has events, or reads `t` or an input."""
        return bool(self.events or self.reads(*self.dynamic_formulas()) & {"t", *self.inputs})

    def reads(self, *formulas: Expr) -> set[str]:
        """Return the names that the formulas read, directly or through lets.

        The set includes those lets, and `t` if it is read. Defaults of parameters are not followed: see
        `rests_on`. Nor is the flow in `incidence(…)` or `cumulative(…)`: see `counted_flows`.
        """
        read: set[str] = set()
        pending = [name for formula in formulas for name in names_in(formula)]
        while pending:
            name = pending.pop()
            if name not in read:
                read.add(name)
                if name in self.lets:
                    pending += names_in(self.lets[name].value)
        return read

    def rests_on(self, *formulas: Expr, held: Collection[str] = ()) -> set[str]:
        """Return the names that the formulas depend on, through lets and through parameters' defaults.

        With `param beta = c * p`, the formula `beta * S` reads `beta` and `S`, and rests on `c` and `p` too.
        The parameters in `held` have been given values, so their defaults are not followed.
        """
        read = self.reads(*formulas)
        for name in filter(self.parameters.__contains__, reversed(self.order)):
            if name in read and name not in held:
                read |= self.reads(self.parameters[name].default)
        return read

    def with_lets(self, *formulas: Expr) -> list[Expr]:
        """Return the formulas of the lets that these read, in order of evaluation, and then these."""
        read = self.reads(*formulas)
        return [
            *(self.lets[name].value for name in self.order if name in read and name in self.lets),
            *formulas,
        ]

    def nodes(self, *formulas: Expr) -> Iterator[Expr]:
        """Return an iterator over every subexpression of the formulas and of the lets that they read."""
        return (node for formula in self.with_lets(*formulas) for node in walk(formula))

    def opened(self, let: Name) -> Expr:
        """Return the formula of the let that `let` refers to, in the indices of that reference.

        With `let N[a in age] = S[a] + I[a]`, `N[child]` gives `S[child] + I[child]`. Lets within the result
        stay names.
        """
        return substitute(let, {let.name: self.lets[let.name].value})

    def resolve_let(self, formula: Expr) -> Expr:
        """Return what a formula stands for if it is just the name of a let, and otherwise the formula.

        A let that only names another let is followed too. Lets within a larger expression stay names.
        """
        while isinstance(formula, Name) and formula.name in self.lets:
            formula = self.opened(formula)
        return formula

    def counted_flows(self, *formulas: Expr) -> list[str]:
        """Return the names of the flows whose `incidence` or `cumulative` the formulas read.

        Reading through a let counts too.
        """
        return list(dict.fromkeys(node.flow for node in self.nodes(*formulas) if isinstance(node, Tally)))

    def summaries(self, *formulas: Expr) -> list[Summary]:
        """Return the distinct outermost summaries in the formulas and in the lets that they read."""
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
        """Return the summaries that are needed to check the claims."""
        return self.summaries(*(formula for claim in self.claims for formula in claim.formulas()))

    def fault(self, code: str, span: Span | None, message: str, hint: str = "") -> Diagnostic:
        """Return an error or a warning that points at `span` in the spec, if that is a real place."""
        return Diagnostic(code, message, hint, self.source.place(span) if span and span != NOWHERE else None)

    def followers(self, names: set[str]) -> list[str]:
        """Return the parameters whose defaults depend on any of `names`, in order of evaluation.

        The dependence may be indirect, through lets and other defaults.
        """
        affected = set(names)
        parameters = []
        for name in self.order:
            formula = self.lets[name].value if name in self.lets else self.parameters[name].default
            if affected.intersection(names_in(formula)):
                affected.add(name)
                if name in self.parameters:
                    parameters.append(name)
        return parameters
