from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import split_names
from compartc.cli.console import print_diagnostics
from compartc.cli.output import show_text


def import_model(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="SBML of level 2 or 3.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .comp file to write.")
    ] = None,
    infected: flags.Infected = None,
    until: Annotated[
        float, typer.Option(metavar="T", help="The end of the spec's time, which SBML does not give.")
    ] = 100,
    step: Annotated[
        float | None, typer.Option(metavar="H", help="The time between rows. Default: a hundredth.")
    ] = None,
) -> None:
    """Turn an SBML model into a spec."""
    from compartc.api.loading import import_sbml
    from compartc.api.warning_handling import collect_warnings

    with collect_warnings() as warnings:
        model = import_sbml(file, output, infected=split_names(infected), until=until, step=step)
    print_diagnostics(warnings)
    show_text(model._text, output)
