"""The statements of a spec, as they were written.

Nothing here is checked yet. `model/graph.py` has the checked counterparts, some under the same names, so this
module is imported as `st`. A part that was left out is None.
"""

from __future__ import annotations

from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language.expressions import Date, Expr, Marked, Name, Number


class Heading(NamedTuple):
    """The statement `model name "title"`."""

    name: str | None
    title: str
    span: Span


class Time(NamedTuple):
    """The statement `time start to end [step h] [from origin] [discrete]`."""

    start: Expr
    end: Expr
    step: Expr | None
    origin: Date | None
    discrete: bool
    span: Span


class Assignment(NamedTuple):
    """The clause `target = value`, in a scenario, an event or `dfe`."""

    target: Name
    value: Expr


class Axis(NamedTuple):
    """The statement `index target = labels`.

    `labels` are its words and numbers, or one `read`. With `is_range`, they are the first and the last.
    """

    target: Name
    labels: tuple[Expr, ...]
    is_range: bool


class Compartment(NamedTuple):
    """One entry of `compartments`: `target [= initial]`."""

    target: Name
    initial: Expr | None


class Infected(NamedTuple):
    """The statement `infected E, I`."""

    names: tuple[Name, ...]


class Param(NamedTuple):
    """One entry of `param`: `target = default [in [low, high]] ["description"]`."""

    target: Name
    default: Expr
    bounds: tuple[Expr, Expr] | None
    description: str


class Let(NamedTuple):
    """One entry `target = value` of `let`, or of `output` if `is_output`."""

    target: Name
    value: Expr
    is_output: bool


class OutputName(NamedTuple):
    """An entry of `output` without a formula, which makes a column of a name declared elsewhere."""

    name: Name


class Input(NamedTuple):
    """The statement `input target = read(…) [step | linear]`."""

    target: Name
    reading: Expr
    linear: bool


class Dfe(NamedTuple):
    """The statement `dfe S = N, …`, which gives values at the disease-free equilibrium."""

    values: tuple[Assignment, ...]


class Scenario(NamedTuple):
    """The statement `scenario name: beta = 0.2, …`."""

    name: Name
    values: tuple[Assignment, ...]


class Term(NamedTuple):
    """A compartment on one side of a flow's arrow, with the number that is written before it, if any."""

    multiple: Number | None
    compartment: Name


class Flow(NamedTuple):
    """The statement `[role] sources -> targets : rate [as name]`, or with `@` for a rate `per_head`.

    It stands for one flow from each of `sources`, each of which is a sum of terms. An inflow has a single,
    empty one. `role` is "new", "transfer" or None.
    """

    role: str | None
    sources: tuple[tuple[Term, ...], ...]
    targets: tuple[Term, ...]
    per_head: bool
    rate: Expr
    name: Name | None
    span: Span


class Equation(NamedTuple):
    """The statement `dX/dt = rate`. `marks` are the terms that were written with a role or a name."""

    compartment: Name
    rate: Expr
    marks: tuple[Marked, ...]
    span: Span


class Differential(NamedTuple):
    """The statement `dX = change`, in which each term of `change` has the factor `dt` or a `dW`."""

    compartment: Name
    change: Expr
    span: Span


class Move(NamedTuple):
    """An event's action `[source] -> [target] : amount`."""

    source: Name | None
    target: Name | None
    amount: Expr
    span: Span


class Event(NamedTuple):
    """The statement `at trigger [every period]: actions` if `timed`, or else `when trigger: actions`."""

    timed: bool
    trigger: Expr
    period: Expr | None
    actions: tuple[Assignment | Move, ...]
    span: Span
    after_start: bool = False


class Claim(NamedTuple):
    """A `claim` or an `erratum`: `left [= right] [within tolerance] [under scenario] [at time] ["note"]`.

    Without `right`, `left` is a condition.
    """

    is_erratum: bool
    left: Expr
    right: Expr | None
    tolerance: Expr | None
    in_percent: bool
    scenario: Name | None
    time: Expr | None
    note: str
    span: Span


class Observe(NamedTuple):
    """The statement `observe target ~ family(arguments) [with weekdays]`. `weekdays` is that word's span."""

    target: Name
    family: Name
    arguments: tuple[Expr, ...]
    span: Span
    weekdays: Span | None = None


class Prior(NamedTuple):
    """The statement `prior target ~ family(arguments)`."""

    target: Name
    family: Name
    arguments: tuple[Expr, ...]
    span: Span


class Noise(NamedTuple):
    """The statement `noise target ~ family(arguments)`."""

    target: Name
    family: Name
    arguments: tuple[Expr, ...]


Declaration = Axis | Compartment | Param | Let | Input | Noise
Statement = (
    Heading
    | Time
    | Declaration
    | Infected
    | Dfe
    | Scenario
    | Flow
    | Equation
    | Differential
    | Event
    | Claim
    | Observe
    | Prior
    | OutputName
)
