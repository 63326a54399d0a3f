"""The values that are estimated, and the coordinates in which they are searched for."""

import copy
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.observations.weekdays import (
    factors_among,
    refuse_given_remainder,
    weekdays_to_estimate,
)
from compartc.model.graph import Graph
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector, part_of
from compartc.simulate.values import Values, in_stratum, some_members
from compartc.spelling import split_element
from compartc.uncertainty.ranges import Vary, read_varied, require_ranges

# Where there is no range: how far from the first guess the starts are spread, and how far a search may go.
_SPREAD, _FURTHEST = 30.0, 1e9
# The sizes between which a search over all sizes moves.
_LEAST, _GREATEST = 1e-24, 1e24
TRIED_FOR_EACH_START = 32


def names_and_ranges(outline: Outline, estimate: Vary) -> list[tuple[str, Any]]:
    """Return each name to estimate, with its range or None.

    `beta[region]` stands for every stratum, and `beta` for one value that all of them share.
    """
    if isinstance(estimate, str):
        estimate = [estimate]
    pairs = []
    for name in estimate or ():
        whole, labels = split_element(str(name))
        is_each = labels and tuple(labels) == tuple(outline.arrays.get(whole, ()))
        span = estimate[name] if isinstance(estimate, Mapping) else None
        pairs += [(x, span) for x in (outline.strata(whole) if is_each else [name])]
    return pairs


def shared_despite_prior(graph: Graph, names: Iterable[str]) -> list[Diagnostic]:
    """Warn of each array that gets one estimate, though the spec's prior speaks of each of its strata."""
    warnings = []
    for name in names:
        if name in graph.priors and (axes := graph.axes_of(name)):
            message = (
                f"`{name}` is estimated as one value for all strata, though its prior is for each of them"
            )
            each_stratum = f"{name}[{','.join(axes)}]"
            hint = f"for a value in each stratum, give {option('estimate', [each_stratum])}"
            warnings.append(graph.fault("W613", graph.priors[name].span, message, hint))
    return warnings


