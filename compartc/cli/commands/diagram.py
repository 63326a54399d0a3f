from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import say
from compartc.cli.specs import check_outputs, load_model


def diagram(
    spec: o.Spec,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="Write .svg, .png, .pdf or .dot.")
    ],
) -> None:
    """Draw the flow diagram."""
    model = load_model(spec)
    check_outputs([output], model)
    model._save_diagram(output)
    say(f"Wrote {output}")
