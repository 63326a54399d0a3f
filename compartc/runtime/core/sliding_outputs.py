"""Outputs while a run slides along a threshold: the weighted mean of those on its two sides."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles


def with_mixed_sides(outputs: Callable[..., Sequence[Any]], first: int) -> Callable[..., Sequence[Any]]:
    """Return `outputs` wrapped so that it mixes the two sides of each threshold.

    The columns from `first` on are 0 off a threshold, and on it 1 plus the weight of its upper side.
    `outputs` itself reads 1 there as the lower side, and 2 as the upper.
    """

    def mixed_outputs(t: Doubles, y: Doubles, *rest: Any) -> Sequence[Any]:
        """Return the outputs on the lower sides, plus each threshold's weight times the jump across it."""
        shares = y[first:]
        sliding = [k for k, share in enumerate(shares) if (share > 0).any()]
        if not sliding:
            return outputs(t, y, *rest)
        sides = np.concatenate([y[:first], np.minimum(shares, 1.0)])
        lower = [np.array(x) for x in outputs(t, sides, *rest)]
        totals = list(lower)
        for k in sliding:
            sides[first + k] *= 2.0
            weight = np.maximum(shares[k] - 1.0, 0.0)
            for i, (below, above) in enumerate(zip(lower, outputs(t, sides, *rest), strict=True)):
                # An output that is the same on both sides may be infinite, and then has no jump.
                jump = np.where((weight > 0) & (below != above), above - below, 0.0)
                totals[i] = totals[i] + weight * jump
            sides[first + k] /= 2.0
        return totals

    return np.errstate(all="ignore")(mixed_outputs)
