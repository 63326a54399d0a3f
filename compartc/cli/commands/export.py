from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import ValueOptions
from compartc.cli.output import show_text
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
    from compartc.api.arguments import collect_warnings

    model = load_model(spec)
    with collect_warnings() as warnings:
        text = model.export_sbml(output, **values.arguments(), level=level)
    report(warnings)
    show_text(text, output)
