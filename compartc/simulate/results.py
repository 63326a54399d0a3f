"""Runs an ensemble, and keeps its results in memory."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, Interrupted, error
from compartc.simulate.dispatch import Workers, run_tasks
from compartc.simulate.ensemble import ColumnCollector, Ensemble, RowsJob
from compartc.simulate.options import RunOptions
from compartc.simulate.tasks import Job, TaskResult
from compartc.simulate.times import MOST_VALUES
from compartc.simulate.trajectory import Trajectory, Vector, find_column, part_of
from compartc.simulate.values import in_stratum
from compartc.spelling import did_you_mean


class EnsembleResults(NamedTuple):
    """The trajectories or the summaries of an ensemble.

    `column` gives the array for one of `names`, with the members as its first axis. `is_partial` says that
    Ctrl-C ended the work early.
    """

    outline: Outline
    options: RunOptions
    t: Vector
    names: list[str]
    column: Callable[[str], Vector]
    outcomes: NDArray[np.int8]
    warnings: list[Diagnostic]
    is_partial: bool
    has_trajectories: bool = False
    # The compartments that are empty in an extinct run, if these are stochastic trajectories.
    carriers: tuple[str, ...] = ()

    def stored(self) -> "EnsembleResults":
        """Return the results with every column worked out, so that they can be pickled."""
        columns = {name: self.column(name) for name in self.names}
        outline = self.outline if self.has_trajectories else None
        return self._replace(column=functools.partial(_stored_column, outline, columns))


def _stored_column(outline: Outline | None, columns: dict[str, Vector], name: str) -> Vector:
    """Return a stored column. `outline` is None for summaries, which are not looked up by stratum."""
    if outline:
        whole, stratum = find_column(outline, name)
        return in_stratum(columns[whole], stratum)
    if name not in columns:
        raise KeyError(f"there is no summary `{name}`: {did_you_mean(str(name), columns)}")
    return columns[name]


def gather(
    ensemble: Ensemble, job: Job, where: Workers, shared: dict[str, Vector] | None = None
) -> ColumnCollector:
    """Do the job for every member, and return the columns. On Ctrl-C, return those that were finished."""
    gathered = ColumnCollector(ensemble.size, shared)

    def consume(result: TaskResult) -> None:
        ensemble.record(result)
        gathered.add(result)

    try:
        run_tasks([ensemble.workload(job)], where, consume)
    except Interrupted:
        if not gathered.done:
            raise
    return gathered


def trajectories(ensemble: Ensemble, where: Workers) -> EnsembleResults:
    """Run an ensemble, and return every compartment and output of every member."""
    outline = ensemble.runner.outline
    job = RowsJob(ensemble.runner, ensemble.options)
    width = outline.state_size + outline.size(outline.outputs)
    count = ensemble.size * len(job.times) * width
    if count > 2 * MOST_VALUES:
        hint = 'ask for `summaries`, such as `["peak(I)"]`, or give fewer `times`'
        raise error("E505", f"the trajectories would take {count * 8e-9:,.0f} GB", hint)
    job.shared_rows = np.empty((ensemble.size, len(job.times), job.solver.columns))
    if where.client is None:  # a task then holds no rows of its own, and so may be larger
        job.width = outline.state_size + outline.size(outline.parameters)
    gathered = gather(ensemble, job, where, {"rows": job.shared_rows})
    all_members = TaskResult(0, gathered.columns, gathered.outcomes, {}, {})
    outputs = functools.cache(lambda: job.outputs(all_members))
    # Outputs that can give no warning wait until they are read.
    if job.model.reproduction_numbers or outline.has_partial_outputs:
        job.check_finite(all_members, outputs())
        ensemble.outcomes.add_caveats(all_members)

    def column(name: str) -> Vector:
        whole, stratum = find_column(outline, name)
        if whole in outline.compartments:
            return in_stratum(part_of(outline, whole, gathered.columns["rows"]), stratum)
        return in_stratum(outputs()[whole], stratum)

    return EnsembleResults(
        outline,
        ensemble.options,
        job.times,
        [*outline.compartments, *outline.outputs],
        column,
        gathered.outcomes,
        ensemble.warnings(),
        gathered.done < ensemble.size,
        has_trajectories=True,
        carriers=job.model.carriers,
    )


def stochastic_run(ensemble: Ensemble, where: Workers) -> Trajectory:
    """Return the trajectory of an ensemble that has one member."""
    job = RowsJob(ensemble.runner, ensemble.options)
    rows, p, y0 = (column[0] for column in gather(ensemble, job, where).columns.values())
    return ensemble.runner.trajectory(
        job.model, ensemble.values, ensemble.options, job.times, p, y0, rows, ensemble.warnings()
    )
