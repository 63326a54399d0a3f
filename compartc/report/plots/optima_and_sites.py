"""Plots of a trade-off, and maps of sites."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from compartc.report.plots import style

if TYPE_CHECKING:
    from compartc.optimize.optimum import Optimiser
    from compartc.siting.sites import Placement


def plot_trade_off(optimiser: "Optimiser", figure: Figure) -> Axes:
    """Plot the objective against each varied name and each constrained measure. Return the first axes."""
    trials, best = optimiser.trials, optimiser.best
    is_line = len(optimiser.varied) == 1
    # Each panel is its label, its x values, whether they are on a log scale, and their limit or None.
    panels = [
        (x.name, x.at(column), x.is_log, None)
        for x, column in zip(optimiser.varied, trials.unit_points.T, strict=True)
    ]
    panels += [
        (x.subject, sides[:, 0], False, sides[best, 1])
        for x, sides in zip(optimiser.constraints, trials.sides.swapaxes(0, 1), strict=True)
    ]
    columns = min(len(panels), 2 if len(panels) in (2, 4) else 3)
    axes = style.panels(figure, math.ceil(len(panels) / columns), columns, 3.2, sharey=True)
    shown = np.argsort(trials.unit_points[:, 0]) if is_line else np.arange(optimiser.surveyed)
    groups = (
        ("not feasible", ~optimiser.are_feasible, "0.7"),
        ("feasible", optimiser.are_feasible, style.COLOURS[0]),
    )
    for k, (ax, (name, x, is_log, limit)) in enumerate(zip(axes.flat, panels, strict=False)):
        for label, chosen, colour in groups:
            if not chosen.any():
                continue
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
        label = "best" if optimiser.is_feasible else "nearest"
        ax.plot(x[best], trials.objective[best], "*", color=style.COLOURS[2], markersize=13, label=label)
        ax.set(xlabel=style.wrap(name, 34), ylabel="" if k % columns else style.wrap(optimiser.objective))
        ax.set_xscale("log" if is_log else "linear")
        style.style_axes(ax)
    figure.legend(
        *axes.flat[len(panels) - 1].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    style.set_figure_title(figure, optimiser.outline.title or optimiser.outline.name)
    return axes[0, 0]


def plot_sites(placed: "Placement", figure: Figure) -> Axes:
    """Draw a map of the existing and the new sites, their Voronoi cells, and any population."""
    ax = style.panels(figure, 1, 1, 6.0)[0, 0]
    ground = placed.ground
    count = placed.existing
    middle = placed.places[0, 0]

    def unwrapped(places: np.ndarray) -> np.ndarray:
        """Return the places with longitudes within 180° of the first site, so that the date line parts
        none.
        """
        return places - [360, 0] * np.rint((places[:, :1] - middle) / 360) if ground.unit else places

    ax.add_collection(
        LineCollection(
            [unwrapped(ground.from_map(x)) for x in placed.cells.outlines()], colors="0.6", linewidths=0.7
        )
    )
    if placed.journeys:
        homes, counts, _ = placed.journeys.people
        sizes = counts * min(15_000 / counts.sum(), 300 / counts.max())
        kwargs: dict[str, Any] = {"color": style.COLOURS[3], "alpha": 0.35, "linewidths": 0}
        ax.scatter(*unwrapped(ground.from_map(homes)).T, s=sizes, rasterized=True, **kwargs)
        ax.scatter([], [], s=60, label=f"{counts.sum():,.0f} people", **kwargs)
    places = unwrapped(placed.places)
    size = float(np.clip(2500 / len(placed.places), 2, 30))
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
