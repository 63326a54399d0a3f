from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say


def write_report(
    spec: o.Spec,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Write .html or .tex.")],
    sets: o.Sets = None,
    params: o.ParamsFile = None,
    defaults: o.DefaultsFile = None,
    scenario: o.Scenario = None,
    at: o.At = None,
) -> None:
    """Write the model up, as the model section of a paper would."""
    model = o.load_model(spec)
    report(model._reported(output, o.gather_given(model, sets, params, defaults, scenario), at))
    say(f"Wrote {output}")
