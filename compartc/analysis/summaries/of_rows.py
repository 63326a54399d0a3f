"""Summaries of what is known only in rows of results: `incidence`, `R0` and `Rt`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.summary_states import UNSET, has_incidence
from compartc.simulate.trajectory import Vector

# The values of a summary's argument at ascending times.
Curve = Callable[[Vector], Vector]

_GRID_REFINEMENTS, _GRID_POINTS, _MOST_PEAKS = 5, 49, 8
_EVEN_POINTS, _REFINEMENTS, _MOST_REFINED = 251, 7, 200
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def from_rows(graph: Graph, summary: ex.Summary, t: Vector, rows: Vector, time: Any) -> Vector:
    """Return a summary for each member, from its argument's values at the times `t`.

    `rows` has the shape (members, times). `time` is the one that `value` asks for. The result is `UNSET`
    where `value` lies outside the run, or the condition of `first_time` never holds.
    """
    members = np.arange(len(rows))
    if summary.kind == "final":
        return rows[:, -1]
    if summary.kind == "integral" and has_incidence(graph, summary.operands[0]):
        return (rows[:, 1:] * _row_weights(graph, summary, np.diff(t))).sum(axis=1)
    if summary.kind == "integral":
        return (rows[:, :-1] * np.diff(t)).sum(axis=1)
    if summary.kind == "value":
        place = np.interp(time, t, np.arange(len(t)))
        before = np.floor(place).astype(int)
        low, high = rows[members, before], rows[members, np.ceil(place).astype(int)]
        return np.where((t[0] <= time) & (time <= t[-1]), low + (place - before) * (high - low), UNSET)
    best = np.argmax(rows != 0 if summary.kind == "first_time" else rows, axis=1)
    values = rows[members, best] if summary.kind == "peak" else t[best]
    if summary.kind == "first_time":
        values = np.where(rows[members, best] != 0, values, UNSET)
    return np.where(np.isnan(rows).any(axis=1), np.nan, values)


def _row_weights(graph: Graph, summary: ex.Summary, gaps: Vector) -> Any:
    """Return the weights of the rows in an integral whose argument holds `incidence`.

    A row's incidence is an integral already, so it has the weight 1. Other values have the `gaps` between
    rows.
    """
    degrees: dict[str, set[int | None]] = {}

    def degree(expr: ex.Expr) -> set[int | None]:
        """Return the degrees of the terms in `incidence`: 0, 1, or None for anything else."""
        match expr:
            case ex.Tally("incidence"):
                return {1}
            case ex.Name(name):
                return degrees.get(name, {0})
            case ex.Call((delayed, _, *before), "delay"):
                return degree(ex.Sum((delayed, *before)))
            case ex.Sum(terms) | ex.Minus(terms) | ex.Total(terms) | ex.If((_, *terms)):
                return set().union(*(degree(term) for term in terms if term != ex.ZERO)) or {0}
            case ex.Product(factors, divides):
                varying = [
                    (x, below) for x, below in zip(map(degree, factors), divides, strict=True) if x != {0}
                ]
                if not varying:
                    return {0}
                factor_degrees, is_divisor = varying[0]
                return factor_degrees if len(varying) == 1 and not is_divisor else {None}
            case ex.Operation(operands) if any(degree(x) != {0} for x in operands):
                return {None}
        return {0}

    for name in graph.order:
        if name in graph.lets:
            degrees[name] = degree(graph.lets[name].value)
    term_degrees = degree(summary.operands[0])
    if term_degrees == {1}:
        return 1.0
    if 1 in term_degrees and not np.allclose(gaps, 1.0, rtol=1e-9):
        message = "this integral mixes `incidence`, an amount for each row, with values at a time"
        hint = "take that term out, and write it as `final(cumulative(…))`"
        raise CompartcError(graph.fault("E307", summary.span, message, hint))
    return gaps


def from_curve(kind: str, curve: Curve, ends: Vector) -> float:
    """Return the `integral`, `first_time`, `peak` or `peak_time` of a curve, as `kind` says.

    `ends` are those of the solver's steps, from the start on. The times at which rates jump are among them.
    """
    knots = np.union1d(ends, np.linspace(ends[0], ends[-1], _EVEN_POINTS))
    if len(knots) == 1:
        value = float(curve(knots)[0])
        if kind == "integral":
            return 0.0
        if kind == "peak":
            return value
        return knots[0] if value or kind == "peak_time" else UNSET
    if kind == "integral":
        return _integral(curve, knots[:-1], knots[1:])
    epsilon = 1e-12 * np.maximum(np.abs(knots), knots[-1] - knots[0])
    midpoints = knots[:-1] + np.diff(knots) / 2
    t = np.unique(np.clip([*knots, *(knots - epsilon), *(knots + epsilon), *midpoints], knots[0], knots[-1]))
    values = curve(t)
    if np.isnan(values).any():
        return math.nan
    if kind == "first_time":
        return _first_time(curve, t, values)
    height, time = _peak(curve, t, values)
    return time if kind == "peak_time" else height


def _in_any_order(curve: Curve, t: Vector) -> Vector:
    """Return the curve's values at times of any order and shape."""
    times, places = np.unique(t, return_inverse=True)
    return curve(times)[places].reshape(t.shape)


