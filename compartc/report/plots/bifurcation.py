"""The bifurcation diagram."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from compartc.analysis.model_analysis import ModelAnalysis
from compartc.analysis.numeric.limit_cycles import LimitCycle, LimitCycleBranch
from compartc.report.plots import style

_STYLE_BY_STABILITY: dict[bool, tuple[str, Any]] = {
    True: (style.COLOURS[0], "-"),
    False: (style.COLOURS[2], "--"),
}
_MARKERS = {"fold": "o", "Hopf": "D", "flip": "^", "branch point": "P", "corner": "x"}
_CYCLE_COLOUR = style.COLOURS[3]


def plot_diagram(analysis: ModelAnalysis, ax: Axes | None) -> Axes:
    """Plot the total infected at each equilibrium and cycle against the bifurcation parameter.

    Without `ax`, it draws on a new figure.
    """
    ax = ax or _axes(style.new_figure())
    diagram = analysis.diagram
    name = diagram.parameter
    infected = analysis.numerics.mask_of(analysis.numerics.case_compartments)
    if analysis.is_dfe_stable is not None:
        _draw_curve(
            ax, [(x, 0.0, is_stable) for x, is_stable in diagram.disease_free if is_stable is not None]
        )
    heights = []
    for branch in diagram.branches:
        curve = [(point.parameter, float(point.state[infected].sum()), point.is_stable) for point in branch]
        _draw_curve(ax, curve)
        heights += [height for value, height, _ in curve if diagram.span[0] <= value <= diagram.span[1]]
    handles = [
        Line2D([], [], color=c, linestyle=s, label="stable" if k else "unstable")
        for k, (c, s) in _STYLE_BY_STABILITY.items()
    ]
    for kind, marker in _MARKERS.items():
        if points := [point for point in diagram.special_points if point.kind == kind]:
            places = [point.parameter for point in points], [point.state[infected].sum() for point in points]
            label = "Neimark–Sacker" if kind == "Hopf" and analysis.graph.clock.discrete else kind
            handles += ax.plot(*places, marker, color="black", markersize=5, label=label, zorder=3)
    cycles = _draw_cycles(ax, analysis)
    heights += [cycle.extent[1] for cycle in cycles if diagram.span[0] <= cycle.parameter <= diagram.span[1]]
    handles += [
        Line2D(
            [],
            [],
            color=_CYCLE_COLOUR,
            linestyle=_STYLE_BY_STABILITY[k][1],
            label=f"{'stable' if k else 'unstable'} cycles:\nleast and most",
        )
        for k in (True, False)
        if any(cycle.is_stable == k for cycle in cycles)
    ]
    last = cycles[-1] if cycles else None
    if (
        last
        and diagram.span[0] < last.parameter < diagram.span[1]
        and np.ptp(last.extent) > 0.1 * max(heights)
    ):
        ends = [last.parameter] * 2, last.extent
        handles += ax.plot(*ends, "x", color=_CYCLE_COLOUR, label="followed no further")
    if threshold := analysis.bifurcation.threshold:
        label = style.escape(f"threshold of {', '.join(threshold.strain)}") if threshold.strain else "R0 = 1"
        handles += ax.plot([threshold.value], [0], "s", color="black", markerfacecolor="white", label=label)
    handles.append(
        ax.axvline(analysis.frozen.parameters[name], color="0.5", linestyle=":", label="present value")
    )

    top = max(heights, default=1.0)
    ax.set_ylim(-0.04 * top, 1.06 * top)
    # A branch that hugs the axis, as the unstable one of a backward bifurcation can, needs a log scale.
    lowest = min(filter(None, (float(state[infected].sum()) for state in analysis.endemic)), default=top)
    if lowest < 0.01 * top:
        linear_width = 10 ** np.floor(np.log10(lowest) - 0.5)
        ax.set_yscale("asinh", linear_width=linear_width)
        ax.set_yticks([0, *10.0 ** np.arange(np.log10(linear_width), np.log10(top) + 0.3)])
        ax.minorticks_off()
        ax.set_ylim(-0.4 * linear_width, 2 * top)
    ax.set_xlim(*diagram.span)
    description = analysis.graph.parameters[name].description
    ax.set_xlabel(style.escape(f"{name} ({description})" if description else name))
    total = " + ".join(analysis.numerics.case_compartments)
    ylabel = total if len(total) < 30 else "infected"
    if not cycles:
        ylabel += " at equilibrium"
    ax.set_ylabel(style.escape(ylabel))
    title = analysis.graph.title or analysis.graph.name
    if analysis.as_written.outline.noises:
        title += ", with the noise at its mean"
    style.set_title(ax, title)
    style.style_axes(ax)
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False)
    return ax


def save_diagram(analysis: ModelAnalysis, path: Path) -> None:
    style.save_figure(lambda figure: plot_diagram(analysis, _axes(figure)), path)


def _axes(figure: Figure) -> Axes:
    return style.panels(figure, 1, 1, 3.7)[0, 0]


def _draw_cycles(ax: Axes, analysis: ModelAnalysis) -> list[LimitCycle]:
    """Draw the least and the greatest values of the cycles from each Hopf point. Return the cycles."""
    diagram = analysis.diagram
    drawn: list[LimitCycle] = []
    for hopf in (point for point in diagram.special_points if point.kind == "Hopf"):
        # Cycles that began at an earlier Hopf point may have ended at this one.
        if drawn and np.isclose(drawn[-1].parameter, hopf.parameter, rtol=1e-2, atol=0):
            continue
        if cycles := list(LimitCycleBranch(analysis.numerics, diagram.parameter, hopf).within(diagram.span)):
            for end in (0, 1):
                _draw_curve(ax, [(x.parameter, x.extent[end], x.is_stable) for x in cycles], _CYCLE_COLOUR)
            drawn += cycles
    return drawn


def _draw_curve(ax: Axes, curve: list[tuple[float, float, bool]], own_colour: str = "") -> None:
    """Draw points `(x, y, is_stable)` as a curve that is solid where stable and dashed elsewhere.

    Each stretch begins where the one before it ends.
    """
    joint: list[tuple[float, float, bool]] = []
    for is_stable, stretch in itertools.groupby(curve, key=lambda point: point[2]):
        points = [*joint, *stretch]
        colour, dashes = _STYLE_BY_STABILITY[is_stable]
        ax.plot(
            [p[0] for p in points],
            [p[1] for p in points],
            color=own_colour or colour,
            linestyle=dashes,
            linewidth=1.8,
        )
        joint = points[-1:]
