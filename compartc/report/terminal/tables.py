"""The tables and headings that all views share, and the summary of a run."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from rich import box
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from compartc.codegen.outline import Outline
from compartc.diagnostics import printable
from compartc.report.terminal.plain import BARS, PLAIN_BARS, as_shown
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.spelling import counted, listed, split_element

if TYPE_CHECKING:
    from compartc.tables.cleaning import TidyTable
    from compartc.uncertainty.bands import Bands

_SPARK_WIDTH = 20
# Rich would swap it for a grid on a plain terminal, but the stream spells the rule itself.
_RULE = box.Box(str(box.SIMPLE_HEAD), ascii=True)


def format_number(value: float) -> str:
    """Return a number to six significant digits, or in full if it is the size of a population."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value + 0.0:,.6g}"


class _SpeltTable(Table):
    """A table that spells its cells as the terminal will, so that its columns are wide enough."""

    def add_row(self, *cells: Any, **options: Any) -> None:
        super().add_row(*map(_as_shown, cells), **options)


def _as_shown(cell: Any) -> Any:
    if isinstance(cell, Text) and (shown := as_shown(cell.plain, sys.stdout)) != cell.plain:
        return Text(shown, style=cell.style)
    return as_shown(cell, sys.stdout) if isinstance(cell, str) else cell


def new_table(*titles: str, text_columns: tuple[int, ...] = (0,)) -> Table:
    """Return an empty table. `text_columns` are aligned to the left, and the others to the right."""
    table = _SpeltTable(box=_RULE, pad_edge=False, show_edge=False, collapse_padding=True)
    for i, title in enumerate(titles):
        table.add_column(
            _as_shown(Text(title)), justify="left" if i in text_columns else "right", overflow="fold"
        )
    return table


def new_console() -> Console:
    """Return a console for standard output, which does not wrap piped text to a terminal's width."""
    return Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 1000)


@dataclass
class HangingIndent:
    """A line whose continuations begin under its body, or at most 12 columns in."""

    head: Text
    body: Text

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        indent = min(self.head.cell_len, 12)
        lines = Text.assemble(self.head[indent:], self.body).wrap(
            console, max(options.max_width - indent, 10)
        )
        for i, line in enumerate(lines):
            line.rstrip()
            yield Text.assemble(" " * indent if i else self.head[:indent], line)


def show_heading(outline: Outline, note: str, scenario: str | None = None) -> Console:
    """Print the model's title and a note, and return the console for what follows."""
    console = new_console()
    console.print(
        printable(f"{outline.name}: {outline.title}" if outline.title else outline.name), style="bold"
    )
    console.print(printable(note + (f", scenario {scenario}" if scenario else "")), end="\n\n")
    return console


def _span(outline: Outline, t: Vector) -> str:
    """Return the range of the times `t`, with its dates if the model has them."""
    dates = dates_of(outline, t)
    return f"t = {t[0]:g} to {t[-1]:g}" + ("" if dates is None else f" ({dates[0]} to {dates[-1]})")


def show_table(outline: Outline, note: str, columns: Mapping[str, Any], count: int, most: int) -> None:
    """Print the model's heading, and then the first `most` of a table's `count` rows."""
    show_rows(show_heading(outline, note), columns, count, most)


def show_rows(console: Console, columns: Mapping[str, Any], count: int, most: int) -> None:
    """Print the first `most` of a table's `count` rows, and say how many are left out."""
    texts = tuple(k for k, column in enumerate(columns.values()) if column.dtype.kind in "UM")
    table = new_table(*map(printable, columns), text_columns=texts)
    for row in zip(*(column[:most] for column in columns.values()), strict=True):
        table.add_row(
            *(Text(printable(str(x)) if k in texts else format_number(x)) for k, x in enumerate(row))
        )
    console.print(table)
    if count > most:
        console.print(f"\n{count - most:,} more rows. -o FILE or a pipe takes them all.", style="dim")


def show_bands(bands: "Bands", strata: bool, levels: Sequence[float]) -> None:
    """Print each column's mean and quantiles at the end of many runs, and its mean over time."""
    outline, options = bands.outline, bands.options
    levels = levels or (0.05, 0.5, 0.95)
    made = f"runs by {options.method}, seed {options.seed}" if options.jumps else "draws"
    if options.method == "sde":  # the note on its step names it
        made = f"runs, seed {options.seed}"
    note = f"{_span(outline, bands.t)}, {bands.runs:,} {made}{options.step_note(outline)}"
    console = show_heading(outline, note, bands.scenario)
    names = [*outline.compartments, *outline.outputs]
    titles = ["", "mean at the end", *(f"{100 * level:g}%" for level in levels), "mean over time"]
    table = new_table(*titles, text_columns=(0, len(titles) - 1))
    for name in bands.curves(names, strata):
        cells = map(format_number, (bands.means[name][-1], *bands.at(name, levels)[:, -1]))
        table.add_row(Text(name, style="bold"), *cells, Text(sparkline(bands.means[name]), style="cyan"))
    console.print(table)
    if options.has_counts:
        console.print("", *map(printable, bands.extinction.splitlines()), sep="\n")


def show_run(run: Trajectory, strata: bool, step_note: str = "") -> None:
    """Print each column's first, last and highest values in a run, and its sparkline."""
    outline = run.outline
    seed = "" if run.seed is None else f", seed {run.seed}"
    console = show_heading(
        outline, f"{_span(outline, run.t)}, {counted(len(run.t), 'row')}{seed}{step_note}", run.scenario
    )
    table = new_table("", "start", "end", "highest row", "at t", "over time", text_columns=(0, 5))
    for name, values in run.curves(run.names, strata).items():
        top = int(np.argmax(np.nan_to_num(values, nan=-np.inf)))
        cells = [
            format_number(values[0]),
            format_number(values[-1]),
            format_number(values[top]),
            f"{run.t[top]:g}",
        ]
        table.add_row(Text(name, style="bold"), *cells, Text(sparkline(values), style="cyan"))
    console.print(table)
    if not strata and outline.arrays.keys() & run.names:
        console.print("\nTotals over strata. --strata shows each.", style="dim")


def sparkline(values: Vector) -> str:
    """Return a curve as a short row of bars, or "" if any of its values is not finite."""
    if not np.isfinite(values).all():
        return ""
    means = np.array([part.mean() for part in np.array_split(values, min(_SPARK_WIDTH, len(values)))])
    low = min(means.min(), 0.0)
    heights = (means - low) / (means.max() - low or 1.0)
    bars = BARS if as_shown(BARS, sys.stdout) == BARS else PLAIN_BARS  # some code pages have two of them
    return "".join(bars[round(height * (len(bars) - 1))] for height in heights)


def series_named(headers: Mapping[str, str], as_of: str | None = None) -> str:
    """Return the fitted columns as text, each as "column as name" if the model's name differs.

    `headers` gives the column that each of the model's names is read from, and `as_of` their version.
    """
    shown = (x if x in (name, split_element(name)[0]) else f"{x} as {name}" for name, x in headers.items())
    named = ", ".join(dict.fromkeys(shown))
    return f"{named}, as of {as_of}" if as_of else named


def reading_lines(clean: "TidyTable") -> list[str]:
    """Return the lines that say how a table was understood."""
    told = {"Layout": clean.layout, "Time": clean.time, "Period": clean.period}
    if clean.as_of:
        told["Version"] = f"as of {clean.as_of}"
    told |= {"Values": listed(clean.values), "Left out": "; ".join(clean.left_out) or "nothing"}
    return [printable(f"{name + ':':10}{text}") for name, text in told.items()]
