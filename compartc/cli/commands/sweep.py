from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model, parse_params, parse_vary, split_names
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import SolverFlags, SpanFlags
from compartc.cli.output import Output

if TYPE_CHECKING:
    from compartc.api.sweeps import Comparison, PendingSweep, Sweep
    from compartc.tables.writer import Columns


class Design(enum.StrEnum):
    """A Latin hypercube, or a Sobol sequence."""

    lhs = "lhs"
    sobol = "sobol"


def sweep(
    spec: flags.Spec,
    measures: flags.Measures,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=VALUES]",
            help="A list x,y,z; a grid LOW:HIGH:N; a range LOW:HIGH; or the declared range. May be repeated.",
        ),
    ] = None,
    scenarios: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario", metavar="NAME", help="Set side by side: names, `default` or `all`. May be repeated."
        ),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Draw so many points from the ranges.")
    ] = None,
    design: Annotated[Design | None, typer.Option(help="How they are drawn. Default: lhs.")] = None,
    sets: flags.Sets = None,
    params: flags.ParamsFiles = None,
    defaults: flags.DefaultsFiles = None,
    schedule: flags.Schedule = None,
    draws: flags.Draws = None,
    at: flags.At = None,
    *,
    span: SpanFlags,
    method: flags.Method = flags.Methods.auto,
    dt: flags.Dt = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    solver: SolverFlags,
    threads: flags.Threads = None,
    scheduler: flags.Scheduler = None,
    out: Output,
) -> None:
    """Tabulate measures over a grid, samples or scenarios. With nothing to vary, over all scenarios."""
    model = load_model(spec)
    check_outputs(out.files, model, params, defaults, schedule, draws)
    names = []
    for text in scenarios or ():
        names += [text] if text in model.scenarios else split_names(text)
    pending = model._prepare_sweep(
        measures,
        parse_vary(vary, sets),
        parse_params(sets, params),
        defaults=defaults,
        schedule=schedule,
        draws=draws,
        scenarios=names or None,
        samples=samples,
        design=design.value if design else None,
        at=at,
        runs=runs,
        seed=seed,
        threads=threads,
        client=scheduler,
        method=method.value,
        dt=dt,
        **span._asdict(),
        **solver._asdict(),
    )
    if model._is_stochastic(method.value) and seed is None and not out.shows_summary:
        say(f"Seed {pending.seed}")
    if draws:  # the intervals need all rows
        batches: list[Columns] = []
        out.attempt(pending, batches.append)
        result = pending.result(batches)
        out.write(result)
    else:
        result = _stream_rows(pending, out)
    out.draw(result._draw, is_partial=pending.done < pending.size)
    out.summarise(result)
    print_diagnostics(result.warnings)
    out.end()


def _stream_rows(pending: PendingSweep, out: Output) -> Sweep | Comparison:
    """Write the rows as they arrive. The result keeps all for a plot, and the first ones for a summary."""
    from compartc.api.results import MOST_ROWS_SHOWN

    kept: list[Columns] = []
    rows_kept = 0

    def add_rows(columns: Columns) -> None:
        nonlocal rows_kept
        out.add(columns)
        if out.plot or (out.shows_summary and rows_kept < MOST_ROWS_SHOWN):
            kept.append(columns)
            rows_kept = pending.done

    with out:
        out.attempt(pending, add_rows)
        result = pending.result(kept)
        out.finish(result._json_fields)
    return result
