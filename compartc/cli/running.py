"""Commands that generate code: run and compile."""

import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli.console import report, say
from compartc.cli.options import (
    AsJson,
    ParamsFile,
    Scenario,
    Sets,
    Spec,
    Strata,
    check_outputs,
    check_strata,
    gather_params,
    load_model,
)
from compartc.report import PICTURE_FORMATS
from compartc.tables import writer


class Backend(enum.StrEnum):
    numpy = "numpy"
    numba = "numba"


class BackendChoice(enum.StrEnum):
    auto = "auto"
    numpy = "numpy"
    numba = "numba"


class Method(enum.StrEnum):
    auto = "auto"
    explicit = "explicit"
    stiff = "stiff"


def run(
    spec: Spec,
    sets: Sets = None,
    params: ParamsFile = None,
    scenario: Scenario = None,
    until: Annotated[str | None, typer.Option(metavar="T", help="End at this time or date.")] = None,
    step: Annotated[str | None, typer.Option(metavar="H", help="The time between two rows.")] = None,
    rtol: Annotated[float | None, typer.Option(help="Relative tolerance. Default: 1e-9.")] = None,
    atol: Annotated[
        float | None, typer.Option(help="Absolute tolerance. Default: suited to the state.")
    ] = None,
    backend: Annotated[
        BackendChoice, typer.Option(help="numpy starts at once; numba runs faster.")
    ] = BackendChoice.auto,
    method: Annotated[Method, typer.Option(help="auto notices stiffness by itself.")] = Method.auto,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write .csv, .tsv or .json.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run as .png, .svg or .pdf.")
    ] = None,
    strata: Strata = False,
    as_json: AsJson = False,
) -> None:
    """Simulate a spec: a summary on a terminal, CSV when piped."""
    for path, formats in ((output, writer.FORMATS), (plot, PICTURE_FORMATS)):
        if path:
            writer.check_format(path, formats)
    model = load_model(spec)
    check_outputs([output, plot], spec, model, params)
    check_strata(strata, model)
    result = model.simulate(
        gather_params(sets, params),
        scenario=scenario,
        until=until,
        step=step,
        method=method.value,
        rtol=rtol,
        atol=atol,
        backend=backend.value,
    )
    report(result.warnings)
    trajectory = result._trajectory
    if output:
        result.save(output)
        say(f"Wrote {output}")
    if plot:
        from compartc.report.plots import save_run

        save_run(trajectory, strata, plot)
        say(f"Wrote {plot}")
    if as_json:
        sys.stdout.write(writer.to_json(trajectory.document()))
    elif sys.stdout.isatty():
        from compartc.report.terminal import show_run

        show_run(trajectory, strata)
    elif not output:
        writer.write_delimited(trajectory.columns(), sys.stdout)


def compile_spec(
    spec: Spec,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The .py file to write.")
    ] = None,
    backend: Annotated[
        Backend, typer.Option(help="What the module imports: SciPy or Numba.")
    ] = Backend.numba,
    sets: Sets = None,
    params: ParamsFile = None,
    scenario: Scenario = None,
) -> None:
    """Write a spec as a standalone Python module. Values that are set become its defaults."""
    model = load_model(spec)
    check_outputs([output], spec, model, params)
    source = model.compile(
        output, backend=backend.value, params=gather_params(sets, params), scenario=scenario
    )
    if output:
        say(f"Wrote {output}")
    else:
        sys.stdout.write(source)
    if model._runner.program.graph.events:
        say("Note: this spec has events. `simulate` applies them; `rhs` and `jacobian` do not.")
