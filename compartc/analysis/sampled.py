"""Summaries of what is known only in rows of results: `incidence`, `R0` and `Rt`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.measured import UNSET, has_incidence
from compartc.simulate.trajectory import Vector

# The values of a summary's argument at ascending times.
Curve = Callable[[Vector], Vector]

_ZOOMS, _ZOOM_POINTS, _MOST_PEAKS = 5, 49, 8
_EVEN_POINTS, _REFINEMENTS, _MOST_REFINED = 251, 7, 200
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def from_rows(graph: Graph, summary: ex.Summary, t: Vector, rows: Vector, time: Any) -> Vector:
    """For each member, from its argument's values at the times `t`.

    `time` is the one that `value` asks for.
    """
    members = np.arange(len(rows))
    if summary.kind == "final":
        return rows[:, -1]
    if summary.kind == "integral" and has_incidence(graph, summary.operands[0]):
        return (rows[:, 1:] * _widths(graph, summary, np.diff(t))).sum(axis=1)
    if summary.kind == "integral":
        return (rows[:, :-1] * np.diff(t)).sum(axis=1)
    if summary.kind == "value":
        before = np.floor(place := np.interp(time, t, np.arange(len(t)))).astype(int)
        low, high = rows[members, before], rows[members, np.ceil(place).astype(int)]
        return np.where((t[0] <= time) & (time <= t[-1]), low + (place - before) * (high - low), UNSET)
    best = np.argmax(rows != 0 if summary.kind == "first_time" else rows, axis=1)
    values = rows[members, best] if summary.kind == "peak" else t[best]
    values = np.where(rows[members, best] != 0, values, UNSET) if summary.kind == "first_time" else values
    return np.where(np.isnan(rows).any(axis=1), np.nan, values)


def _widths(graph: Graph, summary: ex.Summary, gaps: Vector) -> Any:
    """A row's incidence is an integral already, so those are added up as they are."""
    degrees: dict[str, set[int | None]] = {}

    def degree(expr: ex.Expr) -> set[int | None]:
        """Of each of its terms in `incidence`; None for one that is no power of it."""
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
                return (
                    {0}
                    if not varying
                    else varying[0][0]
                    if len(varying) == 1 and not varying[0][1]
                    else {None}
                )
            case ex.Operation(operands) if any(degree(x) != {0} for x in operands):
                return {None}
        return {0}

    for name in filter(graph.lets.__contains__, graph.order):
        degrees[name] = degree(graph.lets[name].value)
    if (found := degree(summary.operands[0])) == {1}:
        return 1.0
    if 1 in found and not np.allclose(gaps, 1.0, rtol=1e-9):
        message = "this integral mixes `incidence`, an amount for each row, with values at a time"
        hint = "take that term out, and write it as `final(cumulative(…))`"
        raise CompartcError(graph.fault("E307", summary.span, message, hint))
    return gaps


def from_curve(kind: str, curve: Curve, ends: Vector) -> float:
    """`ends` are those of the solver's steps, from the start on. Where rates jump is among them."""
    knots = np.union1d(ends, np.linspace(ends[0], ends[-1], _EVEN_POINTS))
    if len(knots) == 1:
        value = float(curve(knots)[0])
        return {"integral": 0.0, "peak": value}.get(kind, knots[0] if value or kind == "peak_time" else UNSET)
    if kind == "integral":
        return _integral(curve, knots[:-1], knots[1:])
    hair = 1e-12 * np.maximum(np.abs(knots), knots[-1] - knots[0])
    t = np.unique(
        np.clip(
            [*knots, *(knots - hair), *(knots + hair), *(knots[:-1] + np.diff(knots) / 2)], *knots[[0, -1]]
        )
    )
    if np.isnan(values := curve(t)).any():
        return math.nan
    return (
        _first_time(curve, t, values)
        if kind == "first_time"
        else _peak(curve, t, values)[kind == "peak_time"]
    )


def _in_any_order(curve: Curve, t: Vector) -> Vector:
    times, places = np.unique(t, return_inverse=True)
    return curve(times)[places].reshape(t.shape)


def _first_time(curve: Curve, t: Vector, holds: Vector) -> float:
    if not holds.any():
        return UNSET
    for _ in range(_ZOOMS):
        first = int(np.argmax(holds != 0))
        if not first or t[first] - t[first - 1] <= 2e-12 * abs(t[first]):
            break
        holds = curve(t := np.linspace(t[first - 1], t[first], _ZOOM_POINTS))
    return float(t[np.argmax(holds != 0)])


def _peak(curve: Curve, t: Vector, values: Vector) -> tuple[float, float]:
    """Each summit that could be the highest is looked at closely. Of equal ones, the first counts."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    is_summit = (
        (values >= padded[:-2]) & (values >= padded[2:]) & (values > np.minimum(padded[:-2], padded[2:]))
    )
    summits = np.flatnonzero(is_summit)
    summits = summits[np.argsort(-values[summits], kind="stable")[:_MOST_PEAKS]]
    # The samples come in threes, a hair apart.
    low, high = t[np.maximum(summits - 4, 0)], t[np.minimum(summits + 4, len(t) - 1)]
    best, heights, rows = t[summits], values[summits], np.arange(len(summits))
    for _ in range(_ZOOMS - 1):
        found = _in_any_order(curve, grid := np.linspace(low, high, _ZOOM_POINTS).T)
        top = found.argmax(axis=1)
        is_higher = found[rows, top] > heights + 1e-15 * np.abs(heights)
        best = np.where(is_higher, grid[rows, top], best)
        heights = np.where(is_higher, found[rows, top], heights)
        low, high = grid[rows, np.maximum(top - 1, 0)], grid[rows, np.minimum(top + 1, _ZOOM_POINTS - 1)]
    height = float(heights.max())
    level = height - 1e-13 * abs(height) if math.isfinite(height) else height
    return height, float(np.concatenate([best[heights >= level], t[values >= level]]).min())


def _integral(curve: Curve, low: Vector, high: Vector) -> float:
    """By Gauss's rule of three points. A piece is cut up again where Simpson's rule disagrees with it."""
    total, size = 0.0, 0.0
    for rounds_left in reversed(range(_REFINEMENTS)):
        middle, half = (low + high) / 2, (high - low) / 2
        values = _in_any_order(curve, middle + half * np.array([*_NODES, -1 + 1e-7, 1 - 1e-7])[:, None])
        gauss, simpson = half * (_WEIGHTS @ values[:3]), half * (values[3] + 4 * values[1] + values[4]) / 3
        size, gaps = size or float(np.abs(gauss).sum()), np.abs(gauss - simpson)
        worst = np.argsort(-gaps, kind="stable")[: _MOST_REFINED * bool(rounds_left)]
        worst = worst[gaps[worst] > 1e-9 * size]
        total += float(np.delete(gauss, worst).sum())
        if not len(worst):
            break
        cuts = np.linspace(low[worst], high[worst], 17)
        low, high = cuts[:-1].ravel(), cuts[1:].ravel()
    return total
