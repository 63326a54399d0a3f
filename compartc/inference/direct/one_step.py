"""Rates straight from observed compartments: least squares on the change from each row to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, as_dicts, error
from compartc.inference.direct.steps import Steps
from compartc.inference.observations.columns import Data
from compartc.model.graph import Graph
from compartc.simulate.arguments import check_count
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector, time_columns
from compartc.simulate.values import Values, flattened
from compartc.spelling import listed
from compartc.uncertainty.ranges import Vary

# From a weight for each compartment, the estimates and the misfit by step and compartment.
Solver = Callable[[Vector], tuple[Vector, Vector]]


@dataclasses.dataclass(frozen=True)
class Estimated:
    """A row for each window, at its last time."""

    outline: Outline
    graph: Graph
    names: list[str]
    window: int | None
    headers: dict[str, str]
    # What was set for all rows.
    base: Values
    columns: dict[str, Any]
    warnings: list[Diagnostic]

    @property
    def estimates(self) -> dict[str, float]:
        """Of the last window."""
        return {name: float(self.columns[name][-1]) for name in self.names}

    def heading(self) -> dict[str, Any]:
        return {
            "model": self.outline.name,
            "window": self.window,
            "series": self.headers,
            "estimates": self.estimates,
            "parameters": flattened(self.outline, self.base) | self.estimates,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }


class OneStep:
    def __init__(self, runner: Runner, base: Values, data: Data, estimate: Vary) -> None:
        self._outline, self._data, self._steps = runner.outline, data, Steps(runner, base, data, estimate)
        self._unknowns, self._warnings = self._steps.unknowns, list(self._steps.warnings)

    def _design(self) -> tuple[Any, Vector, Vector, bool]:
        """The usable equations, their misfit at the guess, its slopes, and whether those are constant."""
        unknowns, pairs = self._unknowns, self._steps.pairs
        # Each is moved towards the middle of its range.
        reach = np.where(unknowns.guess, np.abs(unknowns.guess), 1.0) / 2
        reach = np.minimum(reach, (unknowns.high - unknowns.low) / 4)
        reach = np.where(unknowns.guess + 2 * reach > unknowns.high, -reach, reach)
        at_guess = self._steps.misfit(pairs, unknowns.guess)
        slopes = np.stack(
            [(self._steps.misfit(pairs, unknowns.guess + x) - at_guess) / x.sum() for x in np.diag(reach)],
            axis=-1,
        )
        is_usable = np.isfinite(slopes).all(axis=(0, 2))
        if idle := [
            x
            for x, used in zip(unknowns.names, np.ravel(slopes[:, is_usable].any(axis=(0, 1))), strict=True)
            if not used
        ]:
            lacking = self._steps.lacking
            hint = (
                f"give columns for {listed(lacking)}, or use `fit`"
                if lacking
                else "leave it out, or use `fit`"
            )
            raise error("E505", f"no equation that these columns give depends on {listed(idle)}", hint)
        at_guess = at_guess[:, is_usable]
        slopes = slopes[:, is_usable]
        shift = reach * np.linspace(1.3, 1.9, len(reach))
        elsewhere = self._steps.misfit(pairs, unknowns.guess + shift)[:, is_usable]
        scale = np.abs(at_guess).max(axis=0) + np.abs(elsewhere).max(axis=0)
        return (
            is_usable,
            at_guess,
            slopes,
            bool((np.abs(at_guess + slopes @ shift - elsewhere) <= 1e-8 * scale).all()),
        )

    def estimate(self, window: Any, is_weighted: bool) -> Estimated:
        unknowns, t, pairs = self._unknowns, self._steps.tied.t, self._steps.pairs
        inside = self._data.window(self._outline, t)
        is_usable, at_guess, slopes, is_linear = self._design()
        if window is None:
            chosen = np.flatnonzero(inside[pairs] & inside[pairs + 1])
            spans = {int(pairs[chosen[-1]]) + 1: slice(chosen[0], chosen[-1] + 1)} if chosen.size else {}
        else:
            first = t - check_count("window", window) * np.median(np.diff(t)[pairs]) * (1 + 1e-9)
            days = np.flatnonzero(inside & (first >= t[0] - 1e-6 * (t - first)))
            spans = {
                k: slice(np.searchsorted(t[pairs], first[k]), np.searchsorted(pairs, k))
                for k in days.tolist()
            }
        if not spans:
            raise error(
                "E505",
                f"the {len(pairs)} steps in the table leave no whole window",
                "shorten `window`, or widen `from` and `until`",
            )
        values = np.full((len(spans), len(unknowns.names)), np.nan)
        doubtful = np.zeros(len(unknowns.names), dtype=bool)
        for k, span in enumerate(spans.values()):
            solve: Solver = functools.partial(self._linear, at_guess[span], slopes[span])
            solve = solve if is_linear else functools.partial(self._nonlinear, pairs[span], is_usable)
            plain, misfit = solve(np.ones(at_guess.shape[1]))
            weighted = _reweighted(solve, plain, misfit) if is_weighted or is_linear else plain
            values[k] = weighted if is_weighted else plain
            doubtful |= np.abs(values[k] - weighted) > 0.2 * np.maximum(np.abs(plain), np.abs(weighted))
        if doubtful.any():
            message = (
                f"the equations disagree about {listed(np.array(unknowns.names)[doubtful])}, "
                "and the noisiest decides"
            )
            self._warnings.append(
                Diagnostic("W602", message, "give `--weighted`, which weighs each by its own scatter")
            )
        return self._results(np.array(list(spans)), values, window)

    def _linear(self, at_guess: Vector, slopes: Vector, weights: Vector) -> tuple[Vector, Vector]:
        unknowns, guess = self._unknowns, self._unknowns.guess
        if not _is_determined(slopes.reshape(-1, len(guess))):
            return guess * np.nan, at_guess
        matrix = (slopes * weights[:, None]).reshape(-1, len(guess))
        sizes = np.linalg.norm(matrix, axis=0)
        bounds = (unknowns.low - guess) * sizes, (unknowns.high - guess) * sizes
        found = optimize.lsq_linear(matrix / sizes, -(at_guess * weights).ravel(), bounds, method="bvls")
        ends = np.where(found.active_mask < 0, unknowns.low, unknowns.high)
        return np.where(found.active_mask, ends, guess + found.x / sizes), at_guess + slopes @ (
            found.x / sizes
        )

    def _nonlinear(self, pairs: Any, is_usable: Any, weights: Vector) -> tuple[Vector, Vector]:
        unknowns = self._unknowns
        if len(pairs) * len(weights) < len(unknowns.names):
            return unknowns.guess * np.nan, weights[None]
        found = optimize.least_squares(
            lambda point: (self._steps.misfit(pairs, unknowns.values(point))[:, is_usable] * weights).ravel(),
            np.clip(unknowns.coordinates(unknowns.guess), *unknowns.box),
            "3-point",
            unknowns.box,
            ftol=1e-13,
            xtol=1e-13,
            gtol=None,
        )
        is_sound = found.success and _is_determined(found.jac)
        return unknowns.values(found.x) * (1 if is_sound else np.nan), found.fun.reshape(
            len(pairs), -1
        ) / weights

    def _results(self, days: Any, values: Vector, window: int | None) -> Estimated:
        unknowns, outline, t = self._unknowns, self._outline, self._steps.tied.t[days]
        if (is_open := np.isnan(values).any(axis=1)).any():
            message = f"the data cannot tell {listed(unknowns.names)} apart"
            fault = Diagnostic(
                "W602", f"{message} in {is_open.sum()} of the windows", "estimate fewer, or use more steps"
            )
            if is_open.all():
                raise error("E601", message, fault.hint)
            self._warnings.append(fault)
        if (at_bound := (values == unknowns.low) | (values == unknowns.high)).any():
            where = f" in {at_bound.any(axis=1).sum()} of the windows" * (window is not None)
            message = (
                f"the estimate of {listed(np.array(unknowns.names)[at_bound.any(axis=0)])} "
                f"lies at the end of its range{where}"
            )
            self._warnings.append(
                Diagnostic(
                    "W603",
                    message,
                    "check that the columns mean what the compartments do, or widen the range",
                )
            )
        columns = time_columns(outline, t) | dict(zip(unknowns.names, values.T, strict=True))
        columns |= {name: column[days] for name, column in self._steps.given.items()}
        columns |= {
            name: column[days]
            for name, column in zip(self._steps.states, self._steps.y.T, strict=True)
            if not np.isnan(column).all()
        }
        outputs, doubts = self._steps.outputs(days, values, ~is_open & self._steps.is_whole[days])
        return Estimated(
            outline,
            self._steps.graph,
            unknowns.names,
            window,
            self._steps.tied.headers,
            self._steps.base,
            columns | outputs,
            self._warnings + doubts,
        )


def _reweighted(solve: Solver, values: Vector, misfit: Vector) -> Vector:
    """With each compartment's equations divided by their own scatter."""
    for _ in range(4 if misfit.shape[1] > 1 and np.isfinite(values).all() else 0):
        if (scatter := np.linalg.norm(misfit, axis=0)).any():
            values, misfit = solve(1 / np.maximum(scatter / scatter.max(), 1e-5))
    return values


def _is_determined(matrix: Vector) -> bool:
    sizes = np.linalg.norm(matrix, axis=0)
    return bool(len(matrix) >= len(sizes) and sizes.all() and np.linalg.cond(matrix / sizes) < 1e6)
