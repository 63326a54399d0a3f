"""SBML in and out."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

from compartc.codegen.program import Program
from compartc.diagnostics import CompartcError, Diagnostic, Source, error, required
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values

SBML_FORMATS = (".xml", ".sbml")


def imported(
    path: Path, infected: Sequence[str], until: float, step: float | None
) -> tuple[str, Program, list[Diagnostic]]:
    """The text of the spec, which has been checked."""
    required("libsbml", "sbml")
    from compartc.sbml.importer import import_model

    if not (0 < until < math.inf and (step is None or 0 < step < math.inf)):
        raise error("E505", f"`until` is {until} and `step` is {step}", "give positive numbers")
    text, warnings = import_model(path, infected, until, step or float(f"{until / 100:.12g}"))
    try:
        return text, Program(Source(f"{path.stem}.comp", text), path.parent), warnings
    except CompartcError as failure:
        faults = (x for x in failure.diagnostics if x.severity == "error")
        raise CompartcError(
            *(
                dataclasses.replace(x, code="E702", message=f"`{path}` cannot be imported: {x.message}")
                for x in faults
            )
        ) from None


def exported(runner: Runner, values: Values, level: int) -> tuple[str, list[Diagnostic]]:
    required("libsbml", "sbml")
    from compartc.model.overrides import with_values
    from compartc.sbml.exporter import export_model

    return export_model(with_values(runner.program.graph, values), level)
