"""The controls, above the curves with and without them."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.language import expressions as ex
from compartc.report.plots import style
from compartc.simulate.times import dates_or_times
from compartc.spelling import split_element

if TYPE_CHECKING:
    from compartc.optimize.control.solved import Solved

_MOST_LINES, _MOST_CURVES, _MOST_LABELS = 7, 9, 16


def plot_control(found: "Solved", figure: Figure) -> Axes:
    problem, outline = found.problem, found.problem.outline
    needed = {split_element(x)[0] for x in found.dynamics.states}
    names = sorted(outline.compartments, key=lambda x: x not in needed)[:_MOST_CURVES]
    names, across = (
        [x for x in outline.compartments if x in names],
        2 if len(names) in (2, 4) else min(len(names), 3),
    )
    groups = {
        group: [k for k, x in enumerate(problem.controls) if split_element(x.name)[0] == group]
        for group in dict.fromkeys(split_element(x)[0] for x in problem.groups)
    }
    heights = [2.8 if len(own) > _MOST_LINES else 1.5 for own in groups.values()]
    rows = -(-len(names) // across)
    top, bottom = style.stacked(figure, [sum(heights) + 0.7, 1.8 * rows + 0.5])
    axes = style.panels(top, len(groups), 1, 0, sharex=True, height_ratios=heights)[:, 0]
    for ax, (group, own) in zip(axes, groups.items(), strict=True):
        _draw_controls(ax, found, group, own)
    standing = "a local optimum" if found.is_optimum else "the best that was found"
    title = (
        f"{'Least' if problem.sign > 0 else 'Most'} {problem.aim}: {found.outcome.objective:.6g}, {standing}"
    )
    style.set_title(
        axes[0], title if found.is_feasible else "The nearest schedule, which breaks a constraint"
    )
    top.align_ylabels()
    grid = style.panels(bottom, rows, across, 0, sharex=True)
    for ax, name in zip(grid.flat, names, strict=False):
        _draw_curves(ax, found, name)
    for k, ax in enumerate(grid.flat):
        ax.set_visible(k < len(names))
        ax.tick_params(labelbottom=k + across >= len(names))
    handles = {label: x for ax in grid.flat for x, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    bottom.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return axes[0]


def _draw_controls(ax: Axes, found: "Solved", group: str, own: list[int]) -> None:
    problem, values = found.problem, found.schedule.values[:, own]
    edges = dates_or_times(found.problem.outline, np.append(found.schedule.times, problem.end))
    names = [problem.controls[k].name for k in own]
    if len(own) > _MOST_LINES:
        mesh = ax.pcolormesh(edges, np.arange(len(own) + 1) - 0.5, values.T, cmap="Blues", rasterized=True)
        stride = -(-len(own) // _MOST_LABELS)
        ax.set_yticks(
            range(0, len(own), stride),
            [style.plain(",".join(split_element(x)[1])) for x in names[::stride]],
            fontsize=8,
        )
        ax.get_figure().colorbar(mesh, ax=ax, label=style.plain(group), pad=0.02)  # type: ignore[union-attr]
        ax.set_ylabel(style.plain(", ".join(problem.outline.arrays[group])))
    else:
        for k, (name, column) in enumerate(zip(names, values.T, strict=True)):
            ax.step(
                edges,
                np.append(column, column[-1]),
                where="post",
                label=style.plain(name),
                **style.line_style(k),
            )
        ax.set_ylabel(style.folded(group if own[1:] else names[0], 14))
        ax.margins(x=0)
        if len(own) > 1:
            style.side_legend(ax)
    style.dress(ax, dated=bool(problem.outline.first_day))
    ax.grid(visible=len(own) <= _MOST_LINES)


def _draw_curves(ax: Axes, found: "Solved", name: str) -> None:
    looks = (
        ("without control", found.without_control, "0.55", "--"),
        ("with control", found.with_control, style.COLOURS[0], "-"),
    )
    for label, outcome, colour, dashes in looks:
        for title, curve in outcome.run.curves([name], strata=False).items() if outcome else ():
            ax.plot(
                dates_or_times(found.problem.outline, found.with_control.run.t),
                curve,
                dashes,
                color=colour,
                linewidth=1.8,
                label=label,
            )
            ax.set_title(style.folded(title, 28, 1), loc="left", fontsize=10)
    for limit, (_, cap) in zip(found.problem.limits, found.outcome.sides, strict=True):
        watched = (
            limit.left.operands[0]
            if isinstance(limit.left, ex.Summary) and limit.left.kind == "peak"
            else None
        )
        watched = watched.operands[0] if isinstance(watched, ex.Total) else watched
        if (
            isinstance(watched, ex.Name)
            and watched.name == name
            and all(x.variable for x in ex.indices_of(watched))
        ):
            ax.axhline(cap, color=style.COLOURS[2], linestyle=":", linewidth=1.2, label="cap")
    ax.margins(x=0)
    style.dress(ax, dated=bool(found.problem.outline.first_day), most_ticks=5)
    style.abridge(ax.yaxis)
