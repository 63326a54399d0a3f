import re
from pathlib import Path
from typing import Annotated

import typer

from compartc import resources
from compartc.cli.console import say
from compartc.diagnostics import error
from compartc.files import read_bytes, read_text, write_bytes


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The file to create; `.comp` is added.")],
    origin: Annotated[
        str | None, typer.Option("--from", metavar="SPEC", help="Start from a copy of this spec.")
    ] = None,
) -> None:
    """Start a new spec."""
    from compartc.api.loading import find_spec, load
    from compartc.language.printer import show_name

    path = Path(name if name.endswith(".comp") else f"{name}.comp")
    source = find_spec(origin) if origin else resources.TEMPLATES / "starter.comp"
    data = load(origin)._outline.files if origin else []
    model_name = show_name(re.sub(r"\W+", "_", path.stem))
    text = re.sub(
        r'(?m)^(model[ \t]+)(`[^`\n]+`|[^\s"#]+)', lambda m: m[1] + model_name, read_text(source), count=1
    )
    copies = {path.parent / file: read_bytes(source.parent / file) for file in data}
    copies = {
        file: content for file, content in copies.items() if not file.is_file() or read_bytes(file) != content
    }
    copies[path] = text.encode()
    for file in copies:
        if file.exists():
            raise error(
                "E502", f"`{file}` already exists", "choose another name or folder, or remove it first"
            )
    for file, content in copies.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(file, content)
        say(f"Created {file}")
    say(f"Edit it, then: compartc run {path}")
