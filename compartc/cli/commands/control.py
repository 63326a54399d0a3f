import functools
import sys
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import SolverOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_varied
from compartc.cli.specs import check_outputs, load_model
from compartc.diagnostics import CompartcError
from compartc.tables import writer


def control(
    spec: o.Spec,
    vary: o.Ranges,
    minimize: o.Minimize = None,
    maximize: o.Maximize = None,
    constraints: o.Constraints = None,
    every: Annotated[str | None, typer.Option(metavar="N", help="Keep each value for this long.")] = None,
    cost: o.Cost = None,
    *,
    values: ValueOptions,
    schedule: o.Schedule = None,
    until: o.Until = None,
    solver: SolverOptions,
    out: Output,
) -> None:
    """Find the best schedules over time. The result works as --schedule."""
    from compartc.api.optima import ControlArguments
    from compartc.simulate.options import RunOptions

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule)
    given = values.given(model, schedule)
    goal = ControlArguments(gather_varied(vary, values.sets), minimize, maximize, constraints or (), cost)
    found = goal.solved(given, RunOptions(given.scenario, until, **solver._asdict()), every)
    if out.plot:
        from compartc.report.plots.control import plot_control

        out.draw(functools.partial(plot_control, found))
    if not found.is_feasible:
        sys.stdout.write(writer.to_json(found.heading()) if out.as_json else "")
        raise CompartcError(*found.refusal())
    out.write(found.columns(), found.heading())
    if out.shows_summary:
        from compartc.report.terminal.control import show_control

        show_control(found)
    report(found.all_warnings())
