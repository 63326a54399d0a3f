import functools
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.cli.output import Output
from compartc.tables import writer


def fit(
    spec: o.Spec,
    data: o.DataFile,
    estimate: o.Unknowns,
    columns: o.Columns = None,
    least_squares: Annotated[
        bool, typer.Option("--least-squares", help="Even where the spec has `observe`.")
    ] = False,
    period: Annotated[
        str | None,
        typer.Option(metavar="H", help="The time that a count of incidence covers, or `previous`."),
    ] = None,
    since: o.Since = None,
    until: o.Until = None,
    starts: Annotated[int, typer.Option(metavar="N", help="How many points to search from.")] = 8,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the starts and the band.")] = 0,
    *,
    values: o.Values,
    solver: o.Solver,
    reading: o.Reading,
    output: o.TableFile = None,
    residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each observation.")
    ] = None,
    plot: o.PlotFile = None,
    as_json: o.AsJson = False,
) -> None:
    """Fit parameters and initial values to data, for use as --defaults. --set gives a first guess."""
    from compartc.api.arguments import find_data

    out, model = Output(output, plot, as_json), o.load_model(spec)
    if residuals:
        writer.check_format(residuals)
    o.check_outputs([output, residuals, plot], model, values.params, values.defaults, find_data(data))
    result = model.fit(
        data,
        o.gather_unknowns(estimate),
        **values.arguments(),
        columns=o.gather_columns(columns),
        least_squares=least_squares,
        period=period,
        since=since,
        until=until,
        starts=starts,
        seed=seed,
        **solver._asdict(),
        reading=reading.chosen(),
    )
    fitted = result._fitted
    out.write(result._columns(), result._heading())
    if residuals:
        result.residuals.save(residuals)
        say(f"Wrote {residuals}")
    if plot:
        from compartc.report.plots.calibration import plot_fit

        out.draw(functools.partial(plot_fit, fitted))
    if out.shows_summary:
        from compartc.report.terminal.fits_and_optima import show_fit

        show_fit(fitted)
    report(result.warnings)
