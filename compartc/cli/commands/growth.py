import dataclasses
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.console import print_diagnostics
from compartc.cli.groups import ReadingFlags
from compartc.cli.output import print_result
from compartc.diagnostics import as_dicts


def growth(
    data: flags.DataFile,
    column: flags.Column,
    ratios: Annotated[
        list[str] | None,
        typer.Option(
            "--ratio",
            metavar="HEADER",
            help="Also this column's mean change, divided by the first. May be repeated.",
        ),
    ] = None,
    since: flags.Since = None,
    until: flags.DataUntil = None,
    period: Annotated[
        str | None, typer.Option(metavar="H", help="The time that each count covers, or `previous`.")
    ] = None,
    *,
    reading: ReadingFlags,
    as_json: flags.AsJson = False,
) -> None:
    """Estimate the growth rate and the doubling time of a column, without a model."""
    from compartc.api import data as api
    from compartc.report.terminal.fits_and_optima import growth_lines

    result = api.growth(
        data, column, ratios or (), period=period, since=since, until=until, reading=reading.argument()
    )
    print_result(
        dataclasses.asdict(result) | {"warnings": as_dicts(result.warnings)},
        growth_lines(result),
        as_json,
    )
    print_diagnostics(result.warnings)
