"""Plots of a trade-off, and maps of sites."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from compartc.report.plots import style

if TYPE_CHECKING:
    from compartc.optimize.optimum import Optimiser
    from compartc.siting.sites import Placed


def plot_trade_off(found: "Optimiser", figure: Figure) -> Axes:
    """The objective against each varied name, and against what each constraint limits."""
    trials, best, is_line = found.trials, found.best, len(found.varied) == 1
    panels = [
        (x.name, x.at(column), x.is_log, None)
        for x, column in zip(found.varied, trials.shares.T, strict=True)
    ]
    panels += [
        (x.subject, sides[:, 0], False, sides[best, 1])
        for x, sides in zip(found.limits, trials.sides.swapaxes(0, 1), strict=True)
    ]
    columns = min(len(panels), 2 if len(panels) in (2, 4) else 3)
    axes = style.panels(figure, -(-len(panels) // columns), columns, 3.2, sharey=True)
    shown = np.argsort(trials.shares[:, 0]) if is_line else np.arange(found.surveyed)
    groups = (
        ("not feasible", ~found.are_feasible, "0.7"),
        ("feasible", found.are_feasible, style.COLOURS[0]),
    )
    for k, (ax, (name, x, is_log, limit)) in enumerate(zip(axes.flat, panels, strict=False)):
        for label, chosen, colour in (group for group in groups if group[1].any()):
            heights = np.where(chosen, trials.objective, np.nan)[shown]
            ax.plot(
                x[shown],
                heights,
                "-" if is_line else ".",
                color=colour,
                linewidth=2,
                markersize=3,
                label=label,
            )
        if limit is not None:
            ax.axvline(limit, color="black", linestyle=":", linewidth=1.2, label="limit")
        label = "best" if found.is_feasible else "nearest"
        ax.plot(x[best], trials.objective[best], "*", color=style.COLOURS[2], markersize=13, label=label)
        ax.set(xlabel=style.folded(name, 34), ylabel="" if k % columns else style.folded(found.objective))
        ax.set_xscale("log" if is_log else "linear")
        style.dress(ax)
    figure.legend(
        *axes.flat[len(panels) - 1].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    style.set_figure_title(figure, found.outline.title or found.outline.name)
    return axes[0, 0]


def plot_sites(placed: "Placed", figure: Figure) -> Axes:
    ax, ground, count = style.panels(figure, 1, 1, 6.0)[0, 0], placed.ground, placed.existing
    middle = placed.places[0, 0]

    def unbroken(places: np.ndarray) -> np.ndarray:
        """Across the date line."""
        return places - [360, 0] * np.rint((places[:, :1] - middle) / 360) if ground.unit else places

    ax.add_collection(
        LineCollection(
            [unbroken(ground.from_map(x)) for x in placed.cells.outlines()], colors="0.6", linewidths=0.7
        )
    )
    if placed.journeys:
        homes, counts, _ = placed.journeys.people
        sizes = counts * min(15_000 / counts.sum(), 300 / counts.max())
        look: dict[str, Any] = {"color": style.COLOURS[3], "alpha": 0.35, "linewidths": 0}
        ax.scatter(*unbroken(ground.from_map(homes)).T, s=sizes, rasterized=True, **look)
        ax.scatter([], [], s=60, label=f"{counts.sum():,.0f} people", **look)
    places, size = unbroken(placed.places), float(np.clip(2500 / len(placed.places), 2, 30))
    ax.scatter(*places[:count].T, s=size, color=style.COLOURS[0], label=f"{count:,} existing", zorder=3)
    ax.scatter(
        *places[count:].T,
        s=1.8 * size,
        marker="^",
        color=style.COLOURS[2],
        label=f"{len(places) - count:,} new",
        zorder=3,
    )
    ax.set_aspect(1 / np.cos(np.radians(places[:, 1].mean())) if ground.unit else 1, adjustable="datalim")
    ax.set(xlabel=ground.titles[0], ylabel=ground.titles[1])
    ax.spines[["top", "right"]].set_visible(False)
    name, distances = next(iter(placed.distances().items()))
    before, after = (f"{x:,.4g} {ground.unit}".strip() for x in distances)
    style.set_title(ax, f"{name} to a site: {before} before, {after} after")
    style.side_legend(ax)
    return ax
