"""The arguments and options that several commands share."""

from __future__ import annotations

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartc.cli.console import report
from compartc.diagnostics import error
from compartc.spelling import split_element
from compartc.tables.conventions import CHOICES
from compartc.tables.parameters import Setting, Settings, read_parameters

if TYPE_CHECKING:
    from compartc.api.model import Model

Spec = Annotated[str, typer.Argument(metavar="SPEC", help="A .comp file, or the name of a shipped spec.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or an initial value. May be repeated."),
]
ParamsFile = Annotated[
    Path | None, typer.Option("--params", metavar="FILE", help="Read values from JSON or CSV.")
]
Scenario = Annotated[str | None, typer.Option(metavar="NAME", help="Apply one of the spec's scenarios.")]
Strata = Annotated[bool, typer.Option("--strata", help="Show each stratum, not the totals. Files always do.")]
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


At = Annotated[
    str | None, typer.Option(metavar="T", help="Freeze the analysis at this time or date, not the start.")
]
Until = Annotated[str | None, typer.Option(metavar="T", help="End at this time or date.")]
Step = Annotated[str | None, typer.Option(metavar="H", help="The time between two rows of a run.")]
Rtol = Annotated[float | None, typer.Option(help="Relative tolerance. Default: 1e-9, or for tau 0.03.")]
Atol = Annotated[float | None, typer.Option(help="Absolute tolerance. Default: suited to the state.")]
Backend = Annotated[Backends, typer.Option(help="numpy starts at once; numba runs faster.")]
Method = Annotated[
    Methods,
    typer.Option(help="auto notices stiffness by itself. ssa and tau are stochastic: exact, and leaping."),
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


Infected = Annotated[
    str | None, typer.Option(metavar="NAME,…", help="The compartments that carry infection.")
]
DataFile = Annotated[Path, typer.Argument(metavar="DATA", help="A .csv, .tsv or .xlsx table.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADER", help="Tie a column to a name. May be repeated."),
]
Dates = Annotated[DateOrders | None, typer.Option(help="How to read a date such as 03/04/2020.")]
Decimal = Annotated[DecimalMarks | None, typer.Option(help="The decimal mark, for a number such as 1,234.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The table's code page, such as cp1251.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook.")]


def load_model(spec: str) -> Model:
    from compartc.api.loading import load

    model = load(spec)
    report(model.warnings)
    return model


def gather_params(sets: list[str] | None, file: Path | None) -> Settings:
    """The file's values, and then those of `--set`."""
    if file and "=" in file.name and not file.exists():
        raise typer.BadParameter(
            f"this takes a file; for one value, write --set {file}", param_hint="--params"
        )
    settings = read_parameters(file) if file else []
    for text in sets or []:
        name, equals, value = text.rpartition("=")
        if not equals or not name.strip() or "=" in name:
            raise typer.BadParameter(f"write one NAME=VALUE for each --set, not `{text}`", param_hint="--set")
        settings.append(Setting(name.strip().strip("`"), value))
    return Settings(settings)


def names_set(sets: list[str] | None) -> list[str]:
    """With the arrays that a stratum of is set."""
    return [
        x for setting in gather_params(sets, None) for x in (setting.name, split_element(setting.name)[0])
    ]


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


def gather_reading(*given: str | None) -> dict[str, str]:
    return {name: str(value) for name, value in zip(CHOICES, given, strict=True) if value is not None}


def check_strata(strata: bool, model: Model) -> None:
    if strata and not model.indices:
        raise error("E505", f"`{model.name}` has no strata", "leave out `--strata`")


def check_outputs(outputs: list[Path | None], spec: str, model: Model, *inputs: Path | None) -> None:
    """Refuse, before any work is done, what could not be written or would replace an input."""
    from compartc.api.loading import find_spec

    path = find_spec(spec)
    check_not_inputs(outputs, [path, *(path.parent / file for file in model._outline.files), *inputs])


def check_not_inputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    read, written = list(filter(None, inputs)), [output.resolve() for output in filter(None, outputs)]
    for output in filter(None, outputs):
        if written.count(output.resolve()) > 1:
            raise error("E502", f"`{output}` is named for two results", "give each a file of its own")
        if not output.parent.is_dir():
            raise error("E502", f"cannot write `{output}`", f"create the folder `{output.parent}` first")
        if output.exists() and any(file.exists() and output.samefile(file) for file in read):
            raise error("E502", f"`{output}` is an input of this command", "write to another file")