def _first_time(curve: Curve, t: Vector, holds: Vector) -> float:
    """Return the first time at which the curve is not 0, or `UNSET`. `holds` is its values at `t`."""
    if not holds.any():
        return UNSET
    for _ in range(_GRID_REFINEMENTS):
        first = int(np.argmax(holds != 0))
        if not first or t[first] - t[first - 1] <= 2e-12 * abs(t[first]):
            break
        t = np.linspace(t[first - 1], t[first], _GRID_POINTS)
        holds = curve(t)
    return float(t[np.argmax(holds != 0)])


def _peak(curve: Curve, t: Vector, values: Vector) -> tuple[float, float]:
    """Return the curve's maximum and its time, given its `values` at `t`.

    The highest local maxima are refined on ever finer grids. Of equal ones, the first counts.
    """
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    is_maximum = (
        (values >= padded[:-2]) & (values >= padded[2:]) & (values > np.minimum(padded[:-2], padded[2:]))
    )
    maxima = np.flatnonzero(is_maximum)
    maxima = maxima[np.argsort(-values[maxima], kind="stable")[:_MOST_PEAKS]]
    # The samples come in threes, on each side of a knot.
    low, high = t[np.maximum(maxima - 4, 0)], t[np.minimum(maxima + 4, len(t) - 1)]
    best = t[maxima]
    heights = values[maxima]
    rows = np.arange(len(maxima))
    for _ in range(_GRID_REFINEMENTS - 1):
        grid = np.linspace(low, high, _GRID_POINTS).T
        on_grid = _in_any_order(curve, grid)
        top = on_grid.argmax(axis=1)
        is_higher = on_grid[rows, top] > heights + 1e-15 * np.abs(heights)
        best = np.where(is_higher, grid[rows, top], best)
        heights = np.where(is_higher, on_grid[rows, top], heights)
        low, high = grid[rows, np.maximum(top - 1, 0)], grid[rows, np.minimum(top + 1, _GRID_POINTS - 1)]
    height = float(heights.max())
    level = height - 1e-13 * abs(height) if math.isfinite(height) else height
    return height, float(np.concatenate([best[heights >= level], t[values >= level]]).min())


def _integral(curve: Curve, low: Vector, high: Vector) -> float:
    """Return the integral over the intervals from `low` to `high`, by three-point Gauss–Legendre.

    An interval is cut up again where Simpson's rule disagrees with that.
    """
    total = 0.0
    size = 0.0
    for rounds_left in reversed(range(_REFINEMENTS)):
        middle = (low + high) / 2
        half = (high - low) / 2
        values = _in_any_order(curve, middle + half * np.array([*_NODES, -1 + 1e-7, 1 - 1e-7])[:, None])
        gauss = half * (_WEIGHTS @ values[:3])
        simpson = half * (values[3] + 4 * values[1] + values[4]) / 3
        size = size or float(np.abs(gauss).sum())
        gaps = np.abs(gauss - simpson)
        most_refined = _MOST_REFINED if rounds_left else 0
        worst = np.argsort(-gaps, kind="stable")[:most_refined]
        worst = worst[gaps[worst] > 1e-9 * size]
        total += float(np.delete(gauss, worst).sum())
        if not len(worst):
            break
        cuts = np.linspace(low[worst], high[worst], 17)
        low, high = cuts[:-1].ravel(), cuts[1:].ravel()
    return total
