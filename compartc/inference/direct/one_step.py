"""Rates straight from observed compartments: least squares on the change from each row to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, as_dicts, error
from compartc.diagnostics.options import option
from compartc.inference.direct.steps import ObservedSteps
from compartc.inference.observations.columns import DataSource
from compartc.model.graph import Graph
from compartc.simulate.arguments import check_count
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector, time_columns
from compartc.simulate.values import Values, flattened
from compartc.spelling import listed
from compartc.uncertainty.ranges import Vary

# From a weight for each compartment, the estimates and the residuals by step and compartment.
WeightedSolver = Callable[[Vector], tuple[Vector, Vector]]


@dataclasses.dataclass(frozen=True)
class OneStepEstimates:
    """Estimates of `names`. `columns` have a row for each window, at its last time."""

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
        """Return the estimates of the last window."""
        return {name: float(self.columns[name][-1]) for name in self.names}

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the result's JSON."""
        return {
            "model": self.outline.name,
            "window": self.window,
            "series": self.headers,
            "estimates": self.estimates,
            "parameters": flattened(self.outline, self.base) | self.estimates,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }


class OneStepEstimator:
    """An estimator of rates, by least squares on the residuals of one step from each row."""

    def __init__(self, runner: Runner, base: Values, data: DataSource, estimate: Vary) -> None:
        self._outline = runner.outline
        self._data = data
        self._steps = ObservedSteps(runner, base, data, estimate)
        self._unknowns = self._steps.unknowns
        self._warnings = list(self._steps.warnings)

    def _design(self) -> tuple[Any, Vector, Vector, bool]:
        """Linearise the residuals in the unknowns, at the first guess.

        Returns:
            A mask of the compartments whose equations can be used; their residuals, of shape (steps,
            equations); the Jacobian, of shape (steps, equations, unknowns); and whether the residuals are
            linear.
        """
        unknowns, pairs = self._unknowns, self._steps.pairs
        # Each is moved towards the middle of its range.
        reach = np.where(unknowns.guess, np.abs(unknowns.guess), 1.0) / 2
        reach = np.minimum(reach, (unknowns.high - unknowns.low) / 4)
        reach = np.where(unknowns.guess + 2 * reach > unknowns.high, -reach, reach)
        at_guess = self._steps.residuals(pairs, unknowns.guess)
        jacobian = np.stack(
            [(self._steps.residuals(pairs, unknowns.guess + x) - at_guess) / x.sum() for x in np.diag(reach)],
            axis=-1,
        )
        is_usable = np.isfinite(jacobian).all(axis=(0, 2))
        has_effect = np.ravel(jacobian[:, is_usable].any(axis=(0, 1)))
        unused = [name for name, used in zip(unknowns.names, has_effect, strict=True) if not used]
        if unused:
            lacking = self._steps.lacking
            hint = (
                f"give columns for {listed(lacking)}, or use `fit`"
                if lacking
                else "leave it out, or use `fit`"
            )
            raise error("E505", f"no equation that these columns give depends on {listed(unused)}", hint)
        at_guess = at_guess[:, is_usable]
        jacobian = jacobian[:, is_usable]
        shift = reach * np.linspace(1.3, 1.9, len(reach))
        elsewhere = self._steps.residuals(pairs, unknowns.guess + shift)[:, is_usable]
        scale = np.abs(at_guess).max(axis=0) + np.abs(elsewhere).max(axis=0)
        is_linear = bool((np.abs(at_guess + jacobian @ shift - elsewhere) <= 1e-8 * scale).all())
        return is_usable, at_guess, jacobian, is_linear

    def estimate(self, window: Any, is_weighted: bool) -> OneStepEstimates:
        """Estimate once from all steps, or at each row from the `window` of steps before it.

        With `is_weighted`, each compartment's equations are divided by their own scatter.
        """
        unknowns, t, pairs = self._unknowns, self._steps.aligned.t, self._steps.pairs
        inside = self._data.window(self._outline, t)
        is_usable, at_guess, jacobian, is_linear = self._design()
        if window is None:
            chosen = np.flatnonzero(inside[pairs] & inside[pairs + 1])
            spans = {int(pairs[chosen[-1]]) + 1: slice(chosen[0], chosen[-1] + 1)} if chosen.size else {}
        else:
            first = t - check_count("window", window) * np.median(np.diff(t)[pairs]) * (1 + 1e-9)
            rows = np.flatnonzero(inside & (first >= t[0] - 1e-6 * (t - first)))
            spans = {
                k: slice(np.searchsorted(t[pairs], first[k]), np.searchsorted(pairs, k))
                for k in rows.tolist()
            }
        if not spans:
            raise error(
                "E505",
                f"the {len(pairs)} steps in the table leave no whole window",
                f"shorten {option('window')}, or widen {option('since')} and {option('until')}",
            )
        values = np.full((len(spans), len(unknowns.names)), np.nan)
        doubtful = np.zeros(len(unknowns.names), dtype=bool)
        for k, span in enumerate(spans.values()):
            solve: WeightedSolver = functools.partial(self._linear, at_guess[span], jacobian[span])
            if not is_linear:
                solve = functools.partial(self._nonlinear, pairs[span], is_usable)
            plain, residuals = solve(np.ones(at_guess.shape[1]))
            weighted = _reweighted(solve, plain, residuals) if is_weighted or is_linear else plain
            values[k] = weighted if is_weighted else plain
            doubtful |= np.abs(values[k] - weighted) > 0.2 * np.maximum(np.abs(plain), np.abs(weighted))
        if doubtful.any():
            message = (
                f"the equations disagree about {listed(np.array(unknowns.names)[doubtful])}, "
                "and the noisiest decides"
            )
            self._warnings.append(
                Diagnostic(
                    "W602", message, f"give {option('weighted', True)}, which weighs each by its own scatter"
                )
            )
        return self._results(np.array(list(spans)), values, window)

    def _linear(self, at_guess: Vector, jacobian: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """Return the estimates and the residuals, by bounded linear least squares.

        The estimates are NaN if the equations do not determine them.
        """
        unknowns, guess = self._unknowns, self._unknowns.guess
        if not _is_determined(jacobian.reshape(-1, len(guess))):
            return guess * np.nan, at_guess
        matrix = (jacobian * weights[:, None]).reshape(-1, len(guess))
        sizes = np.linalg.norm(matrix, axis=0)
        bounds = (unknowns.low - guess) * sizes, (unknowns.high - guess) * sizes
        solution = optimize.lsq_linear(matrix / sizes, -(at_guess * weights).ravel(), bounds, method="bvls")
        ends = np.where(solution.active_mask < 0, unknowns.low, unknowns.high)
        shift = solution.x / sizes
        return np.where(solution.active_mask, ends, guess + shift), at_guess + jacobian @ shift

    def _nonlinear(self, pairs: Any, is_usable: Any, weights: Vector) -> tuple[Vector, Vector]:
        """Return the estimates and the residuals, by bounded nonlinear least squares.

        The estimates are NaN if the search fails, or the equations do not determine them.
        """
        unknowns = self._unknowns
        if len(pairs) * len(weights) < len(unknowns.names):
            return unknowns.guess * np.nan, weights[None]
        solution = optimize.least_squares(
            lambda point: (
                self._steps.residuals(pairs, unknowns.values(point))[:, is_usable] * weights
            ).ravel(),
            np.clip(unknowns.coordinates(unknowns.guess), *unknowns.box),
            "3-point",
            unknowns.box,
            ftol=1e-13,
            xtol=1e-13,
            gtol=None,
        )
        is_determined = solution.success and _is_determined(solution.jac)
        values = unknowns.values(solution.x)
        if not is_determined:
            values = np.full_like(values, np.nan)
        return values, solution.fun.reshape(len(pairs), -1) / weights

    def _results(self, rows: Any, values: Vector, window: int | None) -> OneStepEstimates:
        """Return the table of the estimates `values` at these rows, with the states and the outputs."""
        unknowns, outline, t = self._unknowns, self._outline, self._steps.aligned.t[rows]
        is_open = np.isnan(values).any(axis=1)
        if is_open.any():
            message = f"the data cannot tell {listed(unknowns.names)} apart"
            fault = Diagnostic(
                "W602", f"{message} in {is_open.sum()} of the windows", "estimate fewer, or use more steps"
            )
            if is_open.all():
                raise error("E601", message, fault.hint)
            self._warnings.append(fault)
        at_bound = (values == unknowns.low) | (values == unknowns.high)
        if at_bound.any():
            where = "" if window is None else f" in {at_bound.any(axis=1).sum()} of the windows"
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
        columns |= {name: column[rows] for name, column in self._steps.given.items()}
        columns |= {
            name: column[rows]
            for name, column in zip(self._steps.states, self._steps.y.T, strict=True)
            if not np.isnan(column).all()
        }
        outputs, caveats = self._steps.outputs(rows, values, ~is_open & self._steps.is_whole[rows])
        return OneStepEstimates(
            outline,
            self._steps.graph,
            unknowns.names,
            window,
            self._steps.aligned.headers,
            self._steps.base,
            columns | outputs,
            self._warnings + caveats,
        )


def _reweighted(solve: WeightedSolver, values: Vector, residuals: Vector) -> Vector:
    """Return the estimates by iteratively reweighted least squares.

    Each compartment's equations are divided by their own scatter.
    """
    if residuals.shape[1] <= 1 or not np.isfinite(values).all():
        return values
    for _ in range(4):
        scatter = np.linalg.norm(residuals, axis=0)
        if scatter.any():
            values, residuals = solve(1 / np.maximum(scatter / scatter.max(), 1e-5))
    return values


def _is_determined(matrix: Vector) -> bool:
    """Return whether a Jacobian has full rank, and is well conditioned with its columns scaled."""
    sizes = np.linalg.norm(matrix, axis=0)
    return bool(len(matrix) >= len(sizes) and sizes.all() and np.linalg.cond(matrix / sizes) < 1e6)
