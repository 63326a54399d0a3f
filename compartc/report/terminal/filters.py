"""A filter's result, as a person reads it on a terminal."""

from __future__ import annotations

from compartc.diagnostics import printable
from compartc.inference.filtering.filtered import FilterResult
from compartc.inference.filtering.states_table import StatesTable
from compartc.inference.observations.version_notes import version_of
from compartc.report.terminal.inference import rough, sampled_rows, time_in_words
from compartc.report.terminal.tables import new_table, series_named, show_heading

_MOST_COLUMNS = 5


def show_filtered(filtered: StatesTable) -> None:
    """Print the log-likelihood, and the hidden states and the diagnostics at a few times."""
    outline = filtered.outline
    series = series_named({item.name: item.header for item in filtered.series}, version_of(filtered.series))
    kind = "Particle" if isinstance(filtered, FilterResult) else "Kalman"
    note = f"{kind} filter of {len(filtered.shares):,} values of {series}"
    console = show_heading(outline, note, filtered.options.scenario)
    console.print(filtered.summary_line, style="bold", end="\n\n")
    names = filtered.names[:_MOST_COLUMNS]
    diagnostics = {"log-lik.": [f"{x:.2f}" for x in filtered.shares_by_time]}
    footer = "Smoothed: medians given all data. -o FILE has every row and column, with 95% bands."
    if isinstance(filtered, FilterResult):
        diagnostics["ESS"] = [f"{x:,.0f}" for x in filtered.effective]
        footer = (
            f"Means given the data so far. -o FILE has every row and column, with 95% bands.\n"
            f"{filtered.filters} filters of {filtered.filter.note(filtered.particles)}, "
            f"seed {filtered.seed}. The least ESS is {filtered.effective.min():,.0f}."
        )
    table = new_table("", *map(printable, names), *diagnostics)
    for k in sampled_rows(len(filtered.t)):
        centres = map(rough, filtered.states[k, : len(names), 0])
        table.add_row(time_in_words(outline, filtered.t[k]), *centres, *(x[k] for x in diagnostics.values()))
    console.print(table)
    console.print(f"\n{footer}", style="dim")
