"""The search for the peaks that outputs and summaries read, in the dense output of a step."""

from typing import Any

import numpy as np

from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import note_peaks
from compartc.runtime.jit.primitives import (
    inner,
    method_pointer,
    starting_at,
)
from compartc.runtime.ode.sampling import PARTS, PARTS_OF_SERIES, as_event_locator, sample_evenly, state_at
from compartc.runtime.ode.state import OdeRun, as_ode_run

_GOLDEN = 0.3819660112501051


def add_peaks(model: Model, run: OdeRun) -> None:
    """Give a new run the method that locates its peaks."""
    run.locate_peaks = method_pointer(locate_peaks)


def locate_peaks(handle: Any) -> float:
    """Search the last step for peaks, up to `run.reached`, wherever a parabola turns near a record."""
    run = as_ode_run(handle)
    locator = as_event_locator(run.locator)
    parts = PARTS_OF_SERIES // 2 if run.order else PARTS
    count, heights = run.peaks, locator.samples
    sample_evenly(run, run.reached, parts)
    note_peaks(run, run.t, run.y, heights)
    for point in range(parts):
        state = starting_at(locator.states, point * run.size)
        note_peaks(run, locator.sample_times[point], state, starting_at(heights, (point + 1) * count))
    for point in range(parts - 1):
        for k in range(count):
            at = point * count + k
            first, second, third = heights[at], heights[at + count], heights[at + 2 * count]
            bend = 2.0 * second - first - third
            # Every other parabola lies between two others, and need only see to its middle.
            if (
                abs(third - first) < (1.0 if point % 2 else 3.0) * bend
                and max(first, second, third) + bend >= run.env[run.peak_slots[k]]
            ):
                _search_peak(
                    run,
                    k,
                    locator.sample_times[point - 1] if point else run.t,
                    locator.sample_times[point + 1],
                )
    return 0.0


@inner
def _search_peak(run: OdeRun, k: int, low: float, high: float) -> None:
    """Maximise peak k's value by Brent's method (1973): parabolic steps, or else golden sections.

    `best`, `second` and `third` are the three best times, with the heights `top`, `below` and `lowest`.
    """
    close = 2e-8 * (high - low) + slack(high)
    best = second = third = 0.5 * (low + high)
    top = below = lowest = _height_at(run, k, best)
    move = earlier = 0.0
    while max(best - low, high - best) > 2.0 * close:
        a, b = (best - second) * (top - lowest), (best - third) * (top - below)
        turn = ((best - third) * b - (best - second) * a) / np.float64(2.0 * (a - b))
        further = (high if high - best > best - low else low) - best
        if not abs(turn) < 0.5 * abs(earlier) or not low < best + turn < high:
            earlier, move = further, _GOLDEN * further
        else:
            is_apart = min(abs(turn), best + turn - low - close, high - close - best - turn) > close
            earlier, move = move, turn if is_apart else np.copysign(close, further)
        t = best + move
        height = _height_at(run, k, t)
        if height > top:
            low, high = (best, high) if t > best else (low, best)
            best, second, third, top, below, lowest = t, best, second, height, top, below
            continue
        low, high = (low, t) if t > best else (t, high)
        if height >= below or second == best:
            second, third, below, lowest = t, second, height, below
        elif height >= lowest or third in (best, second):
            third, lowest = t, height


@inner
def _height_at(run: OdeRun, k: int, t: float) -> float:
    """Return peak k's value at `t`, and record any new maximum of any peak."""
    note_peaks(run, t, state_at(run, t), run.heights)
    return run.heights[k]
