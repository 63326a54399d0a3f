"""The checks and the output that the commands `sample` and `forecast` share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import typer

from compartc.cli.console import report, say
from compartc.cli.groups import FitOptions, ValueOptions
from compartc.cli.output import Output
from compartc.cli.specs import check_outputs
from compartc.diagnostics import Interrupted, error
from compartc.tables import writer

if TYPE_CHECKING:
    from compartc.api.model import Model
    from compartc.api.posteriors import Forecast, Posterior

R = TypeVar("R", "Posterior", "Forecast")


def check_files(
    model: Model, out: Output, curve: Path | None, data: Path, fitting: FitOptions, values: ValueOptions
) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would replace an input."""
    from compartc.api.arguments import find_data

    if curve:
        writer.check_format(curve)
        if not fitting.varying:
            raise error(
                "E505", "`--curve` is given, but nothing varies", "add `--varying beta`, or leave it out"
            )
    check_outputs([*out.files, curve], model, *values.files, fitting.schedule, find_data(data))


def deliver(work: Callable[[], R], out: Output, curve: Path | None, show: Callable[[R], None]) -> None:
    """Call `work`, and write, draw and show its result.

    After Ctrl-C the partial result is delivered. Chains that have not converged end the command with the code
    1.
    """
    stop = None
    try:
        result = work()
    except Interrupted as cause:
        result = cause.results
        if result is None:
            raise
        stop = cause
        say("Stopped. These results are partial.")
    out.draw(result._draw, bool(stop))
    if curve:
        heading = {"model": result._heading["model"], "partial": bool(stop)}
        say(f"Wrote {writer.save(curve, result._heading['varying'], heading)}")
    out.write(result._columns, result._heading)
    show(result)
    report(result.warnings)
    if stop:
        raise stop
    if not result.converged:
        raise typer.Exit(1)
