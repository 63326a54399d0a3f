"""Observed compartments as steps from each row to the next, and by how much the equations miss them."""

from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error, once_each
from compartc.inference.fitting.unknowns import Unknowns
from compartc.inference.observations.columns import DataSource, align_columns, in_strata, match_columns
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.capabilities import Feature, Operation, require
from compartc.model.evaluate import Point
from compartc.model.switching_conditions import thresholds_of
from compartc.model.timeline import changes_until
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector, curves_of, part_of
from compartc.simulate.values import Values, some_members
from compartc.spelling import split_element
from compartc.tables.series import LEVEL
from compartc.uncertainty.ranges import Vary


class ObservedSteps:
    """The observed states of a model, and the residuals of its equations from each row to the next.

    `y` has the shape (rows, states), and `pairs` are the rows from which a step is taken. `given` has the
    columns that hold parameters, and `is_whole` says which rows have no empty cell.
    """

    def __init__(self, runner: Runner, base: Values, data: DataSource, estimate: Vary) -> None:
        self._runner, self.base = runner, base
        self.graph, outline = runner.program.graph, runner.outline
        require(Operation.ESTIMATE, outline.features)
        self._module, self._solver, _ = runner.program.compiled("numpy")
        self.unknowns = Unknowns(runner, self._module, base, estimate)
        self.warnings: list[Diagnostic] = []
        if starts := [x for x in self.unknowns.names if split_element(x)[0] in outline.compartments]:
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
        self.states = list(self._module.STATES[: outline.state_size])
        known = [*self.states, *(x for name in outline.parameters for x in outline.strata(name))]
        arrays = [name for name in outline.compartments if name in outline.arrays]
        table = data.table_as_reported([*known, *arrays])
        matched = match_columns(
            table, data, [name for name in (*known, *arrays) if name not in self.unknowns.names]
        )
        places = in_strata(table, data, matched, outline, outline.arrays)
        places = {x: w._replace(kind=LEVEL) for x, w in places.items() if x not in arrays or x in data.named}
        if unusable := [name for name in places if name not in known or name in self.unknowns.names]:
            raise error(
                "E505",
                f"`{unusable[0]}` cannot be read from a column",
                "name one stratum, and nothing that is estimated",
            )
        if places.keys().isdisjoint(self.states):
            hint = table.asking_for(self.states[-1])
            raise error("E503", f"`{table.name}` has no column for any compartment", hint)
        self.aligned = aligned = align_columns(table, data, places, outline)
        self._observed = [k for k, name in enumerate(self.states) if name in aligned.series]
        self.warnings += table.warnings
        self.given = {name: values for name, values in aligned.values.items() if name not in self.states}
        self.y = self._filled_states()
        self.is_whole: Any = ~np.isnan(list(aligned.values.values())).any(axis=0)
        self.pairs = self._usable_pairs()
        if Feature.THRESHOLD in outline.features and not outline.discrete:
            self._leave_out_steps_at_thresholds()

    def _filled_states(self) -> Vector:
        """Return the state in each row.

        A single compartment without a column is the rest of the population. If there are several, they stay
        NaN.
        """
        y = np.full((len(self.aligned.t), len(self.states)), np.nan)
        y[:, self._observed] = np.transpose(
            [self.aligned.series[self.states[k]].values for k in self._observed]
        )
        if len(self._observed) == len(self.states) - 1:
            (k,) = set(range(len(self.states))) - set(self._observed)
            total = self._runner.start(self._module, self.base)[1][: len(self.states)].sum()
            y[:, k] = total - y[:, self._observed].sum(axis=1)
            message = (
                f"`{self.states[k]}` has no column, and is taken as {total:,.10g} less the other compartments"
            )
            hint = "that is the sum of the initial values: set those if it is wrong, or give the column"
            if (y[:, k] < -1e-9 * abs(total)).any():
                raise error("E503", f"{message}, which makes it negative", hint)
            self.warnings.append(Diagnostic("W601", message, hint))
        return y

    @property
    def lacking(self) -> list[str]:
        """Return the compartments whose values are not known."""
        return [name for name, column in zip(self.states, self.y.T, strict=True) if np.isnan(column).all()]

    def _usable_pairs(self) -> Any:
        """Return the rows from which a step to the next can be taken."""
        steps = np.diff(self.aligned.t)
        outline = self._runner.outline
        if outline.discrete:
            is_near = np.isclose(steps, outline.step)
            is_next_whole = ~np.isnan(self.y[1:, self._observed]).any(axis=1)
        else:
            is_near = steps <= 1.5 * np.median(steps if len(steps) else 0)
            is_next_whole = self.is_whole[1:]
        pairs = np.flatnonzero(is_near & self.is_whole[:-1] & is_next_whole)
        if not pairs.size:
            spacing = f"{outline.step:g} apart" if outline.discrete else "next to each other"
            hint = f"give complete rows that are {spacing}"
            raise error("E503", f"`{self.aligned.table.name}` has no two rows to take a step between", hint)
        return pairs

    def _leave_out_steps_at_thresholds(self) -> None:
        """Leave out the steps that begin or end on a threshold, or cross one, and warn of them.

        Along a threshold the flows are a mix of those on its two sides, which no one row shows.
        """
        thresholds = thresholds_of(self.graph)
        sides, positions = self._sides_of(thresholds)
        before, after = sides[self.pairs], sides[self.pairs + 1]
        is_touched = before * after <= 0
        is_left_out = is_touched.any(axis=1)
        if not is_left_out.any():
            return
        threshold = thresholds[positions[is_touched.any(axis=0).argmax()]]
        message = (
            f"{is_left_out.sum():,} of the {len(self.pairs):,} steps lie on `{show(threshold)}` or cross it, "
            "and are left out"
        )
        hint = "if noise hides that the data stay on it, the rest are biased too: use `fit`"
        if is_left_out.all():
            raise CompartcError(self.graph.fault("E503", threshold.span, message, "use `fit`"))
        self.warnings.append(self.graph.fault("W601", threshold.span, message, hint))
        self.pairs = self.pairs[~is_left_out]

    def _sides_of(self, thresholds: list[ex.Compare]) -> tuple[Vector, list[int]]:
        """Return on which side of each threshold each row lies, at the first guess of the unknowns.

        Returns:
            An array of shape (rows, strata of all thresholds): -1, 1, 0 on the threshold, or NaN if a column
            is lacking. And for each of its columns, the position of that threshold.
        """
        outline, rows = self._runner.outline, np.arange(len(self.y))
        sides: list[Vector] = []
        for t, y, p in zip(self.aligned.t, self.y, self._parameters(rows, self.unknowns.guess), strict=True):
            values = {name: part_of(outline, name, y) for name in outline.compartments}
            values |= {name: part_of(outline, name, p) for name in outline.parameters}
            point = Point(self.graph, t, values)
            of_row = []
            for threshold in thresholds:
                variables = ex.free_variables(threshold)
                left, right = (point.everywhere(side, variables).ravel() for side in threshold.operands)
                of_row.append(np.where(np.isclose(left, right, rtol=1e-6, atol=0), 0, np.sign(left - right)))
            sides.append(np.concatenate(of_row))
        return np.array(sides), [k for k, strata in enumerate(of_row) for _ in strata]

    def _parameters(self, rows: Any, values: Vector) -> Vector:
        """Return the vector of parameters at each of these rows, after the events up to then.

        `values` are those of the unknowns, either for all rows or for each.
        """
        points = {name: np.nan_to_num(column[rows]) for name, column in self.given.items()}
        points |= zip(
            self.unknowns.names, np.broadcast_to(values, (len(rows), values.shape[-1])).T, strict=True
        )
        settings = self._runner.settable.for_each(points, self.base)
        p = self._runner.start(self._module, settings, len(rows))[0]
        if not self.graph.events:
            return p
        for k, row in enumerate(rows):
            given = {
                x: v
                for x, v in some_members(self._runner.outline, settings, k).items()
                if x in self.graph.parameters
            }
            p[k] = self._module.parameters(**given | changes_until(self.graph, given, self.aligned.t[row]))
        return p

    def residuals(self, pairs: Any, values: Vector) -> Vector:
        """Return the observed change less the model's, of shape (steps, observed compartments).

        A differential equation is stepped by the trapezoid rule.
        """
        t, y, is_discrete = self.aligned.t, self.y, self._runner.outline.discrete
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

    def outputs(self, rows: Any, values: Vector, is_known: Any) -> tuple[dict[str, Vector], list[Diagnostic]]:
        """Return the outputs that need no more than a row's state and parameters, and their warnings.

        They are NaN in those of `rows` where `is_known` is false.
        """
        graph, outline = self.graph, self._runner.outline
        lacking = {split_element(x)[0] for x in self.lacking}
        wanted = [
            x
            for x in graph.outputs
            if not graph.counted_flows(x.value) and not graph.reads(x.value) & lacking
        ]
        curves = {let.name: np.full((len(rows), *outline.shape(let.name)), np.nan) for let in wanted}
        known = np.flatnonzero(is_known) if wanted else np.arange(0)
        p_rows: Any = self._parameters(rows[known], values[known]) if known.size else []
        y0, model = self._runner.start(self._module, self.base)[1], self._solver.model
        warnings: list[Diagnostic] = []
        for k, p in zip(known, p_rows, strict=True):
            row = np.zeros((1, model.columns))
            row[0, : len(self.states)] = self.y[rows[k]]
            row[0, len(model.labels) :] = p[model.recorded_positions]
            outputs, caveats = self._runner.outputs(model, self.aligned.t[rows[k : k + 1]], row, p, y0)
            warnings += caveats
            for name, output in zip(outline.outputs, outputs, strict=True):
                if name in curves:
                    curves[name][k] = output[0]
        return curves_of(outline, curves, strata=True), once_each(warnings)
