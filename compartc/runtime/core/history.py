"""The history of the delayed values, as piecewise polynomials with a piece for each step.

It lies in `env`, beyond what the model uses. After a header come the length of each delay, the piece that
each last read, and then the pieces. A piece has its start, its length, the order of the lowest derivative
that may jump at its start, and then POWERS coefficients for each delayed value.
"""

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.primitives import shared

# The header. Between the stops at SINCE and UNTIL, no delayed value jumps.
SINCE, UNTIL, PIECES, LAGS, LAG_SLOT, HEADER = range(6)
# The entries of a piece.
PIECE_START, PIECE_LENGTH, SMOOTHNESS, COEFFICIENTS = range(4)
POWERS = 6


@shared
def time_tolerance(t: float, length: float) -> float:
    """Return a bound on the rounding error of a time that is `length` away from `t`."""
    return 4e-14 * (abs(t) + length)


@shared
def _recall(t: float, env: Doubles, base: int) -> float:
    """Write to `env` the delayed values at `t`, and their slopes. The history begins at `base`.

    The last piece is extrapolated to later times.
    """
    count = int(env[base + LAGS])
    slot = int(env[base + LAG_SLOT])
    last = int(env[base + PIECES]) - 1
    first = base + HEADER + 2 * count
    width = COEFFICIENTS + POWERS * count
    for k in range(count):
        length, piece = env[base + HEADER + k], int(env[base + HEADER + count + k])
        # At a stop, rounding must not decide on which side of a jump the value is read.
        margin = time_tolerance(t, length)
        inside = max(min(t, env[base + UNTIL] - margin), env[base + SINCE] + margin) - length
        while piece > 0 and env[first + piece * width] > inside:
            piece -= 1
        while piece < last and env[first + (piece + 1) * width] <= inside:
            piece += 1
        at = first + piece * width
        x = (t - length - env[at + PIECE_START]) / env[at + PIECE_LENGTH]
        value = slope = 0.0
        for j in range(POWERS - 1, -1, -1):  # Horner's rule
            value, slope = value * x + env[at + COEFFICIENTS + POWERS * k + j], slope * x + value
        env[base + HEADER + count + k] = piece
        env[slot + k] = value
        env[slot + count + k] = slope / env[at + PIECE_LENGTH]
    return 0.0
