from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import ValueOptions
from compartc.cli.output import write_or_print
from compartc.cli.specs import load_model


def export(
    spec: o.Spec,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .xml file to write.")
    ] = None,
    level: Annotated[int, typer.Option(metavar="2|3", help="Level 2 version 4, or level 3 version 2.")] = 3,
    *,
    values: ValueOptions,
) -> None:
    """Write a spec as SBML. Values that are set become its own."""
    from compartc.api.arguments import output_path
    from compartc.api.exchange import SBML_FORMATS, exported

    given = values.given(load_model(spec))
    output_path(output, SBML_FORMATS, given.inputs)
    text, warnings = exported(*given.under(), level)
    report(warnings + given.warnings())
    write_or_print(text, output)
