import io
from pathlib import Path
from typing import Annotated

import typer

from compartc.cli.console import report, say
from compartc.diagnostics import CompartcError, Source
from compartc.files import encoding_of, read_bytes, tidy, write_bytes


def fmt(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The .comp files.")],
    only_check: Annotated[
        bool, typer.Option("--check", help="Change nothing; exit with 1 if a file would change.")
    ] = False,
) -> None:
    """Tidy the spacing of specs, in place. Comments and line breaks stay."""
    has_failed = False
    for file in files:
        try:
            content = _formatted(file)
            if content is not None and not only_check:
                write_bytes(file, content)
        except CompartcError as failure:
            report(failure.diagnostics)
            has_failed = True
            continue
        if content is not None:
            say(f"{'Would format' if only_check else 'Formatted'} {file}")
            has_failed |= only_check
    raise typer.Exit(int(has_failed))


def _formatted(file: Path) -> bytes | None:
    """Return the tidied spec in the file's own encoding and line ends, or None if it is tidy."""
    from compartc.language.formatter import format_spec

    data = read_bytes(file)
    encoding = encoding_of(io.BytesIO(data), file)
    written = data.decode(encoding)
    text = tidy(written)
    formatted = format_spec(Source(str(file), text))
    if formatted == text:
        return None
    return formatted.replace("\n", "\r\n" if "\r\n" in written else "\n").encode(encoding)
