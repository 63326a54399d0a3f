"""Commands that write a model in other forms: report, diagram, import and export."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.files import write_bytes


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


def diagram(
    spec: o.Spec,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="Write .svg, .png, .pdf or .dot.")
    ],
) -> None:
    """Draw the flow diagram."""
    from compartc.report.diagram.drawing import save_flow_diagram

    model = o.load_model(spec)
    o.check_outputs([output], model)
    save_flow_diagram(model._runner.program.graph, output)
    say(f"Wrote {output}")


def import_model(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="SBML of level 2 or 3.")],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .comp file to write.")
    ] = None,
    infected: o.Infected = None,
    until: Annotated[
        float, typer.Option(metavar="T", help="The end of the spec's time, which SBML does not give.")
    ] = 100,
    step: Annotated[
        float | None, typer.Option(metavar="H", help="The time between rows. Default: a hundredth.")
    ] = None,
) -> None:
    """Turn an SBML model into a spec."""
    from compartc.api.arguments import output_path
    from compartc.api.exchange import imported

    output_path(output, (".comp",), [file])
    text, _, warnings = imported(file, o.names_in(infected), until, step)
    report(warnings)
    _deliver(text, output)


def export(
    spec: o.Spec,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .xml file to write.")
    ] = None,
    level: Annotated[int, typer.Option(metavar="2|3", help="Level 2 version 4, or level 3 version 2.")] = 3,
    sets: o.Sets = None,
    params: o.ParamsFile = None,
    defaults: o.DefaultsFile = None,
    scenario: o.Scenario = None,
) -> None:
    """Write a spec as SBML. Values that are set become its own."""
    from compartc.api.arguments import output_path
    from compartc.api.exchange import SBML_FORMATS, exported

    given = o.gather_given(o.load_model(spec), sets, params, defaults, scenario)
    output_path(output, SBML_FORMATS, given.inputs)
    text, warnings = exported(*given.under(), level)
    report(warnings + given.warnings())
    _deliver(text, output)


def _deliver(text: str, output: Path | None) -> None:
    if output is None:
        sys.stdout.write(text)
        return
    write_bytes(output, text.encode())
    say(f"Wrote {output}")
