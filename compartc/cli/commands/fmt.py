from pathlib import Path
from typing import Annotated

import typer

from compartc.cli.console import print_diagnostics, say
from compartc.diagnostics import CompartcError
from compartc.files import write_bytes


def fmt(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The .comp files.")],
    only_check: Annotated[
        bool, typer.Option("--check", help="Change nothing; exit with 1 if a file would change.")
    ] = False,
) -> None:
    """Tidy the spacing of specs, in place. Comments and line breaks stay."""
    from compartc.api.authoring import format_file

    has_failed = False
    for file in files:
        try:
            content = format_file(file)
            if content is not None and not only_check:
                write_bytes(file, content)
        except CompartcError as failure:
            print_diagnostics(failure.diagnostics)
            has_failed = True
            continue
        if content is not None:
            say(f"{'Would format' if only_check else 'Formatted'} {file}")
            has_failed |= only_check
    raise typer.Exit(int(has_failed))
