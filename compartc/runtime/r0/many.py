"""R0 and Rt for many members or rows at once. Those are the last axis of every argument."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.runtime.core.failure import Origin, SimulationError
from compartc.runtime.core.links import Array
from compartc.runtime.r0.disease_free import DiseaseFree, generation_at, partials_at, quietly
from compartc.runtime.r0.doubts import doubt_flags, doubts_of, imported_cases, importing
from compartc.runtime.r0.generation import TRACE, DenseGeneration, Generation, Mask
from compartc.runtime.r0.kernels import Kernels
from compartc.runtime.r0.population import Population, idle_flows, population_with

# How many entries of matrices are held at once.
_MOST_ENTRIES = 2_000_000


class MaskedWarning(NamedTuple):
    """A warning, worded for the first member that has it, and a mask of all who do."""

    doubt: SimulationError
    members: Mask


class ReproductionNumbers:
    """R0 or Rt for each member, with NaN where there is none; and the warnings, by kind and origin."""

    def __init__(self, count: int) -> None:
        self.values = np.full(count, np.nan)
        self.doubts: dict[tuple[str, Origin | None], MaskedWarning] = {}

    def doubt(self, doubt: SimulationError, members: Any) -> None:
        """Record that a warning applies to the members with these indices."""
        key = doubt._kind, doubt._origin
        nobody = np.zeros(len(self.values), dtype=bool)
        earlier = self.doubts.get(key, MaskedWarning(doubt, nobody))
        is_first = earlier.members.any() and np.min(members) < earlier.members.argmax()
        earlier.members[members] = True
        self.doubts[key] = earlier._replace(doubt=doubt) if is_first else earlier


def _takes_members(kernels: Kernels) -> bool:
    """Return whether the model's functions can take many members at once."""
    return kernels.generation is DenseGeneration and not kernels.has_strata


