"""The warning of a stratum that is the total of the others, as a nation is among its states."""

from collections.abc import Mapping

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element

# A total may hold a few small places that the model lacks.
_TOLERANCE = 0.03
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
        mismatch = np.abs(rows.sum(axis=0) - 2 * total).sum()
        if np.count_nonzero(total) >= _FEWEST_ROWS and mismatch < _TOLERANCE * total.sum():
            message = (
                f"`{names[largest]}` is the sum of the other strata, but is taken as one more of them, "
                "so its results need not agree with theirs"
            )
            hint = "to count everyone once, remove its label from the index"
            warnings.append(Diagnostic("W601", message, hint))
    return warnings
