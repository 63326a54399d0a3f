from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model, parse_columns, parse_estimate, parse_vary, parse_varying
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import ReadingFlags, ValueFlags


def write_report(
    spec: flags.Spec,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Write .html or .tex.")],
    *,
    values: ValueFlags,
    at: flags.At = None,
    schedule: flags.Schedule = None,
    draws: flags.Draws = None,
    measures: Annotated[
        list[str] | None,
        typer.Option(
            "--measure", metavar="EXPR", help="Compare the scenarios by it, over the draws. May be repeated."
        ),
    ] = None,
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Add the fit to these, and the posterior. May be repeated."),
    ] = None,
    estimate: flags.Unknowns = None,
    varying: flags.Varying = None,
    every: Annotated[
        str | None, typer.Option(metavar="N", help="The time between knots; or between changes of a control.")
    ] = None,
    columns: flags.Columns = None,
    period: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="That of a model that repeats; with --data, the time that a count covers."
        ),
    ] = None,
    since: flags.Since = None,
    until: flags.DataUntil = None,
    seed: flags.Seed = None,
    reading: ReadingFlags,
    revisions: flags.Revisions = None,
    vary: flags.Ranges = None,
    minimize: flags.Minimize = None,
    maximize: flags.Maximize = None,
    constraints: flags.Constraints = None,
    cost: flags.Cost = None,
) -> None:
    """Write the model up, as the model section of a paper would. --vary adds an optimal control."""
    from compartc.api.warning_handling import collect_warnings

    model = load_model(spec, data)
    with collect_warnings() as warnings:
        model.report(
            output,
            **values.arguments(),
            at=at,
            schedule=schedule,
            draws=draws,
            measures=measures or (),
            data=data or None,
            estimate=parse_estimate(estimate),
            varying=parse_varying(varying),
            every=every,
            columns=parse_columns(columns),
            period=period,
            since=since,
            until=until,
            seed=seed,
            reading=reading.argument(revisions),
            vary=parse_vary(vary, values.sets),
            minimize=minimize,
            maximize=maximize,
            subject_to=constraints or (),
            cost=cost,
        )
    print_diagnostics(warnings)
    say(f"Wrote {output}")
    if any(warning.code == "W606" for warning in warnings):  # the chains have not converged
        raise typer.Exit(1)