def _batches_by_population(
    kernels: Kernels, t: Array, p: Array, y: Array
) -> Iterator[tuple[Population, NDArray[np.intp]]]:
    """Yield batches of members that have the same idle flows, each with its population.

    Members for whom the model has no R0 are left out.
    """
    if _takes_members(kernels):
        idle = idle_flows(kernels, t, p, y)
    else:
        idle = np.transpose([idle_flows(kernels, t[k], p[:, k], y[:, k]) for k in range(len(t))])
    left = np.arange(len(t))
    batch_size = max(_MOST_ENTRIES // len(y) ** 2, 1)
    while len(left):
        is_same = (idle[:, left] == idle[:, left[:1]]).all(axis=0)
        members, left = left[is_same], left[~is_same]
        try:
            population = population_with(kernels, tuple(np.flatnonzero(idle[:, members[0]]).tolist()))
        except SimulationError:
            continue
        for k in range(0, len(members), batch_size):
            yield population, members[k : k + batch_size]


@quietly
def basic_numbers(kernels: Kernels, t: Array, p: Array, y0: Array) -> ReproductionNumbers:
    """Return R0 for each member: in batches where that is simple, and one by one for the rest."""
    numbers = ReproductionNumbers(len(t))
    batches = _batches_by_population(kernels, t, p, y0) if _takes_members(kernels) else ()
    for population, members in batches:
        values, flags = _plain_numbers(population, t[members], p[:, members], y0[:, members])
        numbers.values[members] = values
        # One member speaks for all who have the same doubts.
        for pattern in np.unique(flags[:, ~np.isnan(values) & flags.any(axis=0)], axis=1).T:
            alike = members[~np.isnan(values) & (flags == pattern[:, None]).all(axis=0)]
            for doubt in doubts_of(DiseaseFree(kernels, t[alike[0]], p[:, alike[0]], y0[:, alike[0]])):
                numbers.doubt(doubt, alike)
    last_key, r0 = b"", np.nan
    doubts: list[SimulationError] = []
    for k in np.flatnonzero(np.isnan(numbers.values)):
        with contextlib.suppress(SimulationError, np.linalg.LinAlgError):
            key = _fingerprint(kernels, t[k], p[:, k], y0[:, k])
            if key != last_key:
                solution = DiseaseFree(kernels, t[k], p[:, k], y0[:, k])
                # These change together, or not at all if one raises.
                last_key, r0, doubts = key, solution.r0, doubts_of(solution)
            numbers.values[k] = r0
            for doubt in doubts:
                numbers.doubt(doubt, k)
    return numbers


def _fingerprint(kernels: Kernels, t: float, p: Array, y0: Array) -> bytes:
    """Return a key that is equal where the model is the same, as it often is from row to row of a run."""
    rates = (rate for y in (0.61 * y0 + 1e-3, 1.3 * y0 + 1.0) for rate in kernels.flows(t, y, p))
    return b"".join(np.asarray(x).tobytes() for x in (p, y0, *rates, *kernels.omitted(t, p, y0)))


def _plain_numbers(population: Population, t: Array, p: Array, y0: Array) -> tuple[Array, Mask]:
    """Return R0 for a batch, and flags of shape (doubts, members). NaN asks for a closer look."""
    start = population.without_infection(p, y0)
    y, is_plain = _linear_rest(population, t, p, start)
    chain = population.reading.slopes
    nearer, further = (generation_at(population, chain, t, y, p, least) for least in (TRACE, 1e-100))
    assert isinstance(nearer, DenseGeneration) and isinstance(further, DenseGeneration)
    is_plain &= ~nearer.limit(further).any(axis=-1) & ((y > 0.0) | (start <= 0.0)).all(axis=0)
    is_plain &= np.isfinite(partials_at(population, chain, t, y, p, TRACE)).all(axis=0)
    values = nearer.radii()
    flags = list(doubt_flags(population, t, p, y0, y).values())
    held = np.setdiff1d(population.healthy, population.free)
    if len(held):
        rates = _rates(population.kernels, t, y, p)[held]
        fastest = np.abs(nearer.transfers).max(axis=(1, 2))
        flags += list(np.abs(rates) > 1e-12 * fastest * np.abs(y).max(axis=0))
    values = np.where(is_plain & (values > 1e-9), values, np.nan)
    return values, np.array(flags, dtype=bool).reshape(-1, len(t))


def _rates(kernels: Kernels, t: Array, y: Array, p: Array) -> Array:
    """Return each state's rate of change, of shape (states, members), in a model without strata."""
    rates = np.zeros(y.shape)
    for flow, rate in zip(kernels.network.flows, kernels.flows(t, y, p), strict=True):
        for name, change in flow.changes.items():
            rates[kernels.stretches[name].first] += change * rate
    return rates


def _linear_rest(population: Population, t: Array, p: Array, start: Array) -> tuple[Array, Mask]:
    """Return the disease-free states, and a mask of the members for whom linear equations settle them."""
    free, y = population.free, np.array(start)

    def slope(values: Array) -> Array:
        y[free] = values
        return _rates(population.kernels, t, y, p)[free]

    def secants(values: Array) -> Array:
        base, reach = slope(values), np.maximum(np.abs(values).max(axis=0), 1.0)
        return np.array([(slope(values + reach * x[:, None]) - base) / reach for x in np.eye(len(values))]).T

    if not len(free):
        return y, np.ones(len(t), dtype=bool)
    rest = y[free]
    matrix = secants(rest)
    is_at_rest = ~slope(rest).any(axis=0)
    is_plain = np.isfinite(matrix).all(axis=(1, 2))
    matrix[~is_plain] = 0.0
    size = np.abs(matrix).max(axis=(1, 2))
    growth = np.linalg.eigvals(matrix).real.max(axis=1)
    settles = ~is_at_rest & (growth < -1e-7 * size)
    for _ in range(3):
        rest[:, settles] -= np.linalg.solve(matrix[settles], slope(rest).T[settles, :, None])[..., 0].T
    for elsewhere in (rest, 0.61 * rest + 1.0):
        is_plain &= np.abs(secants(elsewhere) - matrix).max(axis=(1, 2)) <= 1e-9 * size
    rest[np.abs(rest) < 1e-15 * np.maximum(np.abs(rest), np.abs(start[free])).max(axis=0)] = 0.0
    is_plain &= np.abs(slope(rest)).max(axis=0) <= 1e-14 * size * np.abs(rest).max(axis=0)
    return y, is_plain & (settles | is_at_rest) & (growth <= 0.0) & (rest.min(axis=0) >= 0.0)


@quietly
def effective_numbers(
    kernels: Kernels, t: Array, p: Array, y: Array, shares: range = range(0)
) -> ReproductionNumbers:
    """Return Rt for each member: the spectral radius of F V⁻¹, with rates per case in place of slopes.

    The parameters at `shares` are 0 off a threshold, and on it 1 plus the share of its upper side.
    """
    numbers = ReproductionNumbers(len(t))
    for population, members in _batches_by_population(kernels, t, p, y):
        for batch in [members] if _takes_members(kernels) else members:
            with contextlib.suppress(SimulationError, np.linalg.LinAlgError):
                numbers.values[batch] = _effective(population, t[batch], p[:, batch], y[:, batch], shares)
            for k, goes_on in importing(population, t[batch], y[:, batch], p[:, batch]).items():
                if np.any(goes_on):
                    numbers.doubt(imported_cases(population, k), np.extract(goes_on, batch))
    return numbers


def _effective(population: Population, t: Any, p: Array, y: Array, shares: range) -> Any:
    """Return Rt over the states that present cases lead to; with no cases, over those that any would."""
    carried = (y[population.infected] != 0.0).T
    y = np.where(y < -1e-9 * np.abs(y).max(axis=0), y, np.maximum(y, 0.0))
    generation = _per_case(population, t, y, p, TRACE, shares)
    if not carried.all():
        counted = generation.reached(
            np.where(carried.any(axis=-1, keepdims=True), carried, generation.entered())
        )
        if not counted.all():
            generation = _per_case(population, t, y, p, TRACE * counted.T, shares).within(counted)
    return _radius(generation, population)


def _per_case(population: Population, t: Any, y: Array, p: Array, least: Any, shares: range) -> Generation:
    """Return F and V. On a threshold they are the same mix of its two sides as the rates are."""
    chain = population.reading.per_case
    assert chain
    sliding = [k for k in shares if np.any(p[k] > 0.0)]
    if not sliding:
        return generation_at(population, chain, t, y, p, least)
    lower = np.array(p)
    lower[sliding] = np.minimum(p[sliding], 1.0)

    def upper_side(k: int) -> tuple[Any, Generation]:
        upper = np.array(lower)
        upper[k] *= 2.0
        return np.maximum(p[k] - 1.0, 0.0), generation_at(population, chain, t, y, upper, least)

    return generation_at(population, chain, t, y, lower, least).mixed(map(upper_side, sliding))


def _radius(generation: Generation, population: Population) -> Any:
    if isinstance(generation, DenseGeneration):
        # Where the susceptible are a difference, rounding can take them below 0.
        lowest = -1e-7 * np.abs(generation.transfers).max(axis=-2, keepdims=True)
        generation.new = np.where(generation.new > lowest, np.maximum(generation.new, 0.0), generation.new)
        if generation.new.ndim > 2:
            return generation.radii()
    return generation.radius(population.infected_names)
