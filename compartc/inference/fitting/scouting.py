"""A search over all orders of magnitude, for when the first guess may have been of the wrong one."""

import numpy as np

from compartc.inference.fitting.climb import climb
from compartc.inference.fitting.likelihood import Likelihood, U
from compartc.inference.fitting.unknowns import TRIED_FOR_EACH_START, Unknowns
from compartc.simulate.batches import FAILED, NEVER, Batch, Task
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import solver_settings
from compartc.simulate.schedules import with_table
from compartc.simulate.trajectory import Vector

_SIZES = 10.0 ** np.arange(-20, 17)
# Methods and counts of steps. A wild value can make a run endless, or call for a solver not yet compiled.
_EFFORTS = (("explicit", 400), ("auto", 2_000), ("auto", 20_000), ("auto", 200_000))


class _Brief(RowsJob):
    """Gives up on a member after so many steps."""

    steps = 0

    def __call__(self, task: Task, halt: object = NEVER) -> Batch:
        module, options = self.module, self.options
        p, y0 = self.runner.start(module, task.values, task.size)
        rows = np.empty((task.size, len(self.times), self.solver.columns))
        settings = *solver_settings(self.runner.outline, options), self.steps
        outcomes = self.solver.solve_into(
            rows, self.times, with_table(p, task.values), y0, 0, *settings
        ).outcomes
        return Batch(task.first, {"rows": rows, "p": p, "y0": y0}, outcomes, {}, {})


def scout(
    exact: Likelihood[Unknowns], rough: Likelihood[Unknowns], best: Vector, starts: int, seed: int
) -> tuple[Vector, Vector, float]:
    """The highest summit that was found: its values, their usual sizes, and its log-likelihood."""
    unknowns, screen = exact.unknowns, brief(rough, best)
    groups = [_walks(screen, x) for x in np.unique([best, unknowns.guess], axis=0)]
    if len(best) > 1:  # one value may have no effect until another is of the right size
        reached = np.concatenate([values for values, _ in groups])
        generator, count = np.random.default_rng(seed), TRIED_FOR_EACH_START * starts
        mixed = np.transpose([generator.choice(np.unique(column), count) for column in reached.T])
        groups.append((mixed, screen.heights(mixed)))
    chosen = [best[None]]
    for values, heights in groups:
        # One point stands for a whole plateau.
        levels, firsts = np.unique(-heights.round(3), return_index=True)
        chosen.append(values[firsts[np.isfinite(levels)][:starts]])
    wide = exact.copy(unknowns=unknowns.over_all_sizes())
    points = wide.unknowns.coordinates(np.concatenate(chosen))
    summit = climb(lambda x, _: wide.shape(x), points, wide.unknowns.box, 1e-5, are_rivals=True)
    k = summit.shape.height.argmax()
    values, is_felt = wide.unknowns.values(summit.points[k]), summit.shape.curvature[k].diagonal() > 0.01
    usual = np.where(is_felt & (values != 0), np.abs(values), unknowns.usual)
    return values, usual, float(summit.shape.height[k])


def brief(rough: Likelihood[U], values: Vector) -> Likelihood[U]:
    """With the least effort that is ample at these values."""
    runner, options = rough.job.runner, rough.job.options
    if runner.outline.discrete:  # every run has the same steps
        return rough
    for method, steps in _EFFORTS:
        job = _Brief(runner, options._replace(method=method))
        job.steps = steps // 4 + len(job.times)
        is_ample = job(Task(0, 1, rough.unknowns.for_members(values[None]))).outcomes[0] != FAILED
        job.steps *= 4
        if is_ample:
            break
    return rough.copy(job=job)


def _walks(screen: Likelihood[Unknowns], origin: Vector) -> tuple[Vector, Vector]:
    """Values that differ from `origin` in one unknown, by powers of ten, and their heights."""
    unknowns, values, heights = screen.unknowns, [origin], [screen.heights(origin[None])[0]]
    for k, start in enumerate(origin):
        stops = np.unique(np.clip([*-_SIZES, *_SIZES], unknowns.low[k], unknowns.high[k]))
        for way in (stops[stops > start], stops[stops < start][::-1]):
            has_run = np.isfinite(heights[0])
            for stop in way:
                values.append(point := np.where(np.arange(len(origin)) == k, stop, origin))
                heights.append(height := screen.heights(point[None])[0])
                if has_run and not np.isfinite(height):  # further on, runs only fail at a cost
                    break
                has_run |= np.isfinite(height)
    return np.array(values), np.array(heights)
