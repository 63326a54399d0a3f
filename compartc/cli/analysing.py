"""Commands that derive and test: analyze and verify."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli.console import report, say
from compartc.cli.options import (
    AsJson,
    At,
    DefaultsFile,
    Infected,
    ParamsFile,
    Scenario,
    Sets,
    Spec,
    Strata,
    check_outputs,
    check_strata,
    gather_params,
    load_model,
    names_in,
)
from compartc.diagnostics import CompartcError
from compartc.files import write_bytes
from compartc.report import PICTURE_FORMATS
from compartc.tables import writer


def analyze(
    spec: Spec,
    sets: Sets = None,
    params: ParamsFile = None,
    defaults: DefaultsFile = None,
    scenario: Scenario = None,
    at: At = None,
    parameter: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one that the bifurcation varies.")
    ] = None,
    infected: Infected = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write .json.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the bifurcation diagram.")] = None,
    strata: Strata = False,
    as_json: AsJson = False,
) -> None:
    """Derive the equilibria, R0, stability, the bifurcation and the elasticities."""
    for path, formats in ((output, (".json",)), (plot, PICTURE_FORMATS)):
        if path:
            writer.check_format(path, formats)
    model = load_model(spec)
    check_outputs([output, plot], model, params, defaults)
    check_strata(strata, model)
    analysis = model.analyze(
        gather_params(sets, params),
        defaults=defaults,
        scenario=scenario,
        at=at,
        parameter=parameter,
        infected=names_in(infected),
    )
    document = writer.to_json(analysis.to_dict())
    if plot:
        from compartc.analysis.results import in_full
        from compartc.report.plots.bifurcation import save_diagram

        save_diagram(in_full(analysis._examined, "the bifurcation diagram"), plot)
        say(f"Wrote {plot}")
    if output:
        write_bytes(output, document.encode())
        say(f"Wrote {output}")
    if as_json:
        sys.stdout.write(document)
    elif sys.stdout.isatty() or not output:
        from compartc.report.terminal.analysis import show_analysis

        show_analysis(analysis._examined, analysis.dfe, analysis.endemic, scenario, strata)
    sys.stdout.flush()
    report(analysis.warnings)


def verify(
    specs: Annotated[list[str], typer.Argument(metavar="SPEC...", help="Files, or names of shipped specs.")],
    sets: Sets = None,
    params: ParamsFile = None,
    defaults: DefaultsFile = None,
    scenario: Scenario = None,
    as_json: AsJson = False,
) -> None:
    """Test that every claim holds and every erratum is refuted."""
    from compartc.report.terminal.verdicts import show_verdicts

    values, documents, warnings, has_passed = gather_params(sets, params), [], [], True
    for spec in specs:
        try:
            model = load_model(spec)
            verdicts, cautions = model._verified(model._given(values, defaults, scenario))
        except CompartcError as failure:
            report(failure.diagnostics)
            has_passed = False
            continue
        has_passed &= all(verdict.passed for verdict in verdicts)
        documents += [
            {"spec": spec, **vars(v), "warnings": [x.to_dict() for x in v.warnings], "passed": v.passed}
            for v in verdicts
        ]
        if not as_json:
            show_verdicts(spec, verdicts)
        report(cautions)
        warnings += cautions
    if as_json:
        sys.stdout.write(
            writer.to_json(writer.with_warnings({"passed": has_passed, "claims": documents}, warnings))
        )
    raise typer.Exit(0 if has_passed else 1)
