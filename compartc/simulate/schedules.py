"""Parameters that change over time: each row's values hold until the next row.

Among a run's values a schedule is one array, so that a new one compiles nothing. Each of its rows holds the
time of the next, and then its values.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.model.hidden_parameters import SCHEDULE, row_names
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

# The time of the row after the last.
_NEVER = 1e300


class Schedule(NamedTuple):
    """Piecewise constant values of some parameters or strata, which `columns` names.

    `values` is (times, columns), perhaps after an axis of members. The first row holds from the start.
    """

    columns: list[str]
    times: Vector
    values: Vector

    def at(self, times: Vector) -> Vector:
        """Return the row that holds at each of `times`."""
        rows = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        return self.values[..., rows, :]


def columns_of(schedules: Iterable[Schedule]) -> list[str]:
    """Return the parameters and strata that these schedules give, in order."""
    return [column for schedule in schedules for column in schedule.columns]


def acting_times(outline: Outline, times: Vector) -> Vector:
    """Return the distinct times, in order, at which rows with these times take effect.

    In a discrete model, a time between two steps is moved to the later one.
    """
    if not outline.discrete:
        return np.unique(times)
    return outline.start + outline.step * np.unique(np.ceil((times - outline.start) / outline.step - 1e-9))


def as_values(outline: Outline, schedules: Sequence[Schedule]) -> Values:
    """Return the values that give a run these schedules: one merged table, and its first row by name.

    The table has the shape (rows, 1 + columns), perhaps after an axis of members.
    """
    times = np.maximum(np.concatenate([[outline.start], *(x.times for x in schedules)]), outline.start)
    # Times that are closer than `tolerance` count as one.
    tolerance = 1e-9 * outline.step if outline.discrete else 1e-12 * np.abs(times).max()
    times = acting_times(outline, times)
    times = times[np.append(True, np.diff(times) > tolerance)]
    columns = [column for x in schedules for column in np.moveaxis(x.at(times + tolerance), -1, 0)]
    table = np.stack(np.broadcast_arrays(np.append(times[1:], _NEVER), *columns), axis=-1)
    return {SCHEDULE: table, **frozen_at({SCHEDULE: table}, outline.start)}


def rows_from(table: Vector, time: float) -> Vector:
    """Return the row of a merged table that holds at that time, and those after it."""
    ends = table.reshape(-1, *table.shape[-2:])[0, :, 0]
    return table[..., np.searchsorted(ends, time + 1e-14 * abs(time), side="right") :, :]


def frozen_at(values: Values, time: float) -> Values:
    """Return the values with the row that holds at that time, in place of the table."""
    table = values.get(SCHEDULE)
    if table is None:
        return values
    row = np.moveaxis(rows_from(table, time)[..., 0, :], -1, 0)
    present = {name: x if x.ndim else float(x) for name, x in zip(row_names(len(row) - 1), row, strict=True)}
    return {name: value for name, value in values.items() if name != SCHEDULE} | present


def with_table(p: Vector, values: Values) -> Vector:
    """Return `p` as a solver takes it: followed by the flattened table, if there is a schedule."""
    table = values.get(SCHEDULE)
    if table is None:
        return p
    flat = table.reshape(*table.shape[:-2], -1)
    return np.concatenate([p, np.broadcast_to(flat, (*p.shape[:-1], flat.shape[-1]))], axis=-1)
