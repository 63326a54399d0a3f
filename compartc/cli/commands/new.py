from pathlib import Path
from typing import Annotated

import typer

from compartc.cli.console import say
from compartc.diagnostics import error
from compartc.files import write_bytes


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The file to create; `.comp` is added.")],
    origin: Annotated[
        str | None, typer.Option("--from", metavar="SPEC", help="Start from a copy of this spec.")
    ] = None,
) -> None:
    """Start a new spec."""
    from compartc.api.authoring import files_of_new_spec

    path = Path(name if name.endswith(".comp") else f"{name}.comp")
    files = files_of_new_spec(path, origin)
    for file in files:
        if file.exists():
            raise error(
                "E502", f"`{file}` already exists", "choose another name or folder, or remove it first"
            )
    for file, content in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(file, content)
        say(f"Created {file}")
    say(f"Edit it, then: compartc run {path}")
