"""What all plots share."""

import textwrap
from pathlib import Path
from typing import Any

import matplotlib.dates
import matplotlib.ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.diagnostics import printable
from compartc.files import writing

# Okabe and Ito's palette, which stays distinct with any common colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
WIDTH = 7.5


def line_style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index // len(COLOURS) % len(_DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes, "linewidth": 1.8}


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics, nor hide from a legend."""
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(
        "\n".join(map(plain, textwrap.wrap(title, 70, max_lines=2, placeholder=" …"))),
        loc="left",
        fontsize=11,
    )


def dress(ax: Axes, dated: bool = False) -> None:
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
        locator = matplotlib.dates.AutoDateLocator(minticks=4, maxticks=9)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def side_legend(ax: Axes) -> None:
    count = len(ax.get_legend_handles_labels()[1])
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, ncols=1 + (count - 1) // 12)


def save_figure(figure: Figure, path: Path) -> None:
    with writing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)
