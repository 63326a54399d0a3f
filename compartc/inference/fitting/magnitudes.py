"""A search over all orders of magnitude, for when the first guess may have been of the wrong one."""

import numpy as np

from compartc.inference.fitting.likelihood import Likelihood, U
from compartc.inference.fitting.scoring import fisher_scoring
from compartc.inference.fitting.unknowns import TRIED_FOR_EACH_START, Unknowns
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import solver_settings
from compartc.simulate.schedules import with_table
from compartc.simulate.tasks import FAILED, NO_HALT, Task, TaskResult
from compartc.simulate.trajectory import Vector

_SIZES = 10.0 ** np.arange(-20, 17)
# Methods and counts of steps. A wild value can make a run endless, or call for a solver not yet compiled.
_EFFORTS = (("explicit", 400), ("auto", 2_000), ("auto", 20_000), ("auto", 200_000))


class _StepLimitedJob(RowsJob):
    """A job that gives up on a member after `max_steps` steps of the solver."""

    max_steps = 0

    def __call__(self, task: Task, halt: object = NO_HALT) -> TaskResult:
        module, options = self.module, self.options
        p, y0 = self.runner.start(module, task.values, task.size)
        rows = np.empty((task.size, len(self.times), self.solver.columns))
        settings = *solver_settings(self.runner.outline, options), self.max_steps
        outcomes = self.solver.solve_into(
            rows, self.times, with_table(p, task.values), y0, 0, *settings
        ).outcomes
        return TaskResult(task.first, {"rows": rows, "p": p, "y0": y0}, outcomes, {}, {})


def search_magnitudes(
    exact: Likelihood[Unknowns], rough: Likelihood[Unknowns], best: Vector, starts: int, seed: int
) -> tuple[Vector, Vector, float]:
    """Return the best values that are found, their usual sizes, and their log-likelihood.

    Each unknown is scanned by powers of ten, from `best` and from the first guess. The likelihood `rough`,
    which is cheaper, screens those points and random mixtures of them. Fisher scoring then maximises `exact`
    from the most likely.
    """
    unknowns = exact.unknowns
    screen = with_step_limit(rough, best)
    groups = [_scan_axes(screen, origin) for origin in np.unique([best, unknowns.guess], axis=0)]
    if len(best) > 1:  # one value may have no effect until another is of the right size
        reached = np.concatenate([values for values, _ in groups])
        generator = np.random.default_rng(seed)
        count = TRIED_FOR_EACH_START * starts
        mixed = np.transpose([generator.choice(np.unique(column), count) for column in reached.T])
        groups.append((mixed, screen.heights(mixed)))
    chosen = [best[None]]
    for values, log_likelihoods in groups:
        # One point stands for a whole plateau.
        levels, firsts = np.unique(-log_likelihoods.round(3), return_index=True)
        chosen.append(values[firsts[np.isfinite(levels)][:starts]])
    wide = exact.copy(unknowns=unknowns.over_all_sizes())
    points = wide.unknowns.coordinates(np.concatenate(chosen))
    result = fisher_scoring(
        lambda x, _: wide.quadratic_model(x), points, bounds=wide.unknowns.box, tol=1e-5, best_only=True
    )
    k = result.objective.log_density.argmax()
    values = wide.unknowns.values(result.points[k])
    has_effect = result.objective.fisher_information[k].diagonal() > 0.01
    usual = np.where(has_effect & (values != 0), np.abs(values), unknowns.usual)
    return values, usual, float(result.objective.log_density[k])


def with_step_limit(rough: Likelihood[U], values: Vector) -> Likelihood[U]:
    """Return the likelihood with the cheapest method and limit of steps that are ample at these values."""
    runner, options = rough.job.runner, rough.job.options
    if runner.outline.discrete:  # every run has the same steps
        return rough
    for method, steps in _EFFORTS:
        job = _StepLimitedJob(runner, options._replace(method=method))
        job.max_steps = steps // 4 + len(job.times)
        is_ample = job(Task(0, 1, rough.unknowns.for_members(values[None]))).outcomes[0] != FAILED
        job.max_steps *= 4
        if is_ample:
            break
    return rough.copy(job=job)


def _scan_axes(screen: Likelihood[Unknowns], origin: Vector) -> tuple[Vector, Vector]:
    """Return values that differ from `origin` in one unknown, by powers of ten, and their log-likelihoods."""
    unknowns = screen.unknowns
    points = [origin]
    log_likelihoods = [screen.heights(origin[None])[0]]
    for k, start in enumerate(origin):
        if unknowns.is_weekday[k]:
            continue
        stops = np.unique(np.clip([*-_SIZES, *_SIZES], unknowns.low[k], unknowns.high[k]))
        for way in (stops[stops > start], stops[stops < start][::-1]):
            has_run = np.isfinite(log_likelihoods[0])
            for stop in way:
                point = np.where(np.arange(len(origin)) == k, stop, origin)
                log_likelihood = screen.heights(point[None])[0]
                points.append(point)
                log_likelihoods.append(log_likelihood)
                if has_run and not np.isfinite(log_likelihood):  # further on, runs only fail at a cost
                    break
                has_run |= np.isfinite(log_likelihood)
    return np.array(points), np.array(log_likelihoods)
