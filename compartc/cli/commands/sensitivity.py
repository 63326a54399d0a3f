import enum
from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model, names_set, parse_vary
from compartc.cli.console import say
from compartc.cli.groups import SolverFlags, SpanFlags, ValueFlags
from compartc.cli.output import Output
from compartc.diagnostics import Interrupted


class SensitivityMethod(enum.StrEnum):
    """Sobol indices, or partial rank correlation coefficients."""

    sobol = "sobol"
    prcc = "prcc"


def sensitivity(
    spec: flags.Spec,
    measures: flags.Measures,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]", help="May be repeated. Default: all parameters with a declared range."
        ),
    ] = None,
    method: Annotated[
        SensitivityMethod, typer.Option(help="Shares of the variance, or rank correlations.")
    ] = SensitivityMethod.sobol,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Default: 1024. For sobol, a power of 2.")
    ] = None,
    seed: flags.FixedSeed = 0,
    *,
    values: ValueFlags,
    schedule: flags.Schedule = None,
    at: flags.At = None,
    span: SpanFlags,
    solver: SolverFlags,
    threads: flags.Threads = None,
    scheduler: flags.Scheduler = None,
    out: Output,
) -> None:
    """Say how much of a measure's variation is owed to each parameter."""
    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule)
    set_names = names_set(values.sets)
    varied = parse_vary(vary, values.sets) or [x for x in model._ranged_parameters if x not in set_names]
    is_partial = False
    try:
        result = model.sensitivity(
            measures,
            varied,
            **values.arguments(),
            schedule=schedule,
            method=method.value,
            samples=samples,
            seed=seed,
            at=at,
            **span._asdict(),
            **solver._asdict(),
            threads=threads,
            client=scheduler,
        )
    except Interrupted as stop:
        if (result := stop.results) is None:
            raise
        is_partial = True
        say(f"Stopped after {result._samples:,} samples. These results are partial.")
    out.show(result, is_partial)
    if is_partial:
        raise Interrupted
