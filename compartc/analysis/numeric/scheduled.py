"""What the analysis misses of a schedule or an input, since it takes one row of each."""

from typing import NamedTuple

import numpy as np

from compartc.analysis.numeric.late_changes import LateChanges, late_changes
from compartc.diagnostics import Diagnostic
from compartc.model.graph import Graph
from compartc.model.omissions import rises_and_falls
from compartc.model.seasons import changes_within
from compartc.model.shadows import SCHEDULE, row_names
from compartc.simulate.schedules import rows_from
from compartc.simulate.values import Values
from compartc.spelling import listed

_AT_OTHER_TIMES = "work it out `at` other times too; `output R0` in a run follows it"
_IF_SEASONAL = (
    "work it out `at` other times too; if it is seasonal, `periodic_R0(365)` follows one period of it"
)


class LaterChanges(NamedTuple):
    """What steers a run and changes after `time`, so that an analysis at that time misses it.

    `changing` names a schedule's columns, `swinging` those of them that rise and fall, and `inputs` the
    inputs not known as seasonal. `late` holds earlier changes that a delay still keeps from the rates.
    """

    time: float = 0.0
    changing: tuple[str, ...] = ()
    swinging: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    late: LateChanges = LateChanges()

    @property
    def doubts(self) -> list[Diagnostic]:
        """Return all the warnings about these changes."""
        return [*self.late.doubts, *self._doubts_of_later_rows]

    @property
    def _doubts_of_later_rows(self) -> list[Diagnostic]:
        if not self.inputs:
            return self.doubts_of_schedule
        message = (
            f"time is frozen at t = {self.time:g}, but later rows of the data change {listed(self.inputs)}"
        )
        return [*self.doubts_of_schedule, Diagnostic("W305", message, _IF_SEASONAL)]

    @property
    def doubts_of_schedule(self) -> list[Diagnostic]:
        """Return a warning if the schedule changes anything later."""
        if not self.changing:
            return []
        message = (
            f"time is frozen at t = {self.time:g}, but the schedule changes {listed(self.changing)} later"
        )
        return [Diagnostic("W305", message, _AT_OTHER_TIMES)]


NO_CHANGES = LaterChanges()


def unseen_in(graph: Graph, values: Values, time: float) -> LaterChanges:
    """Return the changes that an analysis at `time` misses, with these values."""
    return _later_rows(graph, values, time)._replace(late=late_changes(graph, values, time))


def _later_rows(graph: Graph, values: Values, time: float) -> LaterChanges:
    """Return the columns of the schedule, and the inputs, that steer a run and change after `time`."""
    if not (SCHEDULE in values or graph.inputs):
        return NO_CHANGES
    held = [name for name, value in values.items() if not np.isnan(value).any()]
    steering = (*graph.rates, *(x for event in graph.own_events for x in event.formulas()))
    read = graph.rests_on(*steering, held=held)
    inputs = tuple(
        name
        for name, x in graph.inputs.items()
        if name in read and changes_within(x, time, np.inf) and not rises_and_falls(x.values)
    )
    if SCHEDULE not in values:
        return LaterChanges(time, inputs=inputs)
    rows = rows_from(values[SCHEDULE], time)
    columns = np.moveaxis(rows.reshape(-1, *rows.shape[-2:]), -1, 0)[1:]  # each by member and row
    named = zip(graph.scheduled, row_names(len(columns))[1:], columns, strict=True)
    changing = {name: x for name, hidden, x in named if hidden in read and np.diff(x).any()}
    swinging = (name for name, members in changing.items() if any(map(rises_and_falls, members)))
    return LaterChanges(time, tuple(changing), tuple(swinging), inputs)


def is_of_schedule(doubt: Diagnostic) -> bool:
    """Return whether this is the warning that a schedule changes later."""
    return doubt.hint == _AT_OTHER_TIMES
