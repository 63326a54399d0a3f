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
    *,
    fitting: o.Fitting,
    values: o.Values,
    solver: o.Solver,
    reading: o.Reading,
    output: o.TableFile = None,
    residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each observation.")
    ] = None,
    plot: o.PlotFile = None,
    summary: o.Summary = False,
    as_json: o.AsJson = False,
) -> None:
    """Fit parameters and initial values to data, for use as --defaults. --set gives a first guess."""
    from compartc.api.arguments import find_data
    from compartc.api.fitting import Fit

    out, model = Output(output, plot, as_json, summary), o.load_model(spec)
    if residuals:
        writer.check_format(residuals)
    o.check_outputs(
        [output, residuals, plot], model, values.params, values.defaults, fitting.schedule, find_data(data)
    )
    result = model.fit(
        data, **fitting.arguments(), **values.arguments(), **solver._asdict(), reading=reading.chosen()
    )
    if isinstance(result, Fit):
        out.write(result._columns(), result._heading())
    else:
        out.write(result._columns, result._heading)
    if residuals:
        result.residuals.save(residuals)
        say(f"Wrote {residuals}")
    out.draw(result._draw)
    if out.shows_summary and isinstance(result, Fit):
        from compartc.report.terminal.fits_and_optima import show_fit

        show_fit(result._fitted)
    elif out.shows_summary and not isinstance(result, Fit):
        from compartc.report.terminal.inference import show_smoothed

        show_smoothed(result._found)
    report(result.warnings)
