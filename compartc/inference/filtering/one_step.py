"""The likelihood at a fit's estimates, with each observation's prediction from the earlier times."""

import contextlib
from typing import NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic, once_each
from compartc.inference.filtering.filter_fit import Evaluation
from compartc.inference.filtering.filtered import predicted_band
from compartc.inference.filtering.particle_filter import (
    LikelihoodEstimates,
    ParticleFilter,
    Seed,
    log_mean_exp,
)
from compartc.inference.filtering.particles import Particles
from compartc.progress import Progress
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

_FILTERS = 40


class _Batch(NamedTuple):
    """What a batch of filters has found. `predicted` pools their particles: shape (observations, 3)."""

    estimates: LikelihoodEstimates
    predicted: Vector
    warnings: list[Diagnostic]


def evaluate(
    filter: ParticleFilter, values: Values, particles: int, seed: Seed
) -> tuple[Evaluation, list[Diagnostic]]:
    """Run fresh filters, and return what they give and the warnings of their runs.

    Raises:
        CompartcError: If no filter gets through the data.
    """
    with contextlib.closing(Progress(_FILTERS, "filters at the estimates")) as progress:
        batches = filter.in_batches(
            lambda x, _: _run(filter, x), values, _FILTERS, particles, seed, progress.update
        )
    found = LikelihoodEstimates.joined([batch.estimates for batch in batches])
    is_dead = np.isneginf(found.log_likelihoods)
    if is_dead.all():
        raise filter.no_likelihood_error(found, particles)
    warnings = once_each(warning for batch in batches for warning in batch.warnings)
    if is_dead.any():
        cause = found.failure or filter.unexplained(found.shares[is_dead], particles)
        message = f"in {is_dead.sum()} of {_FILTERS} filters, which count as 0, {cause.message}"
        warnings.append(Diagnostic("W615", message, cause.hint, cause.place))
    predicted = np.nanmean([batch.predicted for batch in batches], axis=0)
    return Evaluation(*log_mean_exp(found.log_likelihoods), predicted), warnings


def _run(filter: ParticleFilter, particles: Particles) -> _Batch:
    shares = np.full((particles.filters, filter.size), -np.inf)
    predicted = np.full((filter.size, 3), np.nan)
    generator = particles.generator.spawn(1)[0]
    faults = []
    for stage in filter.stages:
        particles.advance(stage)
        arguments = particles.arguments(stage)
        is_alive = ~particles.states.is_lost
        shares[:, stage.positions] = particles.weigh(stage, arguments)
        if particles.is_dead.all() or particles.has_failed.all():
            break
        is_alive &= ~particles.has_failed.repeat(particles.size)
        for position, item, its_arguments in zip(stage.positions, stage.observed, arguments, strict=True):
            pooled = [np.broadcast_to(x, len(is_alive))[None, is_alive] for x in its_arguments]
            predicted[position] = predicted_band(item, pooled, generator)[0]
        faults += [fault for _, fault in particles.result.faults.values()] + particles.result.warnings()
        particles.resample(stage, particles.draw_ancestors())
    estimates = LikelihoodEstimates(shares, particles.has_failed, particles.failure)
    return _Batch(estimates, predicted, once_each(faults + particles.start_warnings))
