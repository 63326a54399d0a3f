from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model
from compartc.cli.console import say


def diagram(
    spec: flags.Spec,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="Write .svg, .png, .pdf or .dot.")
    ],
) -> None:
    """Draw the flow diagram."""
    model = load_model(spec)
    check_outputs([output], model)
    model._save_diagram(output)
    say(f"Wrote {output}")
