"""What both filters need of their data: a distribution for each series, and single rows to name."""

from collections.abc import Sequence

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.inference.observations.series import SQUARES, ObservedSeries
from compartc.simulate.times import dates_of


def require_distributions(series: Sequence[ObservedSeries]) -> None:
    """Raise CompartcError if a series has no `observe` statement."""
    for item in series:
        if item.family == SQUARES:
            hint = f"say how the data scatter, as in `observe cases ~ negbin({item.name}, k)`"
            raise error("E505", f"a filter needs an `observe` statement for `{item.header}`", hint)


def row_at(series: Sequence[ObservedSeries], position: int) -> ObservedSeries:
    """Return one observation as a series of one row. Positions count through each series in turn."""
    for item in series:
        if position < len(item.t):
            break
        position -= len(item.t)
    return item.rows(slice(position, position + 1))


def row_in_words(outline: Outline, row: ObservedSeries) -> str:
    """Return a series' first value and its time, such as "`cases` = 3 on 2020-03-01"."""
    dates = dates_of(outline, row.t)
    when = f"at t = {row.t[0]:g}" if dates is None else f"on {dates[0]}"
    return f"`{row.name}` = {row.values[0]:g} {when}"
