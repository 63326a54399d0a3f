"""Outputs while a run slides along a threshold: the weighted mean of those on its two sides."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles


def mixed(outputs: Callable[..., Sequence[Any]], first: int) -> Callable[..., Sequence[Any]]:
    """Return `outputs` wrapped so that it mixes the two sides of each threshold.

    The columns from `first` on are 0 off a threshold, and on it 1 plus the weight of its upper side.
    `outputs` itself reads 1 there as the lower side, and 2 as the upper.
    """

    def of_rows(t: Doubles, y: Doubles, *rest: Any) -> Sequence[Any]:
        shares = y[first:]
        sliding = [k for k, share in enumerate(shares) if (share > 0).any()]
        if not sliding:
            return outputs(t, y, *rest)
        sides = np.concatenate([y[:first], np.minimum(shares, 1.0)])
        lower = totals = [np.array(x) for x in outputs(t, sides, *rest)]
        for k in sliding:
            sides[first + k] *= 2.0
            weight = np.maximum(shares[k] - 1.0, 0.0)
            pairs = zip(totals, lower, outputs(t, sides, *rest), strict=True)
            totals = [total + weight * np.where((weight > 0) & (a != b), b - a, 0.0) for total, a, b in pairs]
            sides[first + k] /= 2.0
        return totals

    return np.errstate(all="ignore")(of_rows)
