"""Outputs in the rows at which a run slides along a threshold: the mix of those on its two sides."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles


def mixed(outputs: Callable[..., Sequence[Any]], first: int) -> Callable[..., Sequence[Any]]:
    """The columns from `first` on are 0 off a threshold, and on it 1 plus the share of its upper side."""

    def of_rows(t: Doubles, y: Doubles, *rest: Any) -> Sequence[Any]:
        shares = y[first:]
        if not (sliding := [k for k, share in enumerate(shares) if (share > 0).any()]):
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
