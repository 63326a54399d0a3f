"""Options that go together. A command takes each group as one argument."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_type_hints

import typer

from compartc.cli import flags
from compartc.cli.arguments import parse_columns, parse_estimate, parse_params, parse_varying
from compartc.cli.output import DataOutput, Output


class ValueFlags(NamedTuple):
    """The options that set parameters and initial values."""

    sets: flags.Sets = None
    params: flags.ParamsFiles = None
    defaults: flags.DefaultsFiles = None
    scenario: flags.Scenario = None

    @property
    def files(self) -> list[Path]:
        """Return the parameter files, which no output may replace."""
        return [*(self.params or ()), *(self.defaults or ())]

    def arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of the API."""
        params = parse_params(self.sets, self.params)
        return {"params": params, "defaults": self.defaults, "scenario": self.scenario}


class SpanFlags(NamedTuple):
    """The options that set the end of a run, and the time between its rows."""

    until: flags.Until = None
    step: flags.Step = None


class SolverFlags(NamedTuple):
    """The options that set the tolerances and the back end."""

    rtol: flags.Rtol = None
    atol: flags.Atol = None
    backend: flags.Backend = flags.Backends.auto


class FitFlags(NamedTuple):
    """The options that `fit`, `sample` and `forecast` share."""

    estimate: flags.Unknowns = None
    varying: flags.Varying = None
    every: flags.Every = None
    columns: flags.Columns = None
    least_squares: Annotated[
        bool, typer.Option("--least-squares", help="Even where the spec has `observe`.")
    ] = False
    period: flags.Period = None
    since: flags.Since = None
    until: flags.DataUntil = None
    starts: Annotated[int, typer.Option(metavar="N", help="How many points to search from.")] = 8
    seed: flags.FixedSeed = 0
    schedule: flags.Schedule = None

    def arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of the API."""
        return self._asdict() | {
            "estimate": parse_estimate(self.estimate),
            "varying": parse_varying(self.varying),
            "columns": parse_columns(self.columns),
        }


class FilterFlags(NamedTuple):
    """The options that choose the method, and for a stochastic one the filter."""

    method: flags.Method = flags.Methods.auto
    dt: flags.Dt = None
    filter: flags.Filter = None
    particles: flags.Particles = None
    threads: flags.Threads = None


class ReadingFlags(NamedTuple):
    """The options that every command which reads a table shares."""

    dates: flags.Dates = None
    decimal: flags.Decimal = None
    encoding: flags.Encoding = None
    sheet: flags.Sheet = None
    where: flags.Where = None
    sum_over: flags.SumOver = None
    cumulative: flags.Cumulative = None
    count: flags.Count = None  # type: ignore[assignment]
    weeks: flags.Weeks = None
    dated: flags.Dated = None
    sum_every: flags.SumEvery = None
    missing: flags.Missing = None
    as_of: flags.AsOf = None

    def argument(self, revisions: flags.RevisionRules | None = None) -> dict[str, Any]:
        """Return the options that were given, as the API's argument `reading`.

        Only the commands that have a likelihood take `revisions`.
        """
        given = self._asdict() | {"revisions": revisions and revisions.value}
        return {name: value for name, value in given.items() if value is not None}


_GROUPS = (ValueFlags, SpanFlags, SolverFlags, ReadingFlags, FitFlags, FilterFlags, Output, DataOutput)


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with each group of options replaced by the group's fields.

    Typer has no groups of options. So it is shown the fields, and the command gets them put together again.
    """
    parameters = []
    groups = {}  # by the command's argument: the group's class, and the names of its fields
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        group = parameter.annotation
        if group in _GROUPS:
            fields = _fields_of(group)
            groups[name] = group, [field.name for field in fields]
            parameters += [field.replace(kind=parameter.kind) for field in fields]
        else:
            parameters.append(parameter)

    def expanded(**arguments: Any) -> None:
        for name, (group, field_names) in groups.items():
            values = [arguments.pop(field_name) for field_name in field_names]
            arguments[name] = group(*(x.value if isinstance(x, enum.Enum) else x for x in values))
        command(**arguments)

    expanded.__doc__ = command.__doc__
    expanded.__dict__["__signature__"] = inspect.Signature(parameters)
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _fields_of(group: type[Any]) -> list[inspect.Parameter]:
    """Return the parameters of a group's constructor, with the annotations that declare their flags."""
    hints = get_type_hints(group if issubclass(group, tuple) else group.__init__, include_extras=True)
    fields = inspect.signature(group).parameters.values()
    return [field.replace(annotation=hints[field.name]) for field in fields]
