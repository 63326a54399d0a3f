import sys
from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report
from compartc.diagnostics import CompartcError
from compartc.tables import writer


def verify(
    specs: Annotated[list[str], typer.Argument(metavar="SPEC...", help="Files, or names of shipped specs.")],
    *,
    values: o.Values,
    as_json: o.AsJson = False,
) -> None:
    """Test that every claim holds and every erratum is refuted."""
    from compartc.report.terminal.verdicts import show_verdicts

    params, documents, warnings, has_passed = o.gather_params(values.sets, values.params), [], [], True
    for spec in specs:
        try:
            model = o.load_model(spec)
            verdicts, cautions = model._verified(model._given(params, values.defaults, values.scenario))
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
