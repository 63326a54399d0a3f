"""Small multiples: a small panel for each of many series."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from compartc.inference.observations.series import ObservedSeries
from compartc.report.plots import style
from compartc.spelling import split_element

_MOST_PANELS = 60
_PANEL_HEIGHT, _MARGIN = 0.95, 0.8  # in inches


def _shape(count: int) -> tuple[int, int]:
    """Return the rows and columns of the panels for so many series."""
    columns = 3 if count <= 9 else 4 if count <= 24 else 6
    return math.ceil(min(count, _MOST_PANELS) / columns), columns


def height_of_multiples(count: int) -> float:
    """Return the height in inches that the panels of so many series need."""
    return _MARGIN + _PANEL_HEIGHT * _shape(count)[0]


class SmallMultiples:
    """Panels with one axis of time. `axes` has that of each series shown, by its position in `series`.

    Of very many series, those with the largest values are shown. Draw in the panels, and then call `finish`.
    """

    def __init__(self, figure: Figure | SubFigure, series: Sequence[ObservedSeries]) -> None:
        self._figure, self._series = figure, series
        by_size = np.argsort([-np.abs(item.values).mean() for item in series], kind="stable")
        shown = sorted(by_size[:_MOST_PANELS].tolist())
        rows, self._columns = _shape(len(series))
        panels = style.panels(figure, rows, self._columns, _PANEL_HEIGHT).ravel()
        for ax in panels[len(shown) :]:
            ax.remove()
        self.axes: dict[int, Axes] = dict(zip(shown, panels, strict=False))

    @property
    def first(self) -> Axes:
        return next(iter(self.axes.values()))

    def finish(self, title: str, is_dated: bool) -> None:
        """Name and style the panels, and give them a title and the legend of the first."""
        observations = {split_element(item.name)[0] for item in self._series}
        # Axes that Matplotlib shares take a time that grows with the square of their number.
        limits = np.array([ax.get_xlim() for ax in self.axes.values()])
        for position, (k, ax) in enumerate(self.axes.items()):
            name = self._series[k].name
            if len(observations) == 1:
                name = ", ".join(split_element(name)[1])
            ax.set_title(style.wrap(name, 110 // self._columns, 1), loc="left", fontsize=8, y=1, pad=2)
            ax.set_xlim(limits[:, 0].min(), limits[:, 1].max())
            style.style_axes(ax, is_dated, most_ticks=6)
            style.compact_ticks(ax.yaxis, 3)
            is_lowest = position >= len(self.axes) - self._columns
            ax.tick_params(labelsize=6.5, length=2, pad=1, labelbottom=is_lowest)
            ax.tick_params("x", labelrotation=90)
            ax.xaxis.get_offset_text().set_visible(False)
        if len(self.axes) < len(self._series):
            title += f" (the largest {len(self.axes)} of {len(self._series):,} series)"
        self._figure.suptitle(style.wrap(title, 90, 2), x=0.02, horizontalalignment="left", fontsize=10)
        handles, labels = self.first.get_legend_handles_labels()
        if handles:
            self._figure.legend(
                handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=8
            )
