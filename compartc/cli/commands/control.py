import functools
import sys
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.output import Output
from compartc.diagnostics import CompartcError
from compartc.tables import writer


def control(
    spec: o.Spec,
    vary: o.Ranges,
    minimize: o.Minimize = None,
    maximize: o.Maximize = None,
    constraints: o.Constraints = None,
    every: Annotated[str | None, typer.Option(metavar="N", help="Hold each value for this long.")] = None,
    cost: o.Cost = None,
    *,
    values: o.Values,
    schedule: o.Schedule = None,
    until: o.Until = None,
    solver: o.Solver,
    output: o.TableFile = None,
    plot: o.PlotFile = None,
    summary: o.Summary = False,
    as_json: o.AsJson = False,
) -> None:
    """Find the best schedules over time. The result works as --schedule."""
    from compartc.api.control import Goal
    from compartc.simulate.options import Options

    out, model = Output(output, plot, as_json, summary), o.load_model(spec)
    o.check_outputs([output, plot], model, values.params, values.defaults, schedule)
    given, goal = (
        values.given(model, schedule),
        Goal(o.gather_ranges(vary, values.sets), minimize, maximize, constraints or (), cost),
    )
    found = goal.solved(
        given.question([goal.objective], Options(given.scenario, until, **solver._asdict()), None), every
    )
    if plot:
        from compartc.report.plots.control import plot_control

        out.draw(functools.partial(plot_control, found))
    if not found.is_feasible:
        sys.stdout.write(writer.to_json(found.heading()) if as_json else "")
        raise CompartcError(*found.refusal())
    out.write(found.columns(), found.heading())
    if out.shows_summary:
        from compartc.report.terminal.control import show_control

        show_control(found)
    report(found.all_warnings())
