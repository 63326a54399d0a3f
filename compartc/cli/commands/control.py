from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import SolverOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_varied
from compartc.cli.specs import check_outputs, load_model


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
    from compartc.api.optima import InfeasibleError

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule)
    try:
        result = model.control(
            gather_varied(vary, values.sets),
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
    report(result._all_warnings)
