from __future__ import annotations

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.cli.groups import SolverOptions, SpanOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.specs import check_outputs, check_strata, load_model
from compartc.diagnostics import Diagnostic, error

if TYPE_CHECKING:
    from compartc.simulate.trajectory import Trajectory


def run(
    spec: o.Spec,
    *,
    values: ValueOptions,
    schedule: o.Schedule = None,
    draws: o.Draws = None,
    span: SpanOptions,
    solver: SolverOptions,
    method: o.Method = o.Methods.auto,
    dt: o.Dt = None,
    runs: o.Runs = None,
    seed: o.Seed = None,
    quantiles: Annotated[
        str | None,
        typer.Option(
            metavar="Q,Q,...", help="Tabulate these quantiles, such as 0.05,0.5,0.95, not each run."
        ),
    ] = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    out: Output,
    strata: o.Strata = False,
) -> None:
    """Simulate a spec: a summary on a terminal, CSV when piped."""
    from compartc.simulate.options import RunOptions

    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule, draws)
    check_strata(strata, model)
    given = values.given(model, schedule, draws, span.until)
    (runner, set_values), cautions = given.under(), given.warnings()
    options = RunOptions(
        given.scenario, method=method.value, seed=seed, dt=dt, **span._asdict(), **solver._asdict()
    )
    options = options.seeded()
    if (runs or 1) == 1 and quantiles is not None and not draws:
        raise error("E505", "one run has no quantiles", "add `--method ssa --runs 1000`, or `--draws FILE`")
    if not options.jumps and (runs, threads, scheduler, draws) == (None, None, None, None):
        with _ending_at_once():
            trajectory = runner.run(set_values, options)
        _show_run(trajectory, cautions, strata, out)
        return
    from compartc.cli.many_runs import show_runs
    from compartc.simulate.dispatch import Workers
    from compartc.simulate.ensemble import Ensemble
    from compartc.simulate.results import stochastic_run
    from compartc.simulate.values import members_in

    if runs is None and not options.jumps and not draws:
        raise error(
            "E505", "one deterministic run cannot be shared out", "leave out `--threads` and `--scheduler`"
        )
    where = Workers(threads, scheduler)
    runs = 1 if runs is None and not draws else runs
    if draws and not members_in(runner.outline, set_values):
        hint = "leave out `--draws`, or what sets their columns"
        raise error(
            "E505", "all values of the draws are given anew, so the runs would not differ by them", hint
        )
    ensemble = Ensemble(runner, set_values, options, runs, scheduler is None, bool(draws))
    if options.jumps and seed is None and not out.shows_summary:
        say(f"Seed {options.seed}")
    if ensemble.size == 1:
        _show_run(stochastic_run(ensemble, where), cautions, strata, out, options.step_note(runner.outline))
    else:
        show_runs(ensemble, where, quantiles, cautions, strata, out)


def _show_run(
    trajectory: Trajectory, cautions: list[Diagnostic], strata: bool, out: Output, step_note: str = ""
) -> None:
    """Print one run's warnings with these further ones, and write, draw and summarise it."""
    trajectory.warnings += cautions
    report(trajectory.warnings)
    out.write(trajectory.columns(), trajectory.heading())
    if out.plot:
        from compartc.report.plots.runs import plot_panels

        out.draw(functools.partial(plot_panels, trajectory, strata))
    if out.shows_summary:
        from compartc.report.terminal.tables import show_run

        show_run(trajectory, strata, step_note)


@contextlib.contextmanager
def _ending_at_once() -> Iterator[None]:
    """Let Ctrl-C end the process at once, where Python would see it only after the solver returns.

    Nothing has been written yet, so nothing is lost.
    """
    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if is_ours:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
