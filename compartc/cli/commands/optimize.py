from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model, parse_vary
from compartc.cli.console import print_diagnostics
from compartc.cli.groups import SolverFlags, SpanFlags, ValueFlags
from compartc.cli.output import Output


def optimize(
    spec: flags.Spec,
    vary: flags.Ranges,
    minimize: flags.Minimize = None,
    maximize: flags.Maximize = None,
    constraints: flags.Constraints = None,
    seed: flags.FixedSeed = 0,
    *,
    values: ValueFlags,
    schedule: flags.Schedule = None,
    draws: flags.Draws = None,
    certainty: Annotated[
        float | None,
        typer.Option(metavar="P", help="The share of draws that must meet each constraint. Default: 0.95."),
    ] = None,
    at: flags.At = None,
    span: SpanFlags,
    solver: SolverFlags,
    out: Output,
) -> None:
    """Find the best values under constraints. The result works as --params."""
    from compartc.api.optima import InfeasibleError

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule, draws)
    try:
        optimum = model.optimize(
            parse_vary(vary, values.sets),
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
    print_diagnostics(optimum.warnings)
