from __future__ import annotations

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, check_strata, load_model
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import SolverFlags, SpanFlags, ValueFlags
from compartc.cli.output import Output
from compartc.diagnostics import error

if TYPE_CHECKING:
    from compartc.api.ensembles import EnsembleStream
    from compartc.api.run import Run


def run(
    spec: flags.Spec,
    *,
    values: ValueFlags,
    schedule: flags.Schedule = None,
    draws: flags.Draws = None,
    span: SpanFlags,
    solver: SolverFlags,
    method: flags.Method = flags.Methods.auto,
    dt: flags.Dt = None,
    runs: flags.Runs = None,
    seed: flags.Seed = None,
    quantiles: Annotated[
        str | None,
        typer.Option(
            metavar="Q,Q,...", help="Tabulate these quantiles, such as 0.05,0.5,0.95, not each run."
        ),
    ] = None,
    threads: flags.Threads = None,
    scheduler: flags.Scheduler = None,
    out: Output,
    strata: flags.Strata = False,
) -> None:
    """Simulate a spec: a summary on a terminal, CSV when piped."""
    model = load_model(spec)
    check_outputs(out.files, model, *values.files, schedule, draws)
    check_strata(strata, model)
    if (runs or 1) == 1 and quantiles is not None and not draws:
        many = "--runs 1000" if model._is_stochastic(method.value) else "--method ssa --runs 1000"
        raise error("E505", "one run has no quantiles", f"add `{many}`, or `--draws FILE`")
    arguments = values.arguments() | span._asdict() | solver._asdict()
    arguments |= {"schedule": schedule, "method": method.value, "dt": dt, "seed": seed}

    is_stochastic = model._is_stochastic(method.value)
    if not is_stochastic and runs is None and not draws:
        if threads is not None or scheduler is not None:
            hint = "leave out `--threads` and `--scheduler`"
            raise error("E505", "one deterministic run cannot be shared out", hint)
        with _ending_at_once():
            result = model.simulate(**arguments)
        _show_run(result, strata, out)
        return

    if runs is None and not draws:
        runs = 1
    pending = model._prepare_ensemble(
        **arguments, draws=draws, runs=runs, threads=threads, client=scheduler, for_members=False
    )
    if is_stochastic and seed is None and not out.shows_summary:
        say(f"Seed {pending.seed}")
    if pending.size == 1:
        _show_run(pending.run_once(), strata, out)
    else:
        levels = None if quantiles is None else quantiles.split(",")
        with_bands = bool(out.plot) or out.shows_summary or out.has_heading
        _stream_runs(pending.stream(levels, with_bands, strata), out)


def _show_run(result: Run, strata: bool, out: Output) -> None:
    """Print one run's warnings, and write, draw and summarise it."""
    print_diagnostics(result.warnings)
    out.write(result)
    out.draw(functools.partial(result._draw, strata=strata))
    if out.shows_summary:
        result._print_summary(strata)


def _stream_runs(stream: EnsembleStream, out: Output) -> None:
    """Make the runs, and write either each one as it arrives or the quantiles over all of them."""
    writes_each_run = not stream.levels and (out.file or not out.shows_summary)
    with out:
        out.attempt(stream, out.add if writes_each_run else None)
        if stream.levels:
            out.add(stream._columns)
        out.finish(stream._json_fields)
    out.draw(stream._draw, is_partial=stream.done < stream.size)
    out.summarise(stream)
    if stream.has_counts and not out.shows_summary:
        say(stream.extinction)
    print_diagnostics(stream.warnings)
    out.end()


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
