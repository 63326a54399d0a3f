"""The arguments and options that several commands share."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_type_hints

import typer

from compartc.cli.console import report
from compartc.diagnostics import error
from compartc.diagnostics.options import note_own_names
from compartc.spelling import split_element, split_outside_brackets
from compartc.tables import writer
from compartc.tables.parameters import Setting

if TYPE_CHECKING:
    from compartc.api.given import Flags, Given
    from compartc.api.model import Model


def _parameter_file(file: Path | None) -> Path | None:
    if file and "=" in file.name and not file.exists():
        raise typer.BadParameter(f"this takes a file; for one value, write --set {file}")
    return file


Spec = Annotated[str, typer.Argument(metavar="SPEC", help="A .comp file, or the name of a shipped spec.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or an initial value. May be repeated."),
]
ParamsFile = Annotated[
    Path | None,
    typer.Option(
        "--params",
        metavar="FILE",
        callback=_parameter_file,
        help="Read values from JSON or CSV. They override a scenario.",
    ),
]
DefaultsFile = Annotated[
    Path | None,
    typer.Option(
        "--defaults",
        metavar="FILE",
        callback=_parameter_file,
        help="The same, but a scenario acts on top of them.",
    ),
]
Scenario = Annotated[str | None, typer.Option(metavar="NAME", help="Apply one of the spec's scenarios.")]
Strata = Annotated[bool, typer.Option("--strata", help="Show each stratum, not the totals. Files always do.")]
Summary = Annotated[bool, typer.Option("--summary", help="Print the summary, also when piped.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class Backends(enum.StrEnum):
    auto = "auto"
    numpy = "numpy"
    numba = "numba"


class Methods(enum.StrEnum):
    auto = "auto"
    explicit = "explicit"
    stiff = "stiff"
    ssa = "ssa"
    tau = "tau"
    binomial = "binomial"


At = Annotated[
    str | None, typer.Option(metavar="T", help="Freeze the analysis at this time or date, not the start.")
]
Until = Annotated[str | None, typer.Option(metavar="T", help="End at this time or date.")]
Step = Annotated[str | None, typer.Option(metavar="H", help="The time between two rows of a run.")]
Rtol = Annotated[
    float | None, typer.Option(help="Relative tolerance. Default: 1e-9 for differential equations.")
]
Atol = Annotated[float | None, typer.Option(help="Absolute tolerance. Default: suited to the state.")]
Backend = Annotated[Backends, typer.Option(help="numpy starts at once; numba runs faster.")]
Method = Annotated[
    Methods,
    typer.Option(
        help=(
            "auto notices stiffness by itself. ssa, tau and binomial are stochastic: exact, leaping, and "
            "in steps of --dt."
        )
    ),
]
Dt = Annotated[
    str | None, typer.Option(metavar="H", help="The step of --method binomial. Default: the spec's step.")
]
Runs = Annotated[int | None, typer.Option(metavar="N", help="How many stochastic runs to make.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same results.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Default: one for each core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler's workers.")
]
TableFile = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="FILE", help="Write .csv, .tsv, .json, .parquet or .npz."),
]
PlotFile = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Draw .png, .svg or .pdf.")]


class DateOrders(enum.StrEnum):
    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class DecimalMarks(enum.StrEnum):
    point = "point"
    comma = "comma"


class WeekSystems(enum.StrEnum):
    iso = "iso"
    mmwr = "mmwr"


class PeriodEnds(enum.StrEnum):
    start = "start"
    end = "end"


Infected = Annotated[
    str | None, typer.Option(metavar="NAME,...", help="The compartments that carry infection.")
]
DataFile = Annotated[
    Path, typer.Argument(metavar="DATA", help="A .csv, .tsv, .csv.gz, .xlsx or .parquet table.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADER", help="Tie a column to a name. May be repeated."),
]
Dates = Annotated[DateOrders | None, typer.Option(help="How to read a date such as 03/04/2020.")]
Decimal = Annotated[DecimalMarks | None, typer.Option(help="The decimal mark, for a number such as 1,234.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The table's code page, such as cp1251.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")]
Where = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only those rows. May be repeated.")
]
SumOver = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Add up the rows of one time that differ in it. May be repeated."),
]
Cumulative = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Make new counts of running totals. May be repeated."),
]
Count = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Count the rows of a line list by this date, as `count`.")
]
Weeks = Annotated[WeekSystems | None, typer.Option(help="The calendar of weeks, such as 202053.")]
Dated = Annotated[PeriodEnds | None, typer.Option(help="Which end of its period a date names.")]
SumEvery = Annotated[float | None, typer.Option(metavar="N", help="Add up counts over N days.")]
Unknowns = Annotated[
    list[str] | None,
    typer.Option(
        "--estimate",
        metavar="NAME,...",
        help="Each may have a range, as in beta=0:2. beta[age] is each stratum. May be repeated.",
    ),
]
Period = Annotated[
    str | None, typer.Option(metavar="H", help="The time that a count of incidence covers, or `previous`.")
]
Varying = Annotated[
    str | None, typer.Option(metavar="NAME", help="Let this parameter change smoothly over time.")
]
Every = Annotated[
    str | None, typer.Option(metavar="N", help="The time between its knots. With dates: 7 days.")
]
Schedule = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A table of parameters over time. Each row applies until the next."),
]
Draws = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Each row in turn as the defaults, as `sample` writes them."),
]
Samples = Annotated[int, typer.Option(metavar="N", help="How many draws to keep.")]
CurveFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the varying parameter and Rt, as a schedule.")
]
Since = Annotated[str | None, typer.Option("--from", metavar="T", help="Begin at this time or date.")]
Column = Annotated[str, typer.Option("--column", metavar="HEADER", help="The column to use.")]
Measures = Annotated[
    list[str], typer.Option("--measure", metavar="EXPR", help="Such as R0 or peak(I). May be repeated.")
]
Ranges = Annotated[
    list[str] | None,
    typer.Option(
        "--vary", metavar="NAME[=LOW:HIGH]", help="By default over its declared range. May be repeated."
    ),
]
Minimize = Annotated[str | None, typer.Option(metavar="EXPR", help="Such as final(D).")]
Maximize = Annotated[str | None, typer.Option(metavar="EXPR", help="In place of --minimize.")]
Constraints = Annotated[
    list[str] | None,
    typer.Option("--subject-to", metavar="EXPR", help="Such as 'peak(I) <= 1000'. May be repeated."),
]
Cost = Annotated[
    str | None,
    typer.Option(
        metavar="EXPR", help="What strategies cost. Default: the part of the objective that the controls add."
    ),
]


class Values(NamedTuple):
    sets: Sets = None
    params: ParamsFile = None
    defaults: DefaultsFile = None
    scenario: Scenario = None

    def given(self, model: Model, *tables: Any) -> Given:
        """`tables` are a schedule, draws, and the end of the runs."""
        from compartc.api.given import Tables

        params = gather_params(self.sets, self.params)
        return model._given(params, self.defaults, self.scenario, tables=Tables(*tables))

    def arguments(self) -> dict[str, Any]:
        params = gather_params(self.sets, self.params)
        return {"params": params, "defaults": self.defaults, "scenario": self.scenario}


class Span(NamedTuple):
    until: Until = None
    step: Step = None


class Solver(NamedTuple):
    rtol: Rtol = None
    atol: Atol = None
    backend: Backend = Backends.auto


class Reading(NamedTuple):
    dates: Dates = None
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None
    where: Where = None
    sum_over: SumOver = None
    cumulative: Cumulative = None
    count: Count = None  # type: ignore[assignment]
    weeks: Weeks = None
    dated: Dated = None
    sum_every: SumEvery = None

    def chosen(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class Fitting(NamedTuple):
    estimate: Unknowns = None
    varying: Varying = None
    every: Every = None
    columns: Columns = None
    least_squares: Annotated[
        bool, typer.Option("--least-squares", help="Even where the spec has `observe`.")
    ] = False
    period: Period = None
    since: Since = None
    until: Annotated[str | None, typer.Option(metavar="T", help="Use the data up to this time or date.")] = (
        None
    )
    starts: Annotated[int, typer.Option(metavar="N", help="How many points to search from.")] = 8
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same results.")] = 0
    schedule: Schedule = None

    def arguments(self) -> dict[str, Any]:
        return self._asdict() | {
            "estimate": gather_unknowns(self.estimate),
            "columns": gather_columns(self.columns),
        }


def with_groups_spread(command: Callable[..., None]) -> Callable[..., None]:
    """Typer has no groups of options: it gets their fields, and the command gets them put together again."""
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if (group := parameter.annotation) in (Values, Span, Solver, Reading, Fitting):
            groups[name], hints = group, get_type_hints(group, include_extras=True)
            for field, default in group._field_defaults.items():
                parameters.append(parameter.replace(name=field, default=default, annotation=hints[field]))
        else:
            parameters.append(parameter)

    def spread(**given: Any) -> None:
        for name, group in groups.items():
            fields = map(given.pop, group._fields)
            given[name] = group(*(x.value if isinstance(x, enum.Enum) else x for x in fields))
        command(**given)

    spread.__doc__, spread.__dict__["__signature__"] = command.__doc__, inspect.Signature(parameters)
    spread.__annotations__ = {x.name: x.annotation for x in parameters}
    return spread


def load_model(spec: str) -> Model:
    from compartc.api.loading import load

    model = load(spec)
    report(model.warnings)
    note_own_names([*model._outline.slices, *model._outline.formulas, *model.scenarios])
    return model


def gather_params(sets: list[str] | None, file: Path | None) -> Flags | None:
    from compartc.api.given import Flags

    return Flags(file, _settings(sets)) if sets or file else None


def _settings(sets: list[str] | None) -> list[Setting]:
    settings = []
    for text in sets or []:
        name, equals, value = text.rpartition("=")
        if not equals or not name.strip() or "=" in name:
            raise typer.BadParameter(f"write one NAME=VALUE for each --set, not `{text}`", param_hint="--set")
        settings.append(Setting(name.strip().strip("`"), value))
    return settings


def names_set(sets: list[str] | None) -> list[str]:
    """With the arrays that a stratum of is set."""
    return [x for setting in _settings(sets) for x in (setting.name, split_element(setting.name)[0])]


def gather_varied(
    texts: list[str] | None, sets: list[str] | None, flag: str = "--vary"
) -> dict[str, str | None]:
    varied: dict[str, str | None] = {}
    for text in texts or []:
        name, equals, values = text.partition("=")
        if (name := name.strip().strip("`")) in (*varied, *names_set(sets)):
            raise typer.BadParameter(
                f"`{name}` is given twice" + ", here or to --set" * bool(sets), param_hint=flag
            )
        varied[name] = values if equals else None
    return varied


def gather_ranges(
    texts: list[str] | None, sets: list[str] | None, flag: str = "--vary"
) -> dict[str, str | None]:
    """Each text may hold several."""
    return gather_varied([name for text in texts or () for name in split_outside_brackets(text)], sets, flag)


def gather_unknowns(texts: list[str] | None) -> dict[str, str | None]:
    return gather_ranges(texts, None, "--estimate")


def names_in(text: str | None) -> list[str]:
    return [] if text is None else [name.strip() for name in text.split(",")]


def gather_columns(texts: list[str] | None) -> dict[str, str]:
    columns: dict[str, str] = {}
    for text in texts or []:
        name, equals, header = (part.strip() for part in text.partition("="))
        if not (name and equals and header) or name in columns:
            raise typer.BadParameter(
                f"write NAME=HEADER, once for each name, not `{text}`", param_hint="--column"
            )
        columns[name] = header
    return columns


def check_strata(strata: bool, model: Model) -> None:
    if strata and not model.indices:
        raise error("E505", f"`{model.name}` has no strata", "leave out `--strata`")


def check_outputs(outputs: list[Path | None], model: Model, *inputs: Path | None) -> None:
    writer.check_outputs(outputs, [*model._inputs, *inputs])
