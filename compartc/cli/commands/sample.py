"""The command `sample`, and the checks and the output that `forecast` shares with it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import typer

from compartc.cli import flags
from compartc.cli.arguments import check_outputs, load_model
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import FilterFlags, FitFlags, ReadingFlags, SolverFlags, ValueFlags
from compartc.cli.output import Output, note_approximation, result_so_far
from compartc.diagnostics import Interrupted, error
from compartc.tables import writer

if TYPE_CHECKING:
    from compartc.api.model import Model
    from compartc.api.posteriors import Forecast, Posterior

R = TypeVar("R", "Posterior", "Forecast")


def sample(
    spec: flags.Spec,
    data: flags.DataFiles,
    *,
    fitting: FitFlags,
    samples: flags.Samples = 4000,
    filtering: FilterFlags,
    values: ValueFlags,
    solver: SolverFlags,
    reading: ReadingFlags,
    revisions: flags.Revisions = None,
    out: Output,
    curve: flags.CurveFile = None,
) -> None:
    """Draw from the posterior, for use as --draws. Without --estimate, of all that have a prior."""
    model = load_model(spec, data)
    check_files(model, out, curve, data, fitting, values)
    arguments = fitting.arguments() | filtering._asdict() | values.arguments() | solver._asdict()
    result = sample_and_show(
        lambda: model.sample(data, samples=samples, reading=reading.argument(revisions), **arguments),
        out,
        curve,
    )
    finish_sampling(result)


def check_files(
    model: Model,
    out: Output,
    curve: Path | None,
    data: list[Path],
    fitting: FitFlags,
    values: ValueFlags,
    paths: Path | None = None,
    hub: Path | None = None,
) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would replace an input."""
    from compartc.api.arguments import find_tables

    if paths:
        writer.check_format(paths)
    if curve:
        writer.check_format(curve)
        if not fitting.varying:
            hint = "add `--varying beta`, or leave it out"
            raise error("E505", "`--curve` is given, but nothing varies", hint)
    check_outputs([*out.files, curve, paths], model, hub, *values.files, fitting.schedule, find_tables(data))


def sample_and_show(call: Callable[[], R], out: Output, curve: Path | None) -> R:
    """Make the call of the API, and draw, write and summarise its result. Ctrl-C leaves a partial one."""
    result = result_so_far(call)
    out.draw(result._draw, result._json_fields["partial"])
    if curve:
        say(f"Wrote {result._save_curve(curve)}")
    out.write(result)
    out.summarise(result)
    note_approximation(result._json_fields, out)
    return result


def finish_sampling(result: Posterior | Forecast) -> None:
    """Print the warnings, and end with a failure if the chains were stopped or have not converged."""
    print_diagnostics(result.warnings)
    if result._json_fields["partial"]:
        raise Interrupted
    if not result.converged:
        raise typer.Exit(1)
