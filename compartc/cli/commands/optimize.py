import functools
import sys
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import SolverOptions, SpanOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_varied
from compartc.cli.specs import check_outputs, load_model
from compartc.diagnostics import CompartcError
from compartc.tables import writer


def optimize(
    spec: o.Spec,
    vary: o.Ranges,
    minimize: o.Minimize = None,
    maximize: o.Maximize = None,
    constraints: o.Constraints = None,
    seed: o.FixedSeed = 0,
    *,
    values: ValueOptions,
    schedule: o.Schedule = None,
    draws: o.Draws = None,
    certainty: Annotated[
        float | None,
        typer.Option(metavar="P", help="The share of draws that must meet each constraint. Default: 0.95."),
    ] = None,
    at: o.At = None,
    span: SpanOptions,
    solver: SolverOptions,
    out: Output,
) -> None:
    """Find the best values under constraints. The result works as --params."""

    from compartc.optimize.constraints import objective_of
    from compartc.optimize.optimum import Optimiser
    from compartc.simulate.options import RunOptions

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule, draws)
    given = values.given(model, schedule, draws, span.until)
    options = RunOptions(given.scenario, **span._asdict(), **solver._asdict())
    question = given.question([objective_of(minimize, maximize)], options, at)
    varied = gather_varied(vary, values.sets)
    found = Optimiser(question, varied, minimize is None, constraints or (), seed, certainty)
    heading = found.heading()
    if out.plot:
        from compartc.report.plots.optima_and_sites import plot_trade_off

        out.draw(functools.partial(plot_trade_off, found))
    if not found.is_feasible:
        sys.stdout.write(writer.to_json(heading) if out.as_json else "")
        raise CompartcError(*found.refusal())
    out.write(found.columns(), heading)
    if out.shows_summary:
        from compartc.report.terminal.fits_and_optima import show_optimum

        show_optimum(found)
    report(found.warnings())
