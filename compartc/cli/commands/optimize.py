from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.cli.groups import SolverOptions, SpanOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_varied
from compartc.cli.specs import check_outputs, load_model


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
    from compartc.api.optima import InfeasibleError

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule, draws)
    try:
        optimum = model.optimize(
            gather_varied(vary, values.sets),
            **values.arguments(),
            schedule=schedule,
            draws=draws,
            certainty=certainty,
            minimize=minimize,
            maximize=maximize,
            subject_to=constraints or (),
            seed=seed,
            at=at,
            **span._asdict(),
            **solver._asdict(),
        )
    except InfeasibleError as failure:
        out.show_infeasible(failure)
        raise
    out.draw(optimum._draw)
    out.write(optimum)
    out.summarise(optimum)
    report(optimum.warnings)
