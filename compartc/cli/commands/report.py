from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say


def write_report(
    spec: o.Spec,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Write .html or .tex.")],
    *,
    values: o.Values,
    at: o.At = None,
) -> None:
    """Write the model up, as the model section of a paper would."""
    model = o.load_model(spec)
    report(model._reported(output, values.given(model), at))
    say(f"Wrote {output}")
