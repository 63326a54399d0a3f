"""The work that a report needs beside the model: a posterior, or an optimal control."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.arguments import files_among, find_tables, output_path
from compartc.api.call_values import CallValues, TableArguments
from compartc.api.model_inference import FitArguments, InferenceMethods
from compartc.api.optima import ControlArguments
from compartc.diagnostics import CompartcError, Diagnostic, Interrupted, error
from compartc.diagnostics.options import option
from compartc.simulate.arguments import to_number
from compartc.simulate.options import RunOptions

if TYPE_CHECKING:
    from compartc.inference.bayes.deterministic import McmcPosterior
    from compartc.optimize.control.solution import ControlSolution


def make_report(
    model: InferenceMethods,
    path: Path,
    given: CallValues,
    at: Any,
    measures: list[str],
    fit: FitArguments,
    control: ControlArguments | None,
) -> list[Diagnostic]:
    """Write the report, with a posterior if `fit` has data, and return its warnings."""
    from compartc.report.paper.document import FORMATS, ReportInputs, write_report

    output_path(path, FORMATS, given.inputs + files_among(find_tables(fit.data)))
    time = None if at is None else to_number(at, option("at"), model._outline)
    solution = None if control is None else _solve_control(given.at_mean(), fit, control)
    posterior = None
    period = None
    if fit.data is None:
        if fit.period is not None:  # with no counts to cover, it is that of the seasons
            period = to_number(fit.period, option("period"), model._outline)
        _refuse_without_data(fit)
    else:
        posterior = _sample_posterior(model, given, fit)
        given = model._values(
            None, None, given.scenario, tables=TableArguments(given.schedule, posterior.draws())
        )
    if measures and not given.draws:
        hint = f"add {option('draws', 'FILE')} or {option('data', 'FILE')}, or leave it out"
        raise error("E505", f"{option('measures')} is for draws", hint)
    inputs = ReportInputs(given.stack, given.scenario, measures, posterior, solution)
    return write_report(inputs, time, period, path)


def _solve_control(given: CallValues, fit: FitArguments, control: ControlArguments) -> ControlSolution:
    """Return the optimal control, or raise an error if there is no feasible one."""
    if given.draws or fit.data is not None:
        hint = f"write a report for each; a fit's result works as {option('defaults')}"
        raise error("E505", "a control is for one set of values, and data or draws give many", hint)
    solution = control.solve(given, RunOptions(given.scenario))
    if not solution.is_feasible:
        raise CompartcError(*solution.refusal())
    return solution


def _sample_posterior(model: InferenceMethods, given: CallValues, fit: FitArguments) -> McmcPosterior:
    """Return the posterior, with the defaults of `Model.sample`. A report takes no partial one."""
    from compartc.inference.bayes.chains import ConvergenceTarget
    from compartc.inference.bayes.deterministic import McmcPosterior

    if given.draws:
        message = f"{option('draws')} is given together with {option('data')}"
        raise error("E505", message, "the data give their own draws: leave one out")
    if noises := model._outline.noises:
        message = (
            f"a report fits the deterministic model, and so cannot take the noise `{next(iter(noises))}`"
        )
        raise error("E505", message, f"run `fit`, and give its result as {option('defaults')}")
    posterior = McmcPosterior(model._inference_problem(given, fit, {}), ConvergenceTarget())
    if posterior.is_partial:
        raise Interrupted
    return posterior


def _refuse_without_data(fit: FitArguments) -> None:
    """Raise an error if any argument is given that has an effect only with data."""
    arguments = {
        "estimate": fit.estimate,
        "varying": fit.varying,
        "every": fit.every,
        "columns": fit.columns or None,
        "seed": fit.seed or None,
        **(fit.reading or {}),
        "since": fit.since,
        "until": fit.until,
    }
    for name, value in arguments.items():
        if value is not None:
            hint = f"add {option('data', 'FILE')}, or leave it out"
            raise error("E505", f"{option(name)} is given without data", hint)
