import sys

import typer

from compartc.cli import options as o
from compartc.cli.console import report, with_usage_warnings
from compartc.cli.groups import ValueOptions
from compartc.cli.specs import load_model
from compartc.diagnostics import CompartcError, as_dicts
from compartc.tables import writer


def verify(
    specs: o.Specs,
    *,
    values: ValueOptions,
    as_json: o.AsJson = False,
) -> None:
    """Test that every claim holds and every erratum is refuted."""
    from compartc.api.arguments import collect_warnings
    from compartc.report.terminal.verdicts import show_verdicts

    arguments = values.arguments()
    claims = []
    all_warnings = []
    has_passed = True
    for spec in specs:
        try:
            model = load_model(spec)
            with collect_warnings() as warnings:
                verdicts = model.verify(**arguments)
        except CompartcError as failure:
            report(failure.diagnostics)
            has_passed = False
            continue
        for verdict in verdicts:
            has_passed &= verdict.passed
            record = {"spec": spec, **vars(verdict)}
            claims.append(record | {"warnings": as_dicts(verdict.warnings), "passed": verdict.passed})
        if not as_json:
            show_verdicts(spec, verdicts)
        report(warnings)
        all_warnings += warnings
    if as_json:
        document = writer.with_warnings({"passed": has_passed, "claims": claims}, all_warnings)
        sys.stdout.write(writer.to_json(with_usage_warnings(document)))
    raise typer.Exit(0 if has_passed else 1)
