import dataclasses
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model
from compartc.cli.console import print_diagnostics
from compartc.cli.groups import ReadingFlags, ValueFlags
from compartc.cli.output import print_result
from compartc.tables import writer


def ttest(
    data: flags.DataFile,
    column: flags.Column,
    against: Annotated[
        str,
        typer.Option(
            metavar="X",
            help="A number or another column; with --spec, a summary such as R0 or a curve such as I.",
        ),
    ],
    spec: Annotated[
        str | None, typer.Option("--spec", metavar="SPEC", help="The model to test against.")
    ] = None,
    *,
    values: ValueFlags,
    reading: ReadingFlags,
    as_json: flags.AsJson = False,
) -> None:
    """Test the mean of a column, as some papers do. It shows little."""
    from compartc.api import data as api
    from compartc.api.warning_handling import collect_warnings
    from compartc.report.terminal.fits_and_optima import ttest_lines

    model = None if spec is None else load_model(spec)
    with collect_warnings() as warnings:
        result = api.ttest(
            data, column, against, model=model, **values.arguments(), reading=reading.argument()
        )
    print_result(writer.with_warnings(dataclasses.asdict(result), warnings), ttest_lines(result), as_json)
    print_diagnostics(warnings)
