"""The stages of a filter: one for each time at which something is observed.

A count covers a period, so its distribution also needs rows of the run from before its own time. Each
particle carries only the rows that later stages will need, so memory does not grow with the series.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.observations.row_plan import RowPlan
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.trajectory import Vector

# A time that is within this share of a step from a step's end has only been rounded.
_ROUNDING = 0.05


class Stage(NamedTuple):
    """One time of a filter, with what is observed then.

    On arrival a particle's rows are those that it carried, followed by those at `new_times`. Together they
    are at `times`.
    """

    time: float
    new_times: Vector
    times: Vector
    # Each series that has a value now, cut to that one row; and each one's position among all observations,
    # which are numbered series by series.
    observed: list[ObservedSeries]
    positions: list[int]
    # How the arguments of their distributions follow from the rows, and which rows that takes.
    plan: RowPlan | None
    picks: NDArray[np.intp]
    # The rows that are carried on.
    carried: NDArray[np.intp]


def plan_stages(
    series: Sequence[ObservedSeries], start: float, step: float | None, report_times: Vector | None = None
) -> list[Stage]:
    """Return the stages in order of time.

    Args:
        series: The data. A value of NaN is one to predict, which weighs no particle.
        start: The time at which the model starts.
        step: The length of the method's steps if they are fixed. Each time is moved to the nearest step.
        report_times: Further times that get a stage. If they are given, each stage also carries on its own
            last row, from which the next one's `incidence` counts.
    """

    def snapped(times: Vector) -> Vector:
        return times if step is None else start + step * np.rint((times - start) / step)

    rows_at: dict[float, list[tuple[ObservedSeries, int]]] = {}
    if report_times is not None:
        rows_at = {time: [] for time in snapped(report_times).tolist()}
    position = 0
    for item in series:
        for k, time in enumerate(snapped(item.t).tolist()):
            rows_at.setdefault(time, []).append((item.rows(slice(k, k + 1)), position))
            position += 1
    stage_times = sorted(rows_at)
    plans = [RowPlan([item for item, _ in rows_at[time]]) if rows_at[time] else None for time in stage_times]

    # For each time that needs a row, the last stage that reads it.
    last_reader: dict[float, int] = {}
    for k, (time, plan) in enumerate(zip(stage_times, plans, strict=True)):
        needed = [time, *(snapped(plan.times).tolist() if plan else ())]
        if report_times is not None:
            needed.append(stage_times[k - 1] if k else start)
        last_reader.update(dict.fromkeys(needed, k))
    all_times = np.array(sorted(last_reader))

    stages, first_new, carried_times = [], 0, np.zeros(0)
    for k, (time, plan) in enumerate(zip(stage_times, plans, strict=True)):
        end = int(np.searchsorted(all_times, time, side="right"))
        new_times = all_times[first_new:end]
        times = np.concatenate([carried_times, new_times])
        picks = np.searchsorted(times, snapped(plan.times))[plan.picks] if plan else np.zeros(0, dtype=int)
        carried = np.flatnonzero([last_reader[x] > k for x in times.tolist()])
        observed, positions = [x for x, _ in rows_at[time]], [x for _, x in rows_at[time]]
        stages.append(Stage(time, new_times, times, observed, positions, plan, picks, carried))
        first_new, carried_times = end, times[carried]
    return stages


def check_steps(outline: Outline, series: Sequence[ObservedSeries], step: float | None) -> list[Diagnostic]:
    """Refuse steps that are longer than the time between rows, and warn of rows that fall between steps."""
    if step is None:
        return []
    warnings = []
    for item in series:
        gaps = np.diff(item.t) if item.began is None else item.t - item.began
        if len(gaps) and gaps.min() < step * (1 - _ROUNDING):
            message = f"rows of `{item.name}` are {gaps.min():g} apart, and a step is {step:g} long"
            hint = "add up the rows" if outline.discrete else f"give a shorter {option('dt')}"
            raise error("E505", message, hint)
        times = item.t if item.began is None else np.concatenate([item.t, item.began])
        steps = (times - outline.start) / step
        offsets = np.abs(steps - np.rint(steps))
        if offsets.max() > _ROUNDING:
            message = (
                f"rows of `{item.name}` fall between steps of {step:g}, "
                f"so their times are moved by up to {offsets.max() * step:.3g}"
            )
            hint = f"give a {option('dt')} that divides the time from the start to each row"
            warnings.append(Diagnostic("W601", message, hint))
    return warnings[:1]


def with_future(series: Sequence[ObservedSeries], future: Sequence[ObservedSeries]) -> list[ObservedSeries]:
    """Return the series, followed by those of the future with NaN for their values."""
    return [*series, *(dataclasses.replace(item, values=np.full(len(item.t), np.nan)) for item in future)]
