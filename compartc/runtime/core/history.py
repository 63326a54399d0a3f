"""The past of all that is delayed: a polynomial for each step. It lies in `env`, beyond what the model uses.

After a header come the length of each delay, the piece at which each last looked, and then the pieces. A
piece has its start, its length, how smooth the past is at its start, and then the coefficients of each
delayed value.
"""

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.machine import shared

# The header. Between the stops at SINCE and UNTIL, no delayed value jumps.
SINCE, UNTIL, PIECES, LAGS, LAG_SLOT, HEADER = range(6)
BEGINS, LASTS, SMOOTHNESS, COEFFICIENTS = range(4)
POWERS = 6


@shared
def blur(t: float, length: float) -> float:
    """By how much a time that a delay leads to may be off."""
    return 4e-14 * (abs(t) + length)


@shared
def _recall(t: float, env: Doubles, base: int) -> float:
    """Sets the delayed values at a time, and their slopes. The last piece also serves for later times."""
    count, slot, last = int(env[base + LAGS]), int(env[base + LAG_SLOT]), int(env[base + PIECES]) - 1
    first, width = base + HEADER + 2 * count, COEFFICIENTS + POWERS * count
    for k in range(count):
        length, piece = env[base + HEADER + k], int(env[base + HEADER + count + k])
        # At a stop, rounding must not decide on which side of a jump the value is read.
        margin = blur(t, length)
        inside = max(min(t, env[base + UNTIL] - margin), env[base + SINCE] + margin) - length
        while piece > 0 and env[first + piece * width] > inside:
            piece -= 1
        while piece < last and env[first + (piece + 1) * width] <= inside:
            piece += 1
        at = first + piece * width
        x, value, slope = (t - length - env[at + BEGINS]) / env[at + LASTS], 0.0, 0.0
        for j in range(POWERS - 1, -1, -1):
            value, slope = value * x + env[at + COEFFICIENTS + POWERS * k + j], slope * x + value
        env[base + HEADER + count + k], env[slot + k], env[slot + count + k] = (
            piece,
            value,
            slope / env[at + LASTS],
        )
    return 0.0
