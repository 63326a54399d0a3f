"""Sensitivity indices on a terminal."""

import numpy as np
from rich.text import Text

from compartc.diagnostics import printable
from compartc.report.terminal.tables import new_table, show_heading
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.sensitivity import Indices

# For each method: what it gives, and the name and first row of each index with its interval.
KINDS = {
    "sobol": ("Sobol indices", {"first order": 0, "total": 3}),
    "prcc": ("Partial rank correlations", {"PRCC": 0}),
}


def strongest_first(indices: Indices, values: Vector) -> list[int]:
    return np.argsort(-np.abs(values[max(KINDS[indices.method][1].values())]), kind="stable").tolist()


def caption(indices: Indices) -> str:
    partial = " (partial)" * indices.is_partial
    return f"{KINDS[indices.method][0]} with 95% intervals, from {indices.samples:,} samples{partial}"


def show_indices(indices: Indices) -> None:
    console = show_heading(indices.outline, caption(indices), indices.scenario)
    kinds = KINDS[indices.method][1]
    for k, (measure, values) in enumerate(indices.values.items()):
        titles = [title for kind in kinds for title in (kind, "interval")] + ["p"] * (
            indices.method == "prcc"
        )
        table = new_table(printable(measure), "range", *titles, text_columns=(0, 1))
        for i in strongest_first(indices, values):
            item, shown = indices.varied[i], [f"{round(x, 3) + 0.0:.3f}" for x in values[:, i]]
            cells = [
                text
                for row in kinds.values()
                for text in (shown[row], f"{shown[row + 1]} to {shown[row + 2]}")
            ]
            cells += [f"{values[3, i]:.2g}" if values[3, i] >= 1e-9 else "<1e-09"] * (
                indices.method == "prcc"
            )
            table.add_row(
                Text(item.name, style="bold"), f"{item.low:g} to {item.high:g}{', log' * item.is_log}", *cells
            )
        console.print(*[""] * bool(k), table)
