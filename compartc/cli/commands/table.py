from typing import Annotated

import typer

from compartc.cli import flags
from compartc.cli.arguments import parse_columns
from compartc.cli.console import print_diagnostics, say
from compartc.cli.groups import ReadingFlags
from compartc.cli.output import DataOutput
from compartc.tables import writer


def table(
    data: flags.DataFile,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="[NAME=]HEADER",
            help="Show only this one; t=HEADER names the times. May be repeated.",
        ),
    ] = None,
    since: flags.Since = None,
    until: flags.DataUntil = None,
    *,
    reading: ReadingFlags,
    out: DataOutput,
) -> None:
    """Show how a table over time is understood, and print it as clean CSV."""
    from compartc.api import data as api
    from compartc.api.arguments import find_data

    writer.check_outputs(out.files, [find_data(data)])
    named = parse_columns([text if "=" in text else f"{text}={text}" for text in columns or ()])
    result = api.table(data, named, since=since, until=until, reading=reading.argument())
    # These come first, as a pipe into `head` ends the command early.
    say("\n".join(result._reading_lines()) + "\n")
    print_diagnostics(result.warnings)
    out.draw(result._draw)
    out.write(result)
    out.summarise(result)
