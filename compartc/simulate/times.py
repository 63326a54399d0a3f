"""The output times of a run."""

import datetime
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.simulate.arguments import option_value
from compartc.timegrid import as_ratio, is_on_grid

if TYPE_CHECKING:
    from compartc.tables.time_columns import Calendar

MOST_VALUES, _MOST_ROWS = 500_000_000, 20_000_000


def output_times(outline: Outline, until: Any, step: Any) -> NDArray[np.float64]:
    """Return the times of the rows. `until` and `step` are the spec's where they are None."""
    end, stride = end_and_step(outline, until, step)
    rows = (end - outline.start) / stride + 1
    check_rows(outline, rows)
    if rows > 10_000:
        return _grid(outline.start, end, stride)
    return _shared_grid(outline.start, end, stride).copy()


def end_and_step(outline: Outline, until: Any, step: Any) -> tuple[float, float]:
    """Return the checked end of the run, and the time between two rows."""
    end = outline.end if until is None else option_value("until", until, outline)
    stride = outline.step if step is None else option_value("step", step, outline)
    if end < outline.start:
        hint = "give a later time"
        raise error("E505", f"the run cannot end at {end:g}, before its start at {outline.start:g}", hint)
    if stride <= 0:
        raise error("E505", f"the step must be positive, not {stride:g}", "give the time between two rows")
    if outline.discrete:
        for name, value, origin in (("step", stride, 0.0), ("until", end, outline.start)):
            if not is_on_grid(value, origin, outline.step) or stride < outline.step / 2:
                message = f"{option(name)} is {value:g}, which falls between the steps of this discrete model"
                hint = f"it moves in steps of {outline.step:g} from {outline.start:g}: choose one"
                raise error("E505", message, hint)
    return end, stride


def check_rows(outline: Outline, rows: float) -> None:
    """Raise CompartcError if a run with that many rows would be too large."""
    width = 1 + outline.state_size + outline.size(outline.outputs)
    if rows > _MOST_ROWS or rows * width > MOST_VALUES:
        message = (
            f"{rows:.3g} rows of {width:,} values pass the limit of {_MOST_ROWS:,} rows "
            f"or {MOST_VALUES:,} values"
        )
        raise error("E505", message, "give a longer step, or end the run sooner")


def _grid(start: float, end: float, step: float) -> NDArray[np.float64]:
    """Return evenly spaced times from `start`. The last is always `end`, even if that step is shorter."""
    first, stride, scale = as_ratio(start, step)
    steps = (end - start) / step
    count = round(steps) if is_on_grid(end, start, step) and steps > 0.5 else math.ceil(steps)
    return np.append((first + np.arange(count) * stride) / scale, end)


_shared_grid = functools.lru_cache(maxsize=32)(_grid)


def dates_of(outline: Outline, times: NDArray[np.floating[Any]]) -> NDArray[np.datetime64] | None:
    """Return the date of each time, or None if the spec has no first day.

    Their unit is days if every time is a whole day, and otherwise seconds.
    """
    if outline.first_day is None:
        return None
    days = times - outline.start
    unit, counts = ("D", days) if np.allclose(days, np.rint(days), rtol=0, atol=1e-9) else ("s", days * 86400)
    return np.datetime64(outline.first_day, "D") + np.rint(counts).astype(f"timedelta64[{unit}]")


def calendar_of(outline: Outline) -> "Calendar":
    from compartc.tables.time_columns import Calendar

    return Calendar(
        datetime.date.fromisoformat(outline.first_day) if outline.first_day else None, outline.start
    )


def dates_or_times(outline: Outline, times: NDArray[np.floating[Any]]) -> Any:
    """Return the values for a plot's time axis: dates if the spec has a first day, or else times."""
    return dates_of(outline, times) if outline.first_day else times
