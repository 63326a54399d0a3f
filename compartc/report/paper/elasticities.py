"""The section on the elasticities of R0, and on the critical values."""

import functools
import math

import numpy as np
from matplotlib.figure import Figure

from compartc.report.paper.analysis_writer import MOST_LISTED, AnalysisWriter
from compartc.report.plots import style
from compartc.report.typeset import Typesetter


def describe_elasticities(writer: AnalysisWriter) -> None:
    """Add the table and the bar chart of the elasticities of R0."""
    page, analysis = writer.page, writer.analysis
    if not analysis.has_r0:
        page.say("They are not given, since ", writer.r0, " is withheld.")
        return
    declared = analysis.numerics.runner.program.graph.parameters
    elasticity = {
        x: value
        for x, value in analysis.sensitivity.elasticities.items()
        if x in declared and not math.isnan(value)
    }
    names = sorted(
        (x for x in elasticity if abs(elasticity[x]) > 1e-12), key=lambda x: -abs(round(elasticity[x], 9))
    )
    if not names:
        page.say("At these values, all elasticities of ", writer.r0, " are 0.")
        return
    idle = [name for name in elasticity if name not in names]
    without = [" At these values it is 0 for ", page.names(idle), "."] if 0 < len(idle) <= MOST_LISTED else []
    page.say(
        "An elasticity is the percentage by which ",
        writer.r0,
        " changes when a parameter rises by 1%.",
        *without,
    )
    critical = analysis.sensitivity.critical_values
    # One that is 0 has no elasticity, and may still bring R0 to 1.
    listed = names + [x for x in idle if critical.get(x) is not None]
    rows = []
    for name in listed:
        value = critical.get(name)
        critical_cell = ""
        if value is not None:
            mark = " (out of range)" if analysis.sensitivity.is_out_of_range(name, value) else ""
            critical_cell = page.text(page.math(value), mark)
        elasticity_cell = page.math(page.typeset.number(elasticity[name], 4))
        rows.append((page.name(name), declared[name].description, elasticity_cell, critical_cell))
    titles = ["Parameter", "Meaning", "Elasticity", page.text("Value at ", page.equality("R0", 1))]
    has_critical = any(critical.get(x) is not None for x in listed)
    ending = ", and the value at which each parameter alone brings it to 1." if has_critical else "."
    page.table(page.text("Elasticities of ", writer.r0, ending), titles, rows, "lprr")
    if len(names) > 2:
        page.figure(
            "elasticities",
            functools.partial(_draw_bars, page.for_plots, {x: elasticity[x] for x in names[:20]}),
            "The elasticities of ",
            writer.r0,
            ".",
        )


def _draw_bars(typeset: Typesetter, values: dict[str, float], figure: Figure) -> None:
    ax = style.panels(figure, 1, 1, 0.24 * len(values))[0, 0]
    colours = [style.COLOURS[2 if value > 0 else 0] for value in values.values()]
    ax.barh(np.arange(len(values)), list(values.values()), color=colours, height=0.7)
    ax.set_yticks(
        np.arange(len(values)),
        [f"${typeset.name(name)}$" for name in values],
        math_fontfamily="stix",
        fontsize=12,
    )
    ax.set(xlabel="elasticity", ylim=(len(values) - 0.4, -0.6))
    ax.axvline(0, color="0.3", linewidth=0.8)
    style.style_axes(ax)
