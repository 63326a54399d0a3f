"""Sample paths of the future: from a draw of the filtered states, on through the model with its noise.

Where the filter's past errors have Student's tails, each path scales all its chance by one random factor,
which gives it those tails too.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.sample_paths import SamplePaths, by_series, observe
from compartc.inference.filtering.stages import with_future
from compartc.inference.kalman.filter import COARSE, FilterPass, KalmanFilter
from compartc.inference.kalman.normal_states import NormalStates
from compartc.inference.kalman.plan import Indices
from compartc.inference.kalman.residuals import within_domain
from compartc.inference.observations.series import ObservedSeries
from compartc.model.distributions import OBSERVATION_FAMILIES, ObservationFamily
from compartc.progress import Progress
from compartc.runtime.kalman import state as ks
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

_LARGEST_SCALE = 4.0
# What a path changes in a run, beside `y`.
_NUMBERS = ("t", "stop", "arrived_at", "phase", "is_resumed", "schedule_row", "steps", "status")
_VECTORS = ("env", "last_due", "pending")


def future_paths(
    past: KalmanFilter, future: Sequence[ObservedSeries], values: Values, members: int, paths: int, seed: int
) -> Iterator[SamplePaths]:
    """Yield the sample paths of each series in `future`.

    `values` holds `members` draws of the parameters. Each gets an equal share of the `paths`, rounded up.
    """
    filter = KalmanFilter(past.runner, past.options, with_future(past.series, future), past.threads, COARSE)
    filter.freedom = past.freedom
    generator = np.random.default_rng([seed, 2])
    scales = np.ones((members, -(-paths // members)))
    if past.freedom < np.inf:
        scales = np.minimum(
            np.sqrt(past.freedom / generator.chisquare(past.freedom, scales.shape)), _LARGEST_SCALE
        )
    failures: dict[int, Diagnostic] = {}

    def draw(started: FilterPass, member: int) -> Vector:
        own = np.random.default_rng([seed, 3, member])
        arguments, failure = _simulate_paths(started, filter.system.numbers[past.size :], scales[member], own)
        if failure:
            failures[member] = failure
        return arguments

    with contextlib.closing(Progress(members, "sets of paths")) as progress:
        drawn = np.stack(filter.for_each(draw, values, members, progress.update), axis=1)
    # The first path of every member, then the second, so that any first part is a fair sample.
    drawn, path_scales = drawn.reshape(-1, *drawn.shape[2:]), scales.T.reshape(-1, 1)
    ends = np.cumsum([len(item.t) for item in future])
    for item, own in zip(future, np.split(drawn, ends[:-1], axis=1), strict=True):
        inside = np.stack(within_domain(item, list(np.moveaxis(own, -1, 0))), axis=-1)
        (arguments,) = by_series([item], inside)
        report = functools.partial(_draw_reports, OBSERVATION_FAMILIES[item.family], generator)
        columns = (np.broadcast_to(path_scales, own.shape[:2]), *arguments)
        yield from observe(item, columns, report, failures[min(failures)] if failures else None)


def _simulate_paths(
    started: FilterPass, numbers: Indices, scales: Vector, generator: np.random.Generator
) -> tuple[Vector, Diagnostic | None]:
    """Filter to the last data, and simulate a path on from there for each of the `scales` of its chance.

    Return the arguments, such as the mean and `k`, of the future observations with these `numbers`; and the
    first failure. The shape is (paths, observations, arguments). A path that fails is NaN.
    """
    system, run, layout = started.system, started.run, started.system.layout
    ends = system.fields["observation_ends"]
    is_seen = ~np.isnan(system.fields["reports"][ks.REPORT_VALUE :: ks.REPORT_WIDTH])
    first_stage = int(np.searchsorted(ends, np.flatnonzero(is_seen)[-1], side="right"))
    first, last = ks.PHASES_IN_A_STAGE * first_stage, ks.PHASES_IN_A_STAGE * (len(ends) - 1)
    started.advance(0, first)
    started.check()
    blocks, factor = started.blocks[:, : layout.first_shared_column], started.factor[:, : layout.rank]
    states = NormalStates(system, run.y.copy(), blocks, factor)
    normals = generator.standard_normal((len(scales), layout.states + layout.rank))
    starts = states.shifted(states.deviations(normals * scales[:, None]))
    saved = {name: getattr(run, name) for name in _NUMBERS}
    copies = [(getattr(run, name), getattr(run, name).copy()) for name in _VECTORS]
    arguments, failure = np.full((len(scales), len(numbers), ks.MOST_ARGUMENTS), np.nan), None
    run.is_path, needed = 1, layout.drivers * layout.noise_terms * (len(ends) - first_stage)
    for path, (start, scale) in enumerate(zip(starts, scales, strict=True)):
        normals, status = np.zeros(0), ks.OUT_OF_NORMALS
        while status == ks.OUT_OF_NORMALS:  # steps adapt, so a path may need to run again with more numbers
            normals = np.append(normals, scale * generator.standard_normal(max(needed, len(normals))))
            for name, number in saved.items():
                setattr(run, name, number)
            for vector, copy in copies:
                vector[:] = copy
            run.y[:], run.normals, run.normal_count, run.next_normal = start, normals, len(normals), 0
            status = started.advance(first, last)
        needed = len(normals)
        if not status:
            arguments[path] = started.terms[numbers, ks.TERM_ARGUMENTS : ks.TERM_SLOPES]
        failure, started.failure = failure or started.failure, None
    return arguments, failure


def _draw_reports(
    family: ObservationFamily, generator: np.random.Generator, scales: Vector, *arguments: Vector
) -> Vector:
    """Draw observations, and stretch their distances from the centre by the scales: counts in logarithms."""
    values = family.exact_draw(generator, *arguments)
    if (scales == 1).all():
        return values
    centres = family.centre(*arguments)
    if family.name == "normal":
        return centres + scales * (values - centres)
    if not family.is_discrete:
        return centres * np.divide(values, centres, out=np.ones(values.shape), where=centres > 0) ** scales
    # The logarithm of a count says little where its mean is small, so that is stretched less.
    centres = np.maximum(centres, 0.0) + 0.5
    powers = 1 + (scales - 1) * centres / (centres + 5)
    counts = np.floor(centres * ((values + 0.5) / centres) ** powers)
    return np.minimum(counts, arguments[0]) if family.has_trials else counts
