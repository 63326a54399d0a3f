import sys

import typer

from compartc.cli import flags
from compartc.cli.arguments import load_model
from compartc.cli.console import print_diagnostics, with_usage_warnings
from compartc.cli.groups import ValueFlags
from compartc.diagnostics import CompartcError, as_dicts
from compartc.tables import writer


def verify(
    specs: flags.Specs,
    *,
    values: ValueFlags,
    as_json: flags.AsJson = False,
) -> None:
    """Test that every claim holds and every erratum is refuted."""
    from compartc.api.warning_handling import collect_warnings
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
            print_diagnostics(failure.diagnostics)
            has_passed = False
            continue
        for verdict in verdicts:
            has_passed &= verdict.passed
            record = {"spec": spec, **vars(verdict)}
            claims.append(record | {"warnings": as_dicts(verdict.warnings), "passed": verdict.passed})
        if not as_json:
            show_verdicts(spec, verdicts)
        print_diagnostics(warnings)
        all_warnings += warnings
    if as_json:
        document = writer.with_warnings({"passed": has_passed, "claims": claims}, all_warnings)
        sys.stdout.write(writer.to_json(with_usage_warnings(document)))
    raise typer.Exit(0 if has_passed else 1)
