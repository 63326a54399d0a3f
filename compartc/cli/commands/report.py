from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.cli.groups import ValueOptions
from compartc.cli.parsing import gather_columns, gather_unknowns, gather_varied
from compartc.cli.reading import ReadingOptions
from compartc.cli.specs import load_model


def write_report(
    spec: o.Spec,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="Write .html or .tex.")],
    *,
    values: ValueOptions,
    at: o.At = None,
    schedule: o.Schedule = None,
    draws: o.Draws = None,
    measures: Annotated[
        list[str] | None,
        typer.Option(
            "--measure", metavar="EXPR", help="Compare the scenarios by it, over the draws. May be repeated."
        ),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Add the fit to these, and the posterior.")
    ] = None,
    estimate: o.Unknowns = None,
    varying: o.Varying = None,
    every: Annotated[
        str | None, typer.Option(metavar="N", help="The time between knots; or between changes of a control.")
    ] = None,
    columns: o.Columns = None,
    period: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="That of a model that repeats; with --data, the time that a count covers."
        ),
    ] = None,
    since: o.Since = None,
    until: o.DataUntil = None,
    seed: o.Seed = None,
    reading: ReadingOptions,
    vary: o.Ranges = None,
    minimize: o.Minimize = None,
    maximize: o.Maximize = None,
    constraints: o.Constraints = None,
    cost: o.Cost = None,
) -> None:
    """Write the model up, as the model section of a paper would. --vary adds an optimal control."""
    from compartc.api.arguments import collect_warnings

    model = load_model(spec)
    with collect_warnings() as warnings:
        model.report(
            output,
            **values.arguments(),
            at=at,
            schedule=schedule,
            draws=draws,
            measures=measures or (),
            data=data,
            estimate=gather_unknowns(estimate),
            varying=varying,
            every=every,
            columns=gather_columns(columns),
            period=period,
            since=since,
            until=until,
            seed=seed,
            reading=reading.chosen(),
            vary=gather_varied(vary, values.sets),
            minimize=minimize,
            maximize=maximize,
            subject_to=constraints or (),
            cost=cost,
        )
    report(warnings)
    say(f"Wrote {output}")
    if any(warning.code == "W606" for warning in warnings):  # the chains have not converged
        raise typer.Exit(1)
