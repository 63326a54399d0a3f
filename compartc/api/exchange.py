"""Converts SBML to a spec, and a model to SBML."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from pathlib import Path

from compartc.codegen.program import Program
from compartc.diagnostics import CompartcError, Diagnostic, Source, error, required
from compartc.diagnostics.options import option
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values

SBML_FORMATS = (".xml", ".sbml")


def convert_from_sbml(
    path: Path, infected: Sequence[str], until: float, step: float | None
) -> tuple[str, Program, list[Diagnostic]]:
    """Return the text of a spec for an SBML file, its checked program, and the warnings."""
    required("libsbml", "sbml")
    from compartc.sbml.importer import import_model

    for name, value in {"until": until, "step": 1 if step is None else step}.items():
        if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise error("E505", f"{option(name)} is {value!r:.60}", "give a positive number")
    text, warnings = import_model(path, infected, until, step or float(f"{until / 100:.12g}"))
    try:
        return text, Program(Source(f"{path.stem}.comp", text), path.parent), warnings
    except CompartcError as failure:
        errors = [
            dataclasses.replace(fault, code="E702", message=f"`{path}` cannot be imported: {fault.message}")
            for fault in failure.diagnostics
            if fault.severity == "error"
        ]
        raise CompartcError(*errors) from None


def convert_to_sbml(runner: Runner, values: Values, level: int) -> tuple[str, list[Diagnostic]]:
    """Return the SBML text of the model with these values, and the warnings."""
    required("libsbml", "sbml")
    from compartc.model.overrides import with_values
    from compartc.sbml.exporter import export_model

    return export_model(with_values(runner.program.graph, values), level)
