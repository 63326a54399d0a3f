"""Warns of a deterministic fit to an outbreak that grows from so few cases that chance decides its timing.

While a branching process grows from n cases to m, the logarithm of its size gains a variance of at least
1/n - 1/m, which is that of pure births. The rest of the outbreak keeps that head start or lag. A
deterministic fit can only put it down to the parameters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.fitting.likelihood import Likelihood
from compartc.model.capabilities import Operation, allows, objection
from compartc.model.graph import Graph
from compartc.model.infection.population import find_infection
from compartc.model.infection.roles import pools
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.rounding import LEAST_POPULATION
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import acting_times
from compartc.simulate.tasks import FAILED, Task
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

_FEW = 100
# With more people, `ssa` is slow.
_MOST_FOR_SSA = 10_000
# How many of the fit's standard errors the chance must exceed, with a fixed start and with an estimated one.
# benchmarks/early_chance.py shows how the intervals cover on either side of these.
_FACTOR_IF_FIXED, _FACTOR_IF_ESTIMATED = 1.0, 2.0
_TIMES, _DRAWS = 200, 32


def early_chance(
    runner: Runner,
    likelihood: Likelihood[Any],
    best: Vector,
    draw: Callable[[int], Vector],
    varying: Sequence[str] = (),
) -> list[Diagnostic]:
    """Return a warning if chance among the first cases outweighs the precision of a fit, or else nothing.

    `runner` runs the model without the formulas of the observations. `best` are the estimates, and `draw`
    gives up to so many rows of other likely values. `varying` names the parameters that vary.
    """
    if all((item.values % 1).any() for item in likelihood.series):
        return []  # nothing says that the model counts individuals
    outline, job = runner.outline, likelihood.job
    columns = _infected_columns(runner.program.graph, job.runner)
    _, declared = job.runner.start(job.module, {})
    if not columns or 0 < declared[columns].sum() < 1 - 1e-9:  # part of a case is a share or a density
        return []

    t = acting_times(outline, np.append(np.linspace(outline.start, job.times[-1], _TIMES), job.times))
    (states,) = _states(likelihood, best[None], t)
    infected, population = states[:, columns].sum(axis=1), states[0].sum()
    if population < LEAST_POPULATION or _growth_from_few(infected) is None:
        return []

    draws = np.vstack([best, draw(_DRAWS)])
    _, starts = job.runner.start(job.module, likelihood.unknowns.for_members(draws), len(draws))
    is_start_estimated = np.ptp(starts[:, columns].sum(axis=1)) > 1e-9
    if is_start_estimated:  # it takes up whatever happened before the first data
        t, infected = t[t >= job.times[0]], infected[t >= job.times[0]]
    growth = _growth_from_few(infected)
    if growth is None:
        return []
    first, halfway = growth
    chance = np.sqrt(1 / infected[first] - 1 / infected[halfway])
    drawn = _states(likelihood, draws, t[[halfway]])[:, 0, columns].sum(axis=1)
    standard_error = np.log(drawn[drawn > 0]).std()
    if chance <= standard_error * (_FACTOR_IF_ESTIMATED if is_start_estimated else _FACTOR_IF_FIXED):
        return []

    dates = dates_of(outline, t[[first]])
    when = f"at t = {t[first]:.6g}" if dates is None else f"on {dates[0].astype('datetime64[D]')}"
    message = (
        f"the fitted outbreak grows from {infected[first]:.0f} infected {when}, so chance decides its "
        "timing; a deterministic model neglects that, and its intervals are too narrow"
    )
    hint = _remedy(runner, population, likelihood.is_squares, varying)
    if not is_start_estimated and first == 0:
        hint += "; or estimate the initial cases, which allows for part of it"
    return [Diagnostic("W614", message, hint)]


def _infected_columns(graph: Graph, runner: Runner) -> list[int]:
    """Return where the infected lie in the runner's states. There are none if the model has no infection.

    Compartments that no healthy individual enters, such as the bacteria in water, are left out if there are
    others.
    """
    try:
        infected = set(find_infection(graph).infected)
    except CompartcError:
        return []
    with_healthy = (pool for pool in pools(graph, list(graph.compartments)) if not infected.issuperset(pool))
    hosts = infected.intersection(name for pool in with_healthy for name in pool) or infected
    spans = (span for name, span in runner.outline.slices.items() if name in hosts)
    return [k for span in spans for k in range(span.start, span.stop)]


def _states(likelihood: Likelihood[Any], values: Vector, t: Vector) -> Vector:
    """Return the states for each row of values: shape (members, times, states). A failed run gives NaN."""
    job = RowsJob(likelihood.job.runner, likelihood.job.options._replace(times=t))
    result = job(Task(0, len(values), likelihood.unknowns.for_members(values)))
    states = result.columns["rows"][..., : job.runner.outline.state_size]
    return np.where(result.outcomes[:, None, None] == FAILED, np.nan, states)


def _growth_from_few(infected: Vector) -> tuple[int, int] | None:
    """Return the row with the fewest whole cases that go on to double, and the row halfway to their peak.

    Return None unless they are few.
    """
    peaks = np.maximum.accumulate(infected[::-1])[::-1]
    rows = np.flatnonzero((infected >= 1 - 1e-9) & (infected < _FEW) & (peaks >= 2 * infected))
    if len(rows) == 0:
        return None
    first = int(rows[infected[rows].argmin()])
    return first, first + int(np.argmax(infected[first:] >= (infected[first] + peaks[first]) / 2))


def _remedy(runner: Runner, population: float, is_squares: bool, varying: Sequence[str]) -> str:
    """Return the advice on how to fit the stochastic model instead."""
    features = runner.outline.features
    is_exact = population <= _MOST_FOR_SSA and allows(Operation.SSA, features)
    advice = f"fit the stochastic model, with {option('method', 'ssa' if is_exact else 'binomial')}"
    if is_squares:
        advice += " and the distribution of an `observe`"
    if varying:
        advice += f" and a `noise` in the place of the varying {listed(varying)}"
    if refusal := objection(Operation.BINOMIAL, features):
        return f"no stochastic method takes this model as it is: {refusal.hint}. Then {advice}"
    return advice
