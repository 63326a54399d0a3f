import dataclasses
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import ValueOptions
from compartc.cli.output import print_result
from compartc.cli.reading import ReadingOptions
from compartc.cli.specs import load_model
from compartc.tables import writer


def ttest(
    data: o.DataFile,
    column: o.Column,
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
    values: ValueOptions,
    reading: ReadingOptions,
    as_json: o.AsJson = False,
) -> None:
    """Test the mean of a column, as some papers do. It shows little."""
    from compartc.api import data as api
    from compartc.api.arguments import collect_warnings
    from compartc.report.terminal.fits_and_optima import ttest_lines

    model = None if spec is None else load_model(spec)
    with collect_warnings() as warnings:
        result = api.ttest(data, column, against, model=model, **values.arguments(), reading=reading.chosen())
    print_result(writer.with_warnings(dataclasses.asdict(result), warnings), ttest_lines(result), as_json)
    report(warnings)
