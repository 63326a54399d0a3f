"""A filter's result, as a person reads it on a terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartc.diagnostics import printable
from compartc.inference.observations.version_notes import version_of
from compartc.report.terminal.inference import rough, sampled_rows, time_in_words
from compartc.report.terminal.tables import new_table, series_named, show_heading

if TYPE_CHECKING:
    from compartc.inference.filtering.filtered import FilterResult

_MOST_COLUMNS = 5


def show_filtered(filtered: FilterResult) -> None:
    """Print the log-likelihood, and the filtered means and the diagnostics at a few times."""
    outline = filtered.outline
    series = series_named({item.name: item.header for item in filtered.series}, version_of(filtered.series))
    note = f"Particle filter of {filtered.filter.size:,} values of {series}"
    console = show_heading(outline, note, filtered.options.scenario)
    console.print(
        f"Log-likelihood {filtered.log_likelihood:.7g}, with a standard error of {filtered.se:.2g}",
        style="bold",
        end="\n\n",
    )
    names = filtered.names[:_MOST_COLUMNS]
    table = new_table("", *map(printable, names), "log-lik.", "ESS")
    states, shares, effective = filtered.states, filtered.shares_by_time, filtered.effective
    for k in sampled_rows(len(filtered.t)):
        means = map(rough, states[k, : len(names), 0])
        table.add_row(
            time_in_words(outline, filtered.t[k]), *means, f"{shares[k]:.2f}", f"{effective[k]:,.0f}"
        )
    console.print(table)
    console.print(
        f"\nMeans given the data so far. -o FILE has every row and column, with 95% bands.\n"
        f"{filtered.filters} filters of {filtered.filter.note(filtered.particles)}, seed {filtered.seed}. "
        f"The least ESS is {effective.min():,.0f}.",
        style="dim",
    )
