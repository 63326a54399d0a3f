"""The statements of a spec, as they were written."""

from __future__ import annotations

from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language.expressions import Date, Expr, Marked, Name, Number


class Heading(NamedTuple):
    name: str | None
    title: str
    span: Span


class Time(NamedTuple):
    start: Expr
    end: Expr
    step: Expr | None
    origin: Date | None
    discrete: bool
    span: Span


class Assignment(NamedTuple):
    target: Name
    value: Expr


class Axis(NamedTuple):
    """`labels` are its words and numbers, or one `read`, or with `is_range` the first and the last."""

    target: Name
    labels: tuple[Expr, ...]
    is_range: bool


class Compartment(NamedTuple):
    target: Name
    initial: Expr | None


class Infected(NamedTuple):
    names: tuple[Name, ...]


class Param(NamedTuple):
    target: Name
    default: Expr
    bounds: tuple[Expr, Expr] | None
    description: str


class Let(NamedTuple):
    target: Name
    value: Expr
    is_output: bool


class Shown(NamedTuple):
    """`output beta`: a name that is declared elsewhere is a column too."""

    name: Name


class Input(NamedTuple):
    target: Name
    reading: Expr
    linear: bool


class Dfe(NamedTuple):
    values: tuple[Assignment, ...]


class Scenario(NamedTuple):
    name: Name
    values: tuple[Assignment, ...]


class Term(NamedTuple):
    multiple: Number | None
    compartment: Name


class Flow(NamedTuple):
    """One flow for each of `sources`; an inflow has a single, empty one."""

    role: str | None
    sources: tuple[tuple[Term, ...], ...]
    targets: tuple[Term, ...]
    per_head: bool
    rate: Expr
    name: Name | None
    span: Span


class Equation(NamedTuple):
    compartment: Name
    rate: Expr
    marks: tuple[Marked, ...]
    span: Span


class Move(NamedTuple):
    source: Name | None
    target: Name | None
    amount: Expr
    span: Span


class Event(NamedTuple):
    """`at time [every period]` or `when condition`."""

    timed: bool
    trigger: Expr
    period: Expr | None
    actions: tuple[Assignment | Move, ...]
    span: Span
    after_start: bool = False


class Claim(NamedTuple):
    """Without `right`, `left` is a condition."""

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
    target: Name
    family: Name
    arguments: tuple[Expr, ...]
    span: Span


class Prior(NamedTuple):
    target: Name
    family: Name
    arguments: tuple[Expr, ...]
    span: Span


Declaration = Axis | Compartment | Param | Let | Input
Statement = (
    Heading
    | Time
    | Declaration
    | Infected
    | Dfe
    | Scenario
    | Flow
    | Equation
    | Event
    | Claim
    | Observe
    | Prior
    | Shown
)
