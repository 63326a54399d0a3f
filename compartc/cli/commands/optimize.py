import functools
import sys
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.output import Output
from compartc.diagnostics import CompartcError
from compartc.tables import writer


def optimize(
    spec: o.Spec,
    vary: o.Ranges,
    minimize: o.Minimize = None,
    maximize: o.Maximize = None,
    constraints: o.Constraints = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the search over several names.")] = 0,
    *,
    values: o.Values,
    schedule: o.Schedule = None,
    draws: o.Draws = None,
    certainty: Annotated[
        float | None,
        typer.Option(metavar="P", help="The share of draws that must meet each constraint. Default: 0.95."),
    ] = None,
    at: o.At = None,
    span: o.Span,
    solver: o.Solver,
    output: o.TableFile = None,
    plot: o.PlotFile = None,
    summary: o.Summary = False,
    as_json: o.AsJson = False,
) -> None:
    """Find the best values under constraints. The result works as --params."""

    from compartc.planning.limits import objective_of
    from compartc.planning.optimum import Optimiser
    from compartc.simulate.options import Options

    out, model = Output(output, plot, as_json, summary), o.load_model(spec)
    o.check_outputs([output, plot], model, values.params, values.defaults, schedule, draws)
    given = values.given(model, schedule, draws, span.until)
    options = Options(given.scenario, **span._asdict(), **solver._asdict())
    question = given.question([objective_of(minimize, maximize)], options, at)
    varied = o.gather_ranges(vary, values.sets)
    found = Optimiser(question, varied, minimize is None, constraints or (), seed, certainty)
    heading = found.heading()
    if plot:
        from compartc.report.plots.planning import plot_trade_off

        out.draw(functools.partial(plot_trade_off, found))
    if not found.is_feasible:
        sys.stdout.write(writer.to_json(heading) if as_json else "")
        raise CompartcError(*found.refusal())
    out.write(found.columns(), heading)
    if out.shows_summary:
        from compartc.report.terminal.fits_and_optima import show_optimum

        show_optimum(found)
    report(found.warnings())
