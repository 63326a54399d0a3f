import sys

import typer

from compartc.cli import options as o
from compartc.cli.console import report, with_usage_warnings
from compartc.cli.groups import ValueOptions
from compartc.cli.parsing import gather_params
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
    from compartc.report.terminal.verdicts import show_verdicts

    params, documents, warnings, has_passed = gather_params(values.sets, values.params), [], [], True
    for spec in specs:
        try:
            model = load_model(spec)
            verdicts, cautions = model._verified(model._given(params, values.defaults, values.scenario))
        except CompartcError as failure:
            report(failure.diagnostics)
            has_passed = False
            continue
        has_passed &= all(verdict.passed for verdict in verdicts)
        documents += [
            {"spec": spec, **vars(v), "warnings": as_dicts(v.warnings), "passed": v.passed} for v in verdicts
        ]
        if not as_json:
            show_verdicts(spec, verdicts)
        report(cautions)
        warnings += cautions
    if as_json:
        document = writer.with_warnings({"passed": has_passed, "claims": documents}, warnings)
        sys.stdout.write(writer.to_json(with_usage_warnings(document)))
    raise typer.Exit(0 if has_passed else 1)
