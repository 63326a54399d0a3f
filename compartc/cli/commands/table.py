from typing import Annotated

import typer

from compartc.cli import options as o
from compartc.cli.console import report, say
from compartc.cli.output import DataOutput
from compartc.cli.parsing import gather_columns
from compartc.cli.reading import ReadingOptions
from compartc.tables import writer


def table(
    data: o.DataFile,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="[NAME=]HEADER",
            help="Show only this one; t=HEADER names the times. May be repeated.",
        ),
    ] = None,
    since: o.Since = None,
    until: o.DataUntil = None,
    *,
    reading: ReadingOptions,
    out: DataOutput,
) -> None:
    """Show how a table over time is understood, and print it as clean CSV."""
    from compartc.api import data as api
    from compartc.api.arguments import find_data

    writer.check_outputs(out.files, [find_data(data)])
    named = gather_columns([text if "=" in text else f"{text}={text}" for text in columns or ()])
    result = api.table(data, named, since=since, until=until, reading=reading.chosen())
    # These come first, as a pipe into `head` ends the command early.
    say("\n".join(result._reading_lines()) + "\n")
    report(result.warnings)
    out.draw(result._draw)
    out.write(result)
    out.summarise(result)
