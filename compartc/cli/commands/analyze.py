import sys
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, check_strata, load_model, split_names
from compartc.cli.console import print_diagnostics, say, with_usage_warnings
from compartc.cli.groups import ValueFlags
from compartc.files import write_bytes
from compartc.report import PICTURE_FORMATS
from compartc.tables import writer


def analyze(
    spec: flags.Spec,
    *,
    values: ValueFlags,
    schedule: flags.Schedule = None,
    at: flags.At = None,
    parameter: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one that the bifurcation varies.")
    ] = None,
    infected: flags.Infected = None,
    period: Annotated[
        str | None, typer.Option(metavar="T", help="That of a model that repeats, if it cannot be found.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write .json.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the bifurcation diagram.")] = None,
    strata: flags.Strata = False,
    as_json: flags.AsJson = False,
) -> None:
    """Derive the equilibria, R0, stability, the bifurcation and the elasticities."""
    for path, formats in ((output, (".json",)), (plot, PICTURE_FORMATS)):
        if path:
            writer.check_format(path, formats)
    model = load_model(spec)
    check_outputs([output, plot], model, *values.files, schedule)
    check_strata(strata, model)
    analysis = model.analyze(
        **values.arguments(),
        schedule=schedule,
        at=at,
        parameter=parameter,
        infected=split_names(infected),
        period=period,
    )
    analysis._complete()  # the warnings cover all of these, shown or not
    document = writer.to_json(with_usage_warnings(analysis.to_dict())) if output or as_json else ""
    if plot:
        analysis._save_plot(plot)
        say(f"Wrote {plot}")
    if output:
        write_bytes(output, document.encode())
        say(f"Wrote {output}")
    if as_json:
        sys.stdout.write(document)
    elif sys.stdout.isatty() or not output:
        analysis._print_summary(strata)
    sys.stdout.flush()
    print_diagnostics(analysis.warnings)
