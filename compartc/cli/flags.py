"""The arguments and options that several commands share."""

from __future__ import annotations

import enum
from pathlib import Path
from typing import Annotated

import typer


def _parameter_files(files: list[Path] | None) -> list[Path] | None:
    for file in files or ():
        if "=" in file.name and not file.exists():
            raise typer.BadParameter(f"this takes a file; for one value, write --set {file}")
    return files


Spec = Annotated[str, typer.Argument(metavar="SPEC", help="A .comp file, or the name of a shipped spec.")]
Specs = Annotated[list[str], typer.Argument(metavar="SPEC...", help="Files, or names of shipped specs.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or an initial value. May be repeated."),
]
ParamsFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--params",
        metavar="FILE",
        callback=_parameter_files,
        help="Read values from JSON or CSV. They override a scenario. May be repeated.",
    ),
]
DefaultsFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--defaults",
        metavar="FILE",
        callback=_parameter_files,
        help="The same, but a scenario acts on top of them. May be repeated.",
    ),
]
Scenario = Annotated[str | None, typer.Option(metavar="NAME", help="Apply one of the spec's scenarios.")]
Strata = Annotated[bool, typer.Option("--strata", help="Show each stratum, not the totals. Files always do.")]
Summary = Annotated[bool, typer.Option("--summary", help="Print the summary, also when piped.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class Backends(enum.StrEnum):
    """The values of `--backend` for a run."""

    auto = "auto"
    numpy = "numpy"
    numba = "numba"


class Methods(enum.StrEnum):
    """The values of `--method` for a run."""

    auto = "auto"
    explicit = "explicit"
    stiff = "stiff"
    ssa = "ssa"
    tau = "tau"
    binomial = "binomial"
    sde = "sde"


class Filters(enum.StrEnum):
    """The values of `--filter`."""

    particle = "particle"
    kalman = "kalman"


At = Annotated[
    str | None, typer.Option(metavar="T", help="Freeze the analysis at this time or date, not the start.")
]
Until = Annotated[str | None, typer.Option(metavar="T", help="End at this time or date.")]
DataUntil = Annotated[str | None, typer.Option(metavar="T", help="Use the data up to this time or date.")]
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
            "in steps of --dt. For a spec with noise, auto is sde."
        )
    ),
]
Dt = Annotated[
    str | None,
    typer.Option(metavar="H", help="The step of binomial (default: the spec's step), or the longest of sde."),
]
Runs = Annotated[int | None, typer.Option(metavar="N", help="How many stochastic runs to make.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same results.")]
FixedSeed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same results.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Default: one for each core.")]
Filter = Annotated[Filters | None, typer.Option(help="Use the stochastic model, through this filter.")]
Particles = Annotated[
    int | None, typer.Option(metavar="N", help="How many particles a filter has. Default: enough, by trial.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask scheduler's workers.")
]
TableFile = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="FILE", help="Write .csv, .tsv, .json, .parquet or .npz."),
]
PlotFile = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Draw .png, .svg or .pdf.")]
Infected = Annotated[
    str | None, typer.Option(metavar="NAME,...", help="The compartments that carry infection.")
]
DataFile = Annotated[
    Path, typer.Argument(metavar="DATA", help="A .csv, .tsv, .csv.gz, .xlsx or .parquet table.")
]
DataFiles = Annotated[
    list[Path],
    typer.Argument(metavar="DATA...", help="One or more .csv, .tsv, .csv.gz, .xlsx or .parquet tables."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADER", help="Tie a column to a name. May be repeated."),
]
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
    list[str] | None,
    typer.Option(metavar="NAMES", help="Let these change smoothly over time. May be repeated."),
]
Every = Annotated[
    str | None, typer.Option(metavar="N", help="The time between its knots. With dates: 7 days.")
]
Schedule = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="A table of parameters over time. Each row applies until the next. May be repeated.",
    ),
]
Draws = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Each row in turn as the defaults, as `sample` writes them."),
]
Samples = Annotated[int, typer.Option(metavar="N", help="How many draws to keep.")]
CurveFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the varying parameter and Rt, as a schedule.")
]
Since = Annotated[
    str | None, typer.Option("--from", metavar="T", help="Use the data from this time or date.")
]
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


# The options that say how a table is to be read.


class DateOrders(enum.StrEnum):
    """The orders of day, month and year in a date."""

    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class DecimalMarks(enum.StrEnum):
    """The values of `--decimal`."""

    point = "point"
    comma = "comma"


class WeekSystems(enum.StrEnum):
    """The calendars of weeks: ISO 8601, and the epidemiological weeks of the US CDC."""

    iso = "iso"
    mmwr = "mmwr"


class PeriodEnds(enum.StrEnum):
    """The ends of a period that its date may name."""

    start = "start"
    end = "end"


class MissingCounts(enum.StrEnum):
    """What a period without a row or a value may mean."""

    zero = "zero"
    unknown = "unknown"


class RevisionRules(enum.StrEnum):
    """What a likelihood may do about rows that are still to be revised."""

    correct = "correct"
    ignore = "ignore"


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
Missing = Annotated[MissingCounts | None, typer.Option(help="What a period without a row or a value means.")]
Revisions = Annotated[
    RevisionRules | None,
    typer.Option(help="Whether to correct recent rows by earlier versions. Default: correct."),
]
AsOf = Annotated[
    str | None, typer.Option(metavar="DATE", help="Of a table with a column as_of, use what was known then.")
]
Residuals = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each observation.")]
