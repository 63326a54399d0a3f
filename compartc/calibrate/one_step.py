"""Rates straight from observed compartments: least squares on the change from each row to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from compartc.calibrate.columns import Data, in_strata, matching, tie
from compartc.calibrate.unknowns import Unknowns
from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.model.delays import refuse_delays
from compartc.model.graph import Graph
from compartc.model.timeline import changes_until
from compartc.simulate.options import check_count
from compartc.simulate.runner import Runner
from compartc.simulate.settings import Values, flattened, some_members
from compartc.simulate.trajectory import Vector, curves_of, time_columns
from compartc.spelling import listed, split_element
from compartc.tables.series import LEVEL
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
            "warnings": [found.to_dict() for found in (*self.outline.warnings, *self.warnings)],
        }


class OneStep:
    def __init__(self, runner: Runner, base: Values, data: Data, estimate: Vary) -> None:
        self._runner, self._base, self._data = runner, base, data
        self._graph, outline = runner.program.graph, runner.outline
        refuse_delays(self._graph, "`estimate`", "use `fit`, which runs the model")
        self._module, self._solver, _ = runner.program.compiled("numpy")
        self._refuse_events()
        self._unknowns, self._warnings = Unknowns(runner, self._module, base, estimate), list[Diagnostic]()
        if starts := [x for x in self._unknowns.names if split_element(x)[0] in outline.compartments]:
            raise error(
                "E505",
                f"`{starts[0]}` is a compartment, and this estimates rates",
                "use `fit` for initial values",
            )
        data = data.of_model(outline)
        data = data._replace(
            columns={
                runner.settable.spelling(x) if x in data.named else x: h for x, h in data.columns.items()
            }
        )
        self._states = list(self._module.STATES[: outline.state_size])
        known = [*self._states, *(x for name in outline.parameters for x in outline.strata(name))]
        arrays = [name for name in outline.compartments if name in outline.arrays]
        table = data.table([*known, *arrays])
        found = matching(
            table, data, [name for name in (*known, *arrays) if name not in self._unknowns.names]
        )
        places = in_strata(table, data, found, outline, outline.arrays)
        places = {x: w._replace(kind=LEVEL) for x, w in places.items() if x not in arrays or x in data.named}
        if unusable := [name for name in places if name not in known or name in self._unknowns.names]:
            raise error(
                "E505",
                f"`{unusable[0]}` cannot be read from a column",
                "name one stratum, and nothing that is estimated",
            )
        if places.keys().isdisjoint(self._states):
            hint = table.asking_for(self._states[-1])
            raise error("E503", f"`{table.name}` has no column for any compartment", hint)
        self._tied = tied = tie(table, data, places, outline)
        self._observed = [k for k, name in enumerate(self._states) if name in tied.series]
        self._warnings += table.warnings
        self._given = {name: values for name, values in tied.values.items() if name not in self._states}
        self._y = self._filled_states()
        self._is_whole: Any = ~np.isnan(list(tied.values.values())).any(axis=0)
        self._pairs = self._usable_pairs()

    def _refuse_events(self) -> None:
        graph = self._graph
        for event in graph.events:
            if (
                not event.timed
                or event.moves
                or any(x.target in graph.compartments for x in event.assignments)
            ):
                message, hint = (
                    "one-step equations cannot include this event",
                    "use `fit`, or a spec without it",
                )
                raise CompartcError(graph.fault("E306", event.span, message, hint))
        if graph.tallied(*graph.dynamic_formulas()):
            raise error(
                "E306", "one-step equations cannot include a rate that reads `cumulative`", "use `fit`"
            )

    def _filled_states(self) -> Vector:
        """A single compartment without a column is the rest of the population. Others stay NaN."""
        y = np.full((len(self._tied.t), len(self._states)), np.nan)
        y[:, self._observed] = np.transpose(
            [self._tied.series[self._states[k]].values for k in self._observed]
        )
        if len(self._observed) == len(self._states) - 1:
            (k,) = set(range(len(self._states))) - set(self._observed)
            total = self._runner.start(self._module, self._base)[1][: len(self._states)].sum()
            y[:, k] = total - y[:, self._observed].sum(axis=1)
            message = (
                f"`{self._states[k]}` has no column, and is taken as "
                f"{total:,.10g} less the other compartments"
            )
            hint = "that is the sum of the initial values: set those if it is wrong, or give the column"
            if (y[:, k] < -1e-9 * abs(total)).any():
                raise error("E503", f"{message}, which makes it negative", hint)
            self._warnings.append(Diagnostic("W601", message, hint))
        return y

    def _usable_pairs(self) -> Any:
        """The rows from which a step to the next can be taken."""
        steps, outline = np.diff(self._tied.t), self._runner.outline
        is_near = (
            np.isclose(steps, outline.step)
            if outline.discrete
            else steps <= 1.5 * np.median(steps if len(steps) else 0)
        )
        is_whole = (
            ~np.isnan(self._y[1:, self._observed]).any(axis=1) if outline.discrete else self._is_whole[1:]
        )
        if not (pairs := np.flatnonzero(is_near & self._is_whole[:-1] & is_whole)).size:
            hint = (
                "give complete rows that are "
                f"{f'{outline.step:g} apart' if outline.discrete else 'next to each other'}"
            )
            raise error("E503", f"`{self._tied.table.name}` has no two rows to take a step between", hint)
        return pairs

    def _parameters(self, rows: Any, values: Vector) -> Vector:
        """For each of these rows. `values` are those of the unknowns, for all or for each."""
        points = {name: np.nan_to_num(column[rows]) for name, column in self._given.items()}
        points |= zip(
            self._unknowns.names, np.broadcast_to(values, (len(rows), values.shape[-1])).T, strict=True
        )
        settings = self._runner.settable.for_each(points, self._base)
        p = self._runner.start(self._module, settings, len(rows))[0]
        for k, row in enumerate(rows) if self._graph.events else ():
            given = {
                x: v
                for x, v in some_members(self._runner.outline, settings, k).items()
                if x in self._graph.parameters
            }
            p[k] = self._module.parameters(**given | changes_until(self._graph, given, self._tied.t[row]))
        return p

    def _misfit(self, pairs: Any, values: Vector) -> Vector:
        """By step and observed compartment. A differential equation is stepped by the trapezoid rule."""
        t, y, is_discrete = self._tied.t, self._y, self._runner.outline.discrete
        rows = pairs if is_discrete else np.union1d(pairs, pairs + 1)
        rates = np.array(
            [
                self._module.rhs(t[k], y[k], p)
                for k, p in zip(rows, self._parameters(rows, values), strict=True)
            ]
        )
        if not is_discrete:
            rates = (rates[np.searchsorted(rows, pairs)] + rates[np.searchsorted(rows, pairs + 1)]) / 2
        return (y[pairs + 1] - y[pairs] - (t[pairs + 1] - t[pairs])[:, None] * rates)[:, self._observed]

    def _design(self) -> tuple[Any, Vector, Vector, bool]:
        """Which equations can be worked out, their misfit at the guess, its slopes, and whether those are
        constant.
        """
        unknowns, pairs = self._unknowns, self._pairs
        # Each is moved towards the middle of its range.
        reach = np.where(unknowns.guess, np.abs(unknowns.guess), 1.0) / 2
        reach = np.minimum(reach, (unknowns.high - unknowns.low) / 4)
        reach = np.where(unknowns.guess + 2 * reach > unknowns.high, -reach, reach)
        at_guess = self._misfit(pairs, unknowns.guess)
        slopes = np.stack(
            [(self._misfit(pairs, unknowns.guess + x) - at_guess) / x.sum() for x in np.diag(reach)], axis=-1
        )
        is_usable = np.isfinite(slopes).all(axis=(0, 2))
        if idle := [
            x
            for x, used in zip(unknowns.names, np.ravel(slopes[:, is_usable].any(axis=(0, 1))), strict=True)
            if not used
        ]:
            lacking = [
                name for name, column in zip(self._states, self._y.T, strict=True) if np.isnan(column).all()
            ]
            hint = (
                f"give columns for {listed(lacking)}, or use `fit`"
                if lacking
                else "leave it out, or use `fit`"
            )
            raise error("E505", f"no equation that these columns give depends on {listed(idle)}", hint)
        at_guess, slopes, shift = (
            at_guess[:, is_usable],
            slopes[:, is_usable],
            reach * np.linspace(1.3, 1.9, len(reach)),
        )
        elsewhere = self._misfit(pairs, unknowns.guess + shift)[:, is_usable]
        scale = np.abs(at_guess).max(axis=0) + np.abs(elsewhere).max(axis=0)
        return (
            is_usable,
            at_guess,
            slopes,
            bool((np.abs(at_guess + slopes @ shift - elsewhere) <= 1e-8 * scale).all()),
        )

    def estimate(self, window: Any, is_weighted: bool) -> Estimated:
        unknowns, t, pairs = self._unknowns, self._tied.t, self._pairs
        inside, (is_usable, at_guess, slopes, is_linear) = (
            self._data.window(self._runner.outline, t),
            self._design(),
        )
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
        values, doubtful = (
            np.full((len(spans), len(unknowns.names)), np.nan),
            np.zeros(len(unknowns.names), dtype=bool),
        )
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
            lambda point: (self._misfit(pairs, unknowns.values(point))[:, is_usable] * weights).ravel(),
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
        unknowns, outline, t = self._unknowns, self._runner.outline, self._tied.t[days]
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
        columns |= {name: column[days] for name, column in self._given.items()}
        columns |= {
            name: column[days]
            for name, column in zip(self._states, self._y.T, strict=True)
            if not np.isnan(column).all()
        }
        columns |= self._outputs(days, values, ~is_open & self._is_whole[days])
        return Estimated(
            outline,
            self._graph,
            unknowns.names,
            window,
            self._tied.headers,
            self._base,
            columns,
            self._warnings,
        )

    def _outputs(self, days: Any, values: Vector, is_known: Any) -> dict[str, Vector]:
        """Those that need no more than the day's state and parameters."""
        graph, outline = self._graph, self._runner.outline
        lacking = {
            split_element(x)[0]
            for x, column in zip(self._states, self._y.T, strict=True)
            if np.isnan(column).all()
        }
        wanted = [
            x for x in graph.outputs if not graph.tallied(x.value) and not graph.reads(x.value) & lacking
        ]
        found = {let.name: np.full((len(days), *outline.shape(let.name)), np.nan) for let in wanted}
        known = np.flatnonzero(is_known) if wanted else np.arange(0)
        p_rows: Any = self._parameters(days[known], values[known]) if known.size else []
        y0, model = self._runner.start(self._module, self._base)[1], self._solver.model
        for k, p in zip(known, p_rows, strict=True):
            row = np.zeros((1, model.columns))
            row[0, : len(self._states)], row[0, len(model.labels) :] = (
                self._y[days[k]],
                p[model.recorded_positions],
            )
            outputs, doubts = self._runner.outputs(model, self._tied.t[days[k : k + 1]], row, p, y0)
            self._warnings += [x for x in doubts if x._subject not in (y._subject for y in self._warnings)]
            for name, output in zip(outline.outputs, outputs, strict=True):
                if name in found:
                    found[name][k] = output[0]
        return curves_of(outline, found, strata=True)


def _reweighted(solve: Solver, values: Vector, misfit: Vector) -> Vector:
    """With each compartment's equations divided by their own scatter."""
    for _ in range(4 if misfit.shape[1] > 1 and np.isfinite(values).all() else 0):
        if (scatter := np.linalg.norm(misfit, axis=0)).any():
            values, misfit = solve(1 / np.maximum(scatter / scatter.max(), 1e-5))
    return values


def _is_determined(matrix: Vector) -> bool:
    sizes = np.linalg.norm(matrix, axis=0)
    return bool(len(matrix) >= len(sizes) and sizes.all() and np.linalg.cond(matrix / sizes) < 1e6)
