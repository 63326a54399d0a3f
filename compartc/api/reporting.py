"""The work that a report needs beside the model: a posterior, or an optimal control."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from compartc.api.arguments import files_among, find_data, output_path
from compartc.api.given import Given, Tables
from compartc.api.model_inference import DataArguments, InferenceMethods
from compartc.api.optima import ControlArguments
from compartc.diagnostics import CompartcError, Diagnostic, Interrupted, error
from compartc.diagnostics.options import option
from compartc.simulate.arguments import to_number
from compartc.simulate.options import RunOptions


def reported(
    model: InferenceMethods,
    path: Path,
    given: Given,
    at: Any,
    measures: list[str],
    evidence: DataArguments,
    estimands: dict[str, Any],
    goal: ControlArguments,
) -> list[Diagnostic]:
    """Write the report, and return its warnings. `estimands` has `estimate`, `varying` and `every`."""
    from compartc.report.paper.document import FORMATS, ReportInputs, write_report

    output_path(path, FORMATS, given.inputs + files_among(find_data(evidence.data)))
    time = None if at is None else to_number(at, option("at"), model._outline)
    posterior = None
    control = None
    period = None
    if any(goal):
        if given.draws or evidence.data is not None:
            hint = f"write a report for each; a fit's result works as {option('defaults')}"
            raise error("E505", "a control is for one set of values, and data or draws give many", hint)
        control = goal.solved(given, RunOptions(given.scenario), estimands.pop("every"))
        if not control.is_feasible:
            raise CompartcError(*control.refusal())
    if evidence.data is None:
        if evidence.period is not None:  # with no counts to cover, it is that of the seasons
            period = to_number(evidence.period, option("period"), model._outline)
        named = estimands | {x: getattr(evidence, x) or None for x in ("columns", "seed")}
        named |= evidence.reading or {}
        for name, value in (named | {"since": evidence.since, "until": evidence.until}).items():
            if value is not None:
                raise error(
                    "E505",
                    f"{option(name)} is given without data",
                    f"add {option('data', 'FILE')}, or leave it out",
                )
    elif given.draws:
        raise error(
            "E505",
            f"{option('draws')} is given together with {option('data')}",
            "the data give their own draws: leave one out",
        )
    else:
        from compartc.inference.bayes.chains import ConvergenceTarget
        from compartc.inference.bayes.posterior import McmcPosterior

        posterior = McmcPosterior(
            model._problem(given, evidence, **estimands, run_options={}), ConvergenceTarget()
        )
        if posterior.is_partial:
            raise Interrupted
        given = model._given(None, None, given.scenario, tables=Tables(given.schedule, posterior.draws()))
    if measures and not given.draws:
        raise error(
            "E505",
            f"{option('measures')} is for draws",
            f"add {option('draws', 'FILE')} or {option('data', 'FILE')}, or leave them out",
        )
    sources = ReportInputs(
        given.settings, given.scenario, given.notes(), given.draws, measures, posterior, control
    )
    return write_report(model._runner, sources, time, period, path)
