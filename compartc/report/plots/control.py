"""The controls, above the curves with and without them."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.language import expressions as ex
from compartc.report.plots import style
from compartc.simulate.times import dates_or_times
from compartc.spelling import split_element

if TYPE_CHECKING:
    from compartc.optimize.control.solution import ControlSolution

_MOST_LINES = 7  # more controls in one array are drawn as a heat map
_MOST_CURVES = 9
_MOST_LABELS = 16


def plot_control(solved: "ControlSolution", figure: Figure) -> Axes:
    """Plot the schedule, above the compartments with and without it. Return the first axes."""
    problem, outline = solved.problem, solved.problem.outline
    needed = {split_element(x)[0] for x in solved.dynamics.states}
    names = sorted(outline.compartments, key=lambda x: x not in needed)[:_MOST_CURVES]
    names = [x for x in outline.compartments if x in names]
    columns = 2 if len(names) in (2, 4) else min(len(names), 3)
    groups = {
        group: [k for k, x in enumerate(problem.controls) if split_element(x.name)[0] == group]
        for group in dict.fromkeys(split_element(x)[0] for x in problem.groups)
    }
    heights = [2.8 if len(members) > _MOST_LINES else 1.5 for members in groups.values()]
    rows = math.ceil(len(names) / columns)
    top, bottom = style.stacked(figure, [sum(heights) + 0.7, 1.8 * rows + 0.5])
    axes = style.panels(top, len(groups), 1, 0, sharex=True, height_ratios=heights)[:, 0]
    for ax, (group, members) in zip(axes, groups.items(), strict=True):
        _draw_controls(ax, solved, group, members)
    standing = "a local optimum" if solved.is_optimum else "the best that was found"
    direction = "Least" if problem.sign > 0 else "Most"
    title = f"{direction} {problem.objective_text}: {solved.outcome.objective:.6g}, {standing}"
    style.set_title(
        axes[0], title if solved.is_feasible else "The nearest schedule, which breaks a constraint"
    )
    top.align_ylabels()
    grid = style.panels(bottom, rows, columns, 0, sharex=True)
    for ax, name in zip(grid.flat, names, strict=False):
        _draw_curves(ax, solved, name)
    for k, ax in enumerate(grid.flat):
        ax.set_visible(k < len(names))
        ax.tick_params(labelbottom=k + columns >= len(names))
    handles = {label: x for ax in grid.flat for x, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    bottom.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return axes[0]


def _draw_controls(ax: Axes, solved: "ControlSolution", group: str, members: list[int]) -> None:
    """Draw the schedule of one control or array of controls. `members` are its columns."""
    problem = solved.problem
    values = solved.schedule.values[:, members]
    edges = dates_or_times(solved.problem.outline, np.append(solved.schedule.times, problem.end))
    names = [problem.controls[k].name for k in members]
    if len(members) > _MOST_LINES:
        mesh = ax.pcolormesh(
            edges, np.arange(len(members) + 1) - 0.5, values.T, cmap="Blues", rasterized=True
        )
        stride = math.ceil(len(members) / _MOST_LABELS)
        ax.set_yticks(
            range(0, len(members), stride),
            [style.escape(",".join(split_element(x)[1])) for x in names[::stride]],
            fontsize=8,
        )
        ax.get_figure().colorbar(mesh, ax=ax, label=style.escape(group), pad=0.02)  # type: ignore[union-attr]
        ax.set_ylabel(style.escape(", ".join(problem.outline.arrays[group])))
    else:
        for k, (name, column) in enumerate(zip(names, values.T, strict=True)):
            ax.step(
                edges,
                np.append(column, column[-1]),
                where="post",
                label=style.escape(name),
                **style.line_style(k),
            )
        ax.set_ylabel(style.wrap(group if members[1:] else names[0], 14))
        ax.margins(x=0)
        if len(members) > 1:
            style.side_legend(ax)
    style.style_axes(ax, dated=bool(problem.outline.first_day))
    ax.grid(visible=len(members) <= _MOST_LINES)


def _draw_curves(ax: Axes, solved: "ControlSolution", name: str) -> None:
    """Draw one compartment with and without control, and any cap on its peak."""
    curves = (
        ("without control", solved.without_control, "0.55", "--"),
        ("with control", solved.with_control, style.COLOURS[0], "-"),
    )
    for label, outcome, colour, dashes in curves:
        if not outcome:
            continue
        for title, curve in outcome.run.curves([name], strata=False).items():
            ax.plot(
                dates_or_times(solved.problem.outline, solved.with_control.run.t),
                curve,
                dashes,
                color=colour,
                linewidth=1.8,
                label=label,
            )
            ax.set_title(style.wrap(title, 28, 1), loc="left", fontsize=10)
    for constraint, (_, cap) in zip(solved.problem.constraints, solved.outcome.sides, strict=True):
        if not (isinstance(constraint.left, ex.Summary) and constraint.left.kind == "peak"):
            continue
        watched = constraint.left.operands[0]
        if isinstance(watched, ex.Total):
            watched = watched.operands[0]
        if (
            isinstance(watched, ex.Name)
            and watched.name == name
            and all(x.variable for x in ex.indices_of(watched))
        ):
            ax.axhline(cap, color=style.COLOURS[2], linestyle=":", linewidth=1.2, label="cap")
    ax.margins(x=0)
    style.style_axes(ax, dated=bool(solved.problem.outline.first_day), most_ticks=5)
    style.compact_ticks(ax.yaxis)
