"""Sensitivity indices on a terminal."""

import numpy as np
from rich.text import Text

from compartc.diagnostics import printable
from compartc.report.terminal.tables import new_table, show_heading
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.sensitivity import SensitivityIndices

# For each method: what it gives, and the name and first row of each index with its interval.
KINDS = {
    "sobol": ("Sobol indices", {"first order": 0, "total": 3}),
    "prcc": ("Partial rank correlations", {"PRCC": 0}),
}


def strongest_first(indices: SensitivityIndices, values: Vector) -> list[int]:
    """Return the positions of the varied names, by falling size of the total index or the PRCC.

    `values` has a column for each name, and the rows that `KINDS` describes.
    """
    _, kinds = KINDS[indices.method]
    row = max(kinds.values())
    return np.argsort(-np.abs(values[row]), kind="stable").tolist()


def caption(indices: SensitivityIndices) -> str:
    partial = " (partial)" if indices.is_partial else ""
    return f"{KINDS[indices.method][0]} with 95% intervals, from {indices.samples:,} samples{partial}"


def show_indices(indices: SensitivityIndices) -> None:
    """Print a table for each measure, with the indices and their intervals."""
    console = show_heading(indices.outline, caption(indices), indices.scenario)
    kinds = KINDS[indices.method][1]
    for k, (measure, values) in enumerate(indices.values.items()):
        titles = [title for kind in kinds for title in (kind, "interval")]
        if indices.method == "prcc":
            titles.append("p")
        table = new_table(printable(measure), "range", *titles, text_columns=(0, 1))
        for i in strongest_first(indices, values):
            item = indices.varied[i]
            shown = [f"{round(x, 3) + 0.0:.3f}" for x in values[:, i]]
            cells = [
                text
                for row in kinds.values()
                for text in (shown[row], f"{shown[row + 1]} to {shown[row + 2]}")
            ]
            if indices.method == "prcc":
                p_value = values[3, i]
                cells.append(f"{p_value:.2g}" if p_value >= 1e-9 else "<1e-09")
            table.add_row(
                Text(item.name, style="bold"),
                f"{item.low:g} to {item.high:g}{', log' if item.is_log else ''}",
                *cells,
            )
        if k > 0:
            console.print()
        console.print(table)
