from __future__ import annotations

import enum
import functools
from typing import TYPE_CHECKING, Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.cli.groups import SolverOptions, SpanOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.parsing import gather_varied, names_in
from compartc.cli.specs import check_outputs, load_model
from compartc.spelling import counted

if TYPE_CHECKING:
    from compartc.simulate.dispatch import Workers
    from compartc.tables.writer import Columns
    from compartc.uncertainty.sweep import SweepPlan


_MOST_ROWS_SHOWN = 40


class Design(enum.StrEnum):
    lhs = "lhs"
    sobol = "sobol"


def sweep(
    spec: o.Spec,
    measures: o.Measures,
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
    sets: o.Sets = None,
    params: o.ParamsFiles = None,
    defaults: o.DefaultsFiles = None,
    schedule: o.Schedule = None,
    draws: o.Draws = None,
    at: o.At = None,
    *,
    span: SpanOptions,
    method: o.Method = o.Methods.auto,
    dt: o.Dt = None,
    runs: o.Runs = None,
    seed: o.Seed = None,
    solver: SolverOptions,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    out: Output,
) -> None:
    """Tabulate measures over a grid, samples or scenarios. With nothing to vary, over all scenarios."""
    from compartc.simulate.dispatch import Workers
    from compartc.simulate.options import RunOptions
    from compartc.uncertainty.sweep import joined, plan_sweep

    model = load_model(spec)
    check_outputs(out.files, model, params, defaults, schedule, draws)
    options = RunOptions(method=method.value, seed=seed, dt=dt, **span._asdict(), **solver._asdict())
    given = ValueOptions(sets, params, defaults).given(model, schedule, draws, span.until)
    question = given.question(measures, options, at)
    names = []
    for text in scenarios or ():
        names += [text] if text in model.scenarios else names_in(text)
    plan = plan_sweep(
        question, gather_varied(vary, sets), names or None, samples, design and design.value, runs
    )
    if options.jumps and seed is None and not out.shows_summary:
        say(f"Seed {plan.seed}")
    if draws:
        _compare(plan, Workers(threads, scheduler), out)
        return
    pieces: list[Columns] = []

    def consume(columns: Columns) -> None:
        out.add(columns)
        # A plot needs all rows, and a summary only the first ones.
        if out.plot or (out.shows_summary and sum(len(x[measures[0]]) for x in pieces) < _MOST_ROWS_SHOWN):
            pieces.append(columns)

    with out:
        work = functools.partial(plan.run, Workers(threads, scheduler), consume)
        out.attempt(work, lambda: plan.outcomes.size, plan.size)
        out.finish(plan.heading())
    if out.plot:
        from compartc.report.plots.sweeps import plot_sweep

        out.draw(functools.partial(plot_sweep, plan, joined(pieces)), plan.is_partial)
    if out.shows_summary:
        from compartc.report.terminal.tables import show_table

        note = counted(plan.outcomes.size, "row") + ("" if plan.seed is None else f", seed {plan.seed}")
        note += options.step_note(plan.outline)
        show_table(plan.outline, note, joined(pieces), plan.outcomes.size, _MOST_ROWS_SHOWN)
    report(plan.warnings())
    out.end()


def _compare(plan: SweepPlan, where: Workers, out: Output) -> None:
    """Run a sweep over draws, and write each measure's interval and what each scenario averts."""
    from compartc.uncertainty.comparison import DrawsSummary
    from compartc.uncertainty.sweep import joined

    pieces: list[Columns] = []
    out.attempt(functools.partial(plan.run, where, pieces.append), lambda: plan.outcomes.size, plan.size)
    found = DrawsSummary(plan, joined(pieces))
    out.write(found.columns(), found.heading())
    if out.plot:
        from compartc.report.plots.comparison import plot_comparison

        out.draw(functools.partial(plot_comparison, found), plan.is_partial)
    if out.shows_summary:
        from compartc.report.terminal.inference import show_comparison

        show_comparison(found)
    report(plan.warnings() + found.warnings())
    out.end()
