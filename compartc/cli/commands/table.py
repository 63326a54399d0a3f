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
    from compartc.report.terminal.tables import new_console, reading_lines, show_rows

    writer.check_outputs(out.files, [find_data(data)])
    named = gather_columns([text if "=" in text else f"{text}={text}" for text in columns or ()])
    found = api.table(data, named, since=since, until=until, reading=reading.chosen())
    clean = found._clean
    # These come first, as a pipe into `head` ends the command early.
    say("\n".join(reading_lines(clean)) + "\n")
    report(clean.warnings)
    out.draw(found._draw)
    out.write(clean.columns, clean.heading())
    if out.shows_summary:
        show_rows(new_console(), clean.columns, len(clean.columns[clean.values[0]]), 10)
