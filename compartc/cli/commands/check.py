import sys

import typer

from compartc.cli import flags
from compartc.cli.console import print_diagnostics, say
from compartc.diagnostics import Diagnostic
from compartc.spelling import counted, listed
from compartc.tables.writer import to_json


def check(
    specs: flags.Specs,
    as_json: flags.AsJson = False,
) -> None:
    """Report all the errors and warnings of specs."""
    from compartc.api.authoring import check_spec

    found: list[Diagnostic] = []
    for spec in specs:
        diagnostics, columns = check_spec(spec)
        found += diagnostics
        if not as_json:
            print_diagnostics(diagnostics)
            if columns:
                say(f"{spec}: not declared, so `observe` will look in the data for {listed(columns)}")
            errors = sum(x.severity == "error" for x in diagnostics)
            say(f"{spec}: {counted(errors, 'error')}, {counted(len(diagnostics) - errors, 'warning')}")
    kinds = {f"{kind}s": [x.to_dict() for x in found if x.severity == kind] for kind in ("error", "warning")}
    if as_json:
        sys.stdout.write(to_json(kinds))
    elif found:
        say(f"For more on a code: compartc explain {found[0].code}")
    raise typer.Exit(1 if kinds["errors"] else 0)
