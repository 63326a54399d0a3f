from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model, parse_vary
from compartc.cli.console import print_diagnostics
from compartc.cli.groups import SolverFlags, ValueFlags
from compartc.cli.output import Output


def control(
    spec: flags.Spec,
    vary: flags.Ranges,
    minimize: flags.Minimize = None,
    maximize: flags.Maximize = None,
    constraints: flags.Constraints = None,
    every: Annotated[str | None, typer.Option(metavar="N", help="Keep each value for this long.")] = None,
    cost: flags.Cost = None,
    *,
    values: ValueFlags,
    schedule: flags.Schedule = None,
    until: flags.Until = None,
    solver: SolverFlags,
    out: Output,
) -> None:
    """Find the best schedules over time. The result works as --schedule."""
    from compartc.api.optima import InfeasibleError

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule)
    try:
        result = model.control(
            parse_vary(vary, values.sets),
            **values.arguments(),
            schedule=schedule,
            minimize=minimize,
            maximize=maximize,
            subject_to=constraints or (),
            every=every,
            cost=cost,
            until=until,
            **solver._asdict(),
        )
    except InfeasibleError as failure:
        out.show_infeasible(failure)
        raise
    out.draw(result._draw)
    out.write(result)
    out.summarise(result)
    print_diagnostics(result._all_warnings)
