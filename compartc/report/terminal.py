"""Results as a person reads them on a terminal."""

import sys
from dataclasses import dataclass

import numpy as np
from rich import box
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from compartc.diagnostics import printable
from compartc.simulate.trajectory import Trajectory, Vector

_BARS = "▁▂▃▄▅▆▇█"
_SPARK_WIDTH = 20


def figure(value: float) -> str:
    """Six significant digits, without an exponent for counts of people."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value + 0.0:,.6g}"


def new_table(*titles: str, text_columns: tuple[int, ...] = (0,)) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for i, title in enumerate(titles):
        table.add_column(Text(title), justify="left" if i in text_columns else "right", overflow="fold")
    return table


def new_console() -> Console:
    """Piped text is not folded to the width of a terminal that is not there."""
    return Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 1000)


@dataclass
class Hanging:
    """A line whose continuations begin under its body."""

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


def show_run(run: Trajectory, strata: bool) -> None:
    console, outline, dates = new_console(), run.outline, run.dates
    console.print(
        printable(f"{outline.name}: {outline.title}" if outline.title else outline.name), style="bold"
    )
    span = f"t = {run.t[0]:g} to {run.t[-1]:g}" + ("" if dates is None else f" ({dates[0]} to {dates[-1]})")
    console.print(
        printable(f"{span}, {len(run.t):,} rows" + (f", scenario {run.scenario}" if run.scenario else ""))
    )
    console.print()
    table = new_table("", "start", "end", "highest row", "at t", "course", text_columns=(0, 5))
    for name, values in run.curves(run.names, strata).items():
        top = int(np.argmax(np.nan_to_num(values, nan=-np.inf)))
        cells = [figure(values[0]), figure(values[-1]), figure(values[top]), f"{run.t[top]:g}"]
        table.add_row(Text(name, style="bold"), *cells, Text(_sparkline(values), style="cyan"))
    console.print(table)
    if not strata and outline.arrays.keys() & run.names:
        console.print("\nTotals over strata. --strata shows each.", style="dim")


def _sparkline(values: Vector) -> str:
    if not np.isfinite(values).all():
        return ""
    means = np.array([part.mean() for part in np.array_split(values, min(_SPARK_WIDTH, len(values)))])
    low = min(means.min(), 0.0)
    heights = (means - low) / (means.max() - low or 1.0)
    return "".join(_BARS[round(height * (len(_BARS) - 1))] for height in heights)
