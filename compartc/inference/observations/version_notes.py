"""What results say of the version of their data, and of the correction of its recent rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.observations.series import ObservedSeries
from compartc.spelling import split_element


def version_of(series: Sequence[ObservedSeries]) -> str | None:
    """Return the name of the latest version that these series were read from, if their tables have any."""
    return max((x.source.table.as_of for x in series if x.source and x.source.table.as_of), default=None)


def data_fields(series: Sequence[ObservedSeries]) -> dict[str, Any]:
    """Return the entries of a result's JSON that say which columns and which version were used, and how."""
    fields: dict[str, Any] = {"series": {item.name: item.header for item in series}}
    if as_of := version_of(series):
        fields["as_of"] = as_of
        fields["revisions"] = {}
    for item in series:
        if item.completeness is None or item.revision_sd is None:
            continue
        first = int(np.argmax((item.completeness != 1) | (item.revision_sd > 0)))
        fields["revisions"][item.name] = {
            "t": item.t[first:].tolist(),
            "completeness": item.completeness[first:].tolist(),
            "sd": item.revision_sd[first:].tolist(),
        }
    return fields


def revision_warnings(series: Sequence[ObservedSeries]) -> list[Diagnostic]:
    """Return a warning for each observation whose rows are corrected, which says by how much."""
    last_rows: dict[str, list[tuple[float, float]]] = {}
    for item in series:
        if item.completeness is not None and item.revision_sd is not None:
            last_row = item.completeness[-1], item.revision_sd[-1]
            last_rows.setdefault(split_element(item.name)[0], []).append(last_row)
    warnings = []
    for name, rows in last_rows.items():
        completeness, sd = np.transpose(rows)
        message = (
            f"as of {version_of(series)}, the last row of `{name}` is taken as {np.median(completeness):.0%} "
            f"complete, give or take {np.median(completeness * sd):.0%}"
        )
        if np.ptp(completeness) > 0.01:
            message += f" (its strata as {completeness.min():.0%} to {completeness.max():.0%})"
        hint = (
            "rows of its age were revised so before; "
            f"to take all rows as final, give {option('revisions', 'ignore')}"
        )
        warnings.append(Diagnostic("W618", message, hint))
    return warnings
