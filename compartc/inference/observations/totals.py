"""The warning of a stratum that is the total of the others, as a nation is among its states."""

from collections.abc import Mapping

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# A total may hold a few places that the model lacks, but it is hardly ever less than its parts.
_MOST_LACKING, _MOST_EXCESS = 0.1, 0.001
_FEWEST_PARTS = 3
_FEWEST_ROWS = 5


def totals_among_strata(values: Mapping[str, Vector]) -> list[Diagnostic]:
    """Warn of each array whose largest series is, row by row, the sum of its other series."""
    arrays: dict[str, list[str]] = {}
    for name in values:
        arrays.setdefault(split_element(name)[0], []).append(name)
    warnings = []
    for names in arrays.values():
        if len(names) <= _FEWEST_PARTS:
            continue
        rows = np.nan_to_num([values[name] for name in names])
        largest = int(rows.sum(axis=1).argmax())
        total = rows[largest]
        if np.count_nonzero(total) < _FEWEST_ROWS:
            continue
        excess = (rows.sum(axis=0) - 2 * total)[total != 0] / total.sum()
        if excess[excess > 0].sum() < _MOST_EXCESS and -excess.sum() < _MOST_LACKING:
            message = (
                f"`{names[largest]}` is the sum of the other strata, but is taken as one more of them, "
                "so a sum over all counts everyone twice"
            )
            hint = "remove its label from the index, or from the file that the index reads"
            warnings.append(Diagnostic("W601", message, hint))
    return warnings