class Unknowns:
    """The values to estimate, with their first guesses, their bounds, and coordinates for a search.

    A coordinate is arcsinh(value / scale). That is like a logarithm, but passes through 0 at a thousandth of
    the value's `usual` size. `low` and `high` bound the values, and `box`, of shape (2, unknowns), the
    coordinates.

    With the runner that `compare` gives, the factors of `with weekdays` are among them without being named.
    """

    def __init__(self, runner: Runner, module: Any, base: Values, estimate: Vary) -> None:
        outline, self._settable, self._base = runner.outline, runner.settable, base
        graph, listed = runner.program.graph, names_and_ranges(outline, estimate)
        asked = {runner.settable.spelling(str(name)) for name, _ in listed}
        listed += [(name, None) for name in weekdays_to_estimate(graph) if name not in asked]
        names = [name for name, _ in listed]
        given = dict(listed)
        self.names = [runner.settable.spelling(str(name)) for name in names]
        if not names or len(set(self.names)) < len(names):
            raise error(
                "E505", "name each value to estimate once", f"as in {option('estimate', ['beta', 'gamma'])}"
            )
        refuse_given_remainder(graph, self.names, base)
        self.weekdays = factors_among(graph, self.names)
        self.is_weekday = np.isin(self.names, [name for factors in self.weekdays for name in factors.free])
        stated = read_varied(
            runner.settable, {x: span for x, span in given.items() if span is not None}, True
        )
        require_ranges(stated, "an estimate")
        ranges = {item.name: [item.low, item.high] for item in stated}
        p, y0 = runner.start(module, base)
        guesses, bounds = [], []
        for name in self.names:
            whole, labels = split_element(name)
            values = part_of(outline, whole, y0 if whole in outline.compartments else p)
            guess = float(np.mean(in_stratum(values, outline.position(whole, labels)) if labels else values))
            guesses.append(guess)
            if not labels and np.ptp(values):
                hint = (
                    f"write `{name}[{', '.join(outline.arrays[name])}]` to estimate each, or multiply "
                    "it by one parameter and estimate that"
                )
                raise error(
                    "E505", f"the strata of `{name}` differ, and one estimate would replace them all", hint
                )
            bounds.append(
                ranges.get(name) or outline.ranges.get(whole) or [-np.inf if guess < 0 else 0.0, np.inf]
            )
        # Whether each has a range of its own, and not just a sign.
        self.are_declared = [x in ranges or split_element(x)[0] in outline.ranges for x in self.names]
        self.confine(np.array(guesses), *np.transpose(bounds))

    def confine(self, guesses: Vector, low: Vector, high: Vector) -> None:
        """Set the bounds, and centre the search on the guesses, clipped to them."""
        self.low, self.high = low, high
        self._is_ranged = np.isfinite(self.high - self.low)
        self.guess = np.clip(guesses, self.low, self.high)
        otherwise = np.where(self._is_ranged, (self.high - self.low) / 10, 1.0)
        self.centre_on(self.guess, np.where(self.guess, np.abs(self.guess), otherwise))

    def centre_on(self, start: Vector, usual: Vector, furthest: float = _FURTHEST) -> None:
        """Set the first start and the usual sizes. An infinite bound is `furthest` times that size."""
        self._start, self.usual, self._scale = start, usual, 1e-3 * usual
        ends = np.array([self.low, self.high])
        self.box = self.coordinates(np.where(np.isfinite(ends), ends, np.sign(ends) * furthest * usual))

    def over_all_sizes(self) -> "Unknowns":
        """Return a copy whose coordinates are logarithms over all orders of magnitude."""
        wide = copy.copy(self)
        wide.centre_on(self.guess, np.full(len(self.names), _LEAST), _GREATEST / _LEAST)
        return wide

    @np.errstate(divide="ignore")
    def sizes_at(self, point: Vector, information: Vector) -> Vector:
        """Return the usual sizes that suit a maximum at `point`.

        A value that is lost in its own standard error gets the size of that error.
        """
        sizes = np.abs(self.values(point))
        errors = np.hypot(sizes, self._scale) / np.sqrt(information.diagonal())
        return np.where(errors < 10 * sizes, np.maximum(sizes, errors), np.minimum(errors, self.usual))

    def coordinates(self, values: Any) -> Vector:
        return np.arcsinh(values / self._scale)

    def values(self, coordinates: Any) -> Vector:
        return np.clip(np.sinh(coordinates) * self._scale, self.low, self.high)

    def for_members(self, values: Vector) -> Values:
        """Return the settings of an ensemble that has a member for each row of values."""
        return self._settable.for_each(dict(zip(self.names, values.T, strict=True)), self._base)

    def for_one(self, values: Vector) -> Values:
        """Return the settings of a run at one set of values."""
        return some_members(self._settable.outline, self.for_members(values[None]), 0)

    def candidates(self, starts: int, seed: int) -> Vector:
        """Return coordinates to choose starts from: the centre, then a Latin hypercube.

        The hypercube is even in the coordinates. For an unknown with a finite range, every other point is
        even in the value.
        """
        shares = _hypercube(TRIED_FOR_EACH_START * starts if starts > 1 else 1, len(self.names), seed)
        low = np.where(self._is_ranged, self.low, np.where(self.low < 0, -_SPREAD, 1 / _SPREAD) * self.usual)
        high = np.where(self._is_ranged, self.high, _SPREAD * self.usual)
        ends = self.coordinates(np.array([np.where(low == 0, self.usual / _SPREAD, low), high]))
        points = ends[0] + shares * (ends[1] - ends[0])
        points[::2] = np.where(
            self._is_ranged, self.coordinates(low + shares[::2] * (high - low)), points[::2]
        )
        points[0] = self.coordinates(self._start)
        points[:, self.is_weekday] = points[0, self.is_weekday]  # they have no rival maxima
        return points


def best_starts(candidates: Vector, log_densities: Vector, starts: int) -> Vector:
    """Return the first candidate, which is the first guess, and the most likely of the others."""
    order = np.argsort(-log_densities, kind="stable")
    return candidates[[0, *order[order != 0][: starts - 1]]]


@functools.lru_cache(maxsize=8)
def _hypercube(count: int, dimensions: int, seed: int) -> Vector:
    from compartc.uncertainty.sweep import sample

    return sample("lhs", count, dimensions, seed)
