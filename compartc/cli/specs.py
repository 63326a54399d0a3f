"""Loads a command's spec, and checks the flags that depend on it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from compartc.cli.console import report
from compartc.diagnostics import error
from compartc.tables import writer

if TYPE_CHECKING:
    from compartc.api.model import Model


def load_model(spec: str) -> Model:
    """Load a spec by its path or its name, and print its warnings."""
    from compartc.api.loading import load

    model = load(spec)
    report(model.warnings)
    return model


def check_strata(strata: bool, model: Model) -> None:
    """Refuse `--strata` for a model that has none."""
    if strata and not model.indices:
        raise error("E505", f"`{model.name}` has no strata", "leave out `--strata`")


def check_outputs(outputs: list[Path | None], model: Model, *inputs: Path | list[Path] | None) -> None:
    """Refuse outputs that cannot be written, or that would replace the spec's files or one of `inputs`."""
    files: list[Path | None] = [*model._inputs]
    for given in inputs:
        files += given if isinstance(given, list) else [given]
    writer.check_outputs(outputs, files)
