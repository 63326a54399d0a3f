from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model
from compartc.cli.console import print_diagnostics
from compartc.cli.groups import ValueFlags
from compartc.cli.output import show_text


def export(
    spec: flags.Spec,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .xml file to write.")
    ] = None,
    level: Annotated[int, typer.Option(metavar="2|3", help="Level 2 version 4, or level 3 version 2.")] = 3,
    *,
    values: ValueFlags,
) -> None:
    """Write a spec as SBML. Values that are set become its own."""
    from compartc.api.warning_handling import collect_warnings

    model = load_model(spec)
    with collect_warnings() as warnings:
        text = model.export_sbml(output, **values.arguments(), level=level)
    print_diagnostics(warnings)
    show_text(text, output)
