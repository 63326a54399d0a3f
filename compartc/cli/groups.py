"""Options that go together. A command takes each group as one argument."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_type_hints

import typer

from compartc.cli import options as o
from compartc.cli.output import DataOutput, Output
from compartc.cli.parsing import gather_columns, gather_params, gather_unknowns
from compartc.cli.reading import ReadingOptions


class ValueOptions(NamedTuple):
    """The options that set parameters and initial values."""

    sets: o.Sets = None
    params: o.ParamsFiles = None
    defaults: o.DefaultsFiles = None
    scenario: o.Scenario = None

    @property
    def files(self) -> list[Path]:
        return [*(self.params or ()), *(self.defaults or ())]

    def arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of the API."""
        params = gather_params(self.sets, self.params)
        return {"params": params, "defaults": self.defaults, "scenario": self.scenario}


class SpanOptions(NamedTuple):
    """The options that set the end of a run, and the time between its rows."""

    until: o.Until = None
    step: o.Step = None


class SolverOptions(NamedTuple):
    """The options that set the tolerances and the back end."""

    rtol: o.Rtol = None
    atol: o.Atol = None
    backend: o.Backend = o.Backends.auto


class FitOptions(NamedTuple):
    """The options that `fit`, `sample` and `forecast` share."""

    estimate: o.Unknowns = None
    varying: o.Varying = None
    every: o.Every = None
    columns: o.Columns = None
    least_squares: Annotated[
        bool, typer.Option("--least-squares", help="Even where the spec has `observe`.")
    ] = False
    period: o.Period = None
    since: o.Since = None
    until: o.DataUntil = None
    starts: Annotated[int, typer.Option(metavar="N", help="How many points to search from.")] = 8
    seed: o.FixedSeed = 0
    schedule: o.Schedule = None

    def arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments of the API."""
        return self._asdict() | {
            "estimate": gather_unknowns(self.estimate),
            "columns": gather_columns(self.columns),
        }


_GROUPS = (ValueOptions, SpanOptions, SolverOptions, ReadingOptions, FitOptions, Output, DataOutput)


def with_groups_spread(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with each group of options replaced by the group's fields.

    Typer has no groups of options. So it is shown the fields, and the command gets them put together again.
    """
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if (group := parameter.annotation) not in _GROUPS:
            parameters.append(parameter)
            continue
        fields = inspect.signature(group).parameters
        hints = get_type_hints(group if issubclass(group, tuple) else group.__init__, include_extras=True)
        groups[name] = group, list(fields)
        for field in fields.values():
            parameters.append(field.replace(kind=parameter.kind, annotation=hints[field.name]))

    def spread(**given: Any) -> None:
        for name, (group, fields) in groups.items():
            values = [given.pop(field) for field in fields]
            given[name] = group(*(x.value if isinstance(x, enum.Enum) else x for x in values))
        command(**given)

    spread.__doc__ = command.__doc__
    spread.__dict__["__signature__"] = inspect.Signature(parameters)
    spread.__annotations__ = {x.name: x.annotation for x in parameters}
    return spread
