"""What all plots share."""

import contextlib
import io
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.dates
import matplotlib.ticker
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure

from compartc.diagnostics import printable
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.files import write_bytes

# Okabe and Ito's palette, which stays distinct with any common colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
WIDTH = 7.5  # of a figure, in inches


def line_style(index: int) -> dict[str, Any]:
    """Return the keywords of `plot` for the line numbered `index`. Dashes change when colours run out."""
    dashes = _DASHES[index // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes, "linewidth": 1.8}


def escape(text: str) -> str:
    """Return text that Matplotlib will neither read as mathematics nor hide from a legend."""
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def wrap(text: str, width: int = 28, most_lines: int = 3) -> str:
    """Return text escaped, and wrapped to at most `most_lines` lines of `width` characters."""
    return "\n".join(map(escape, textwrap.wrap(text, width, max_lines=most_lines, placeholder=" …")))


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(wrap(title, 70, 2), loc="left", fontsize=11)


def set_figure_title(figure: Figure, title: str) -> None:
    figure.suptitle(wrap(title, 85, 2), x=0.02, horizontalalignment="left", fontsize=11)


def new_figure() -> Figure:
    """Return a figure that pyplot manages, so that a notebook shows it."""
    from matplotlib import pyplot

    return pyplot.figure()


def stacked(figure: Figure, heights: list[float]) -> list[SubFigure]:
    """Split a figure into subfigures, one above another, with these heights in inches."""
    figure.set_size_inches(WIDTH, sum(heights))
    figure.set_layout_engine("constrained")
    return list(figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).flat)


def panels(figure: Figure | SubFigure, rows: int, columns: int, height: float, **options: Any) -> Any:
    """Return an array of axes of shape (rows, columns). `options` go to `subplots`.

    A whole figure is resized so that each row is `height` inches high. A subfigure keeps its size.
    """
    if isinstance(figure, Figure):
        figure.set_size_inches(WIDTH, rows * height + 0.7)
        figure.set_layout_engine("constrained")
    return figure.subplots(rows, columns, squeeze=False, **options)


def style_axes(ax: Axes, dated: bool = False, most_ticks: int = 9) -> None:
    """Give a panel the common spines, grid and tick labels. `dated` says that its x axis has dates."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.9", linewidth=0.7)
    ax.set_axisbelow(True)
    if (
        ax.get_yscale() == "linear"
        and 1e4 <= max(map(abs, ax.get_ylim())) < 1e10
        and abs(ax.get_ylim()[1] - ax.get_ylim()[0]) > 10
    ):
        ax.yaxis.set_major_formatter(matplotlib.ticker.StrMethodFormatter("{x:,.0f}"))
    if dated:
        locator = matplotlib.dates.AutoDateLocator(minticks=most_ticks // 2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        # Beside ticks of days, the last tick's month would seem to be that of all.
        offsets = ["", "%Y", "%Y", "%Y-%b-%d", "%Y-%b-%d", "%Y-%b-%d %H:%M"]
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, offset_formats=offsets))  # type: ignore[no-untyped-call]


def dominant_peak(peaks: list[float]) -> int | None:
    """Return the index of a peak over six times as high as any other of three or more, or None.

    Its curve would flatten all the others.
    """
    return int(np.argmax(peaks)) if len(peaks) > 2 and np.max(peaks) > 6 * np.sort(peaks)[-2] > 0 else None


def compact_ticks(axis: Axis, most: int = 4) -> None:
    """Give the axis of a small panel few ticks, with thousands written as k."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(matplotlib.ticker.MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
    if 1e4 <= max(abs(low), abs(high)) < 1e12:
        axis.set_major_formatter(matplotlib.ticker.EngFormatter(sep=""))
    elif max(abs(low), abs(high)) < 1e-2:
        axis.set_major_formatter(
            matplotlib.ticker.FuncFormatter(
                lambda x, _: f"{x + 0.0:.6g}".replace("e-0", "e-").replace("-", "−")
            )
        )


def ignoring_missing_glyphs() -> contextlib.AbstractContextManager[None]:
    """Silence the warning for a letter that the font lacks. The box that is drawn says so well enough."""
    return ignoring_warnings("Glyph .* missing from")


def side_legend(ax: Axes) -> None:
    """Put the legend to the right of a panel, in columns of up to twelve entries."""
    count = len(ax.get_legend_handles_labels()[1])
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, ncols=1 + (count - 1) // 12)


def picture(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """Return a figure as the bytes of a file of the format `kind`, the same each time."""
    stamps = {"svg": ["Date", "Creator", "Type", "Format"], "pdf": ["CreationDate"]}.get(kind, [])
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "compartc"}), ignoring_missing_glyphs():
        figure.savefig(stream, format=kind, dpi=dpi, metadata=dict.fromkeys(stamps) or None)
    return stream.getvalue()


def save_figure(draw: Callable[[Figure], object], path: Path) -> None:
    """Write the figure that `draw` makes, in the format that the suffix of `path` names."""
    figure = Figure()
    draw(figure)
    write_bytes(path, picture(figure, path.suffix[1:].lower()))
