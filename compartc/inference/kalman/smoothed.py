"""The result of `filter` with the Kalman filter: the likelihood, and the hidden states given all data."""

from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, once_each
from compartc.diagnostics.options import option
from compartc.inference.filtering.states_table import StatesTable, report_times, shown_formulas
from compartc.inference.kalman.choice import kalman_options
from compartc.inference.kalman.filter import FINE, NOTE, KalmanFilter
from compartc.inference.kalman.graphs import Counter
from compartc.inference.kalman.normal_states import NormalStates
from compartc.inference.kalman.residuals import data_warnings, predicted_bands
from compartc.inference.kalman.smoother import smooth
from compartc.inference.observations.observed_data import ObservedData, best_reading, with_formulas
from compartc.runtime.kalman import state as ks
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import split_element

# How many draws give the bands of outputs: in a small model, in a large one, and for R0 or Rt in strata.
_DRAWS, _DRAWS_IF_LARGE, _DRAWS_IF_COSTLY = 2000, 400, 80
_MOST_STATES_IF_SMALL = 50


class KalmanResult(StatesTable):
    """The Kalman filter and its smoother at given values, which are run on construction.

    `states` has medians, given all data. `se` is 0, since nothing in the likelihood is left to chance.
    """

    def __init__(
        self,
        runner: Runner,
        values: Values,
        comparison: ObservedData,
        options: RunOptions,
        threads: int,
        seed: int,
    ) -> None:
        super().__init__(runner, values, kalman_options(runner.outline, options, seed), seed)
        graph = runner.program.graph
        outputs = {name: x for name, x in shown_formulas(graph).items() if name not in graph.noises}
        formulas = [formula for formula, _ in outputs.values()]
        filters = {
            meaning: KalmanFilter(
                comparison.runner, self.options, x, threads, FINE, report_times(x), formulas
            )
            for meaning, x in comparison.readings.items()
        }
        terms = {meaning: x.terms(values) for meaning, x in filters.items()}
        meaning, warnings = best_reading({x: float(terms[x][:, ks.TERM_SHARE].sum()) for x in terms})
        self.filter = filters[meaning]
        self.series, system = self.filter.series, self.filter.system
        self.shares = terms[meaning][:, ks.TERM_SHARE]
        self.log_likelihood, self.se = float(self.shares.sum()), 0.0
        self.predicted = predicted_bands(self.series, terms[meaning], seed)
        self.t = system.plan.times[system.plan.reported]
        rows = np.searchsorted(system.plan.reported, np.concatenate([x.stages for x in system.plan.series]))
        self.shares_by_time = np.bincount(rows, self.shares, len(self.t)).astype(float)
        self.is_observed = np.bincount(rows, minlength=len(self.t)) > 0
        self._output_warnings: list[Diagnostic] = []
        all_axes = [axes for _, axes in outputs.values()]
        self._showing = with_formulas(system.staged, list(zip(system.reported, all_axes, strict=True)))
        self.states = self._smoothed_states(list(outputs))
        self.warnings += comparison.warnings + warnings + data_warnings(self.filter, terms[meaning])
        self.warnings += once_each(self._output_warnings) + self._floor_warnings()

    def _floor_warnings(self) -> list[Diagnostic]:
        """Return a warning if the band of a compartment reaches below 0, where a run would hold it."""
        for k, name in enumerate(self.names):
            lows = self.states[:, k, 1]
            if split_element(name)[0] in self.filter.system.graphs.unfloored and lows.min() < -1e-9:
                message = (
                    f"the band of `{name}` reaches below 0 at t = {self.t[lows.argmin()]:g}: "
                    "this model is filtered as a linear one, without the floor that its runs have"
                )
                hint = f"make the noise vanish at 0, or give {option('filter', 'particle')}"
                return [Diagnostic("W616", message, hint)]
        return []

    def _smoothed_states(self, outputs: list[str]) -> Vector:
        """Return each column's median and the ends of its band, of shape (times, columns, 3)."""
        system, graph = self.filter.system, self._runner.program.graph
        names = dict.fromkeys([*graph.compartments, *shown_formulas(graph)])
        normals = self._normals() if outputs else np.zeros((0, 0))
        p, y0 = self.filter.starts(self._values, 1)
        states = np.empty((len(self.t), len(self.names), 3))
        with self.filter.started(p[0], y0[0], is_recording=True) as started:
            for stage, smoothed, env in smooth(started):
                row = int(np.searchsorted(system.plan.reported, stage))
                bands = smoothed.bands()
                found = (
                    dict(zip(outputs, self._output_bands(row, smoothed, env, normals), strict=True))
                    if outputs
                    else {}
                )
                states[row] = np.vstack(
                    [found[x] if x in found else bands[system.elements(x)] for x in names]
                )
        return states

    def _normals(self) -> Vector:
        """Return the normal numbers that all times share: a row of 0, then pairs of opposite sign."""
        layout = self.filter.system.layout
        count = _DRAWS if layout.states <= _MOST_STATES_IF_SMALL else _DRAWS_IF_LARGE
        graph = self._showing.program.graph
        if graph.axes and graph.summaries(*graph.reported_formulas()):
            count = _DRAWS_IF_COSTLY if layout.states > _MOST_STATES_IF_SMALL else _DRAWS_IF_LARGE
        normals = np.random.default_rng([self.seed, 8]).standard_normal(
            (count // 2, layout.states + layout.rank)
        )
        normals /= np.sqrt(np.mean(normals**2, axis=0))
        return np.vstack([0 * normals[:1], normals, -normals])

    @np.errstate(all="ignore")
    def _output_bands(self, row: int, smoothed: NormalStates, env: Vector, normals: Vector) -> list[Vector]:
        """Return each output at the median state, with the ends of its band over draws: (strata, 3)."""
        module, solver, _ = self._showing.program.compiled("numpy", jumps="sde")
        model = solver.model
        rows = self._rows_of_runs(row, smoothed.shifted(smoothed.deviations(normals)), env)
        times = np.array([self.t[row - 1] if row else self.outline.start, self.t[row]])
        p, y0 = self._showing.start(module, self._values, len(rows))
        numbers: dict[str, Vector] = {}
        if model.reproduction_numbers:
            numbers, caveats = self._showing.reproduction_numbers(model, times[1:], rows[:, 1:], p, y0)
            numbers = {kind: x.repeat(2, axis=1) for kind, x in numbers.items()}
            self._output_warnings += [caveat for caveat, _ in caveats]
        bands = []
        outline = self._showing.outline
        outputs = self._showing.outputs_of_members(model, times, rows, p, numbers)
        for name, output in zip(outline.outputs, outputs, strict=True):
            values = np.broadcast_to(output, (len(rows), 2, *outline.shape(name)))[:, 1].reshape(
                len(rows), -1
            )
            ends = np.quantile(values[1:], (0.025, 0.975), axis=0, method="median_unbiased")
            bands.append(np.column_stack([values[0], *ends]))
        return bands

    def _rows_of_runs(self, row: int, draws: Vector, env: Vector) -> Vector:
        """Return for each draw the two rows of a run between which its `incidence` is the filter's count."""
        system, model = self.filter.system, self._showing.program.compiled("numpy", jumps="sde").solver.model
        rows = np.zeros((len(draws), 2, model.columns))
        rows[..., : model.compartments] = draws[:, None, : model.compartments]
        rows[..., len(model.labels) :] = env[model.recorded_positions]
        names = np.array([label.partition("[")[0] for label in model.labels])
        for name, _, states, _ in system.noises:
            if len(states):
                rows[..., np.flatnonzero(names == name)] = draws[:, None, states]
        for flow in {counter.flow for counter in system.graphs.counters}:
            columns = np.flatnonzero(names == f"cumulative({flow})")
            if len(columns):
                total, count = (
                    _in_columns(draws[:, system.elements(counter.name)], len(columns))
                    for counter in (Counter(flow), Counter(flow, int(system.plan.report_lanes[row])))
                )
                rows[:, 0, columns], rows[:, 1, columns] = total - count, total
        return rows

    @property
    def precision_note(self) -> str:
        return " (approximate)"

    @property
    def summary_line(self) -> str:
        return f"Log-likelihood {self.log_likelihood:.7g}, by {NOTE}"

    def _filter_fields(self) -> dict[str, Any]:
        fields = self.filter.json_fields()
        return fields | {"filter": fields["filter"] | {"smoothed": True}, "filters": 1}


def _in_columns(counts: Vector, columns: int) -> Vector:
    """Return the strata of a counter as so many columns: as they are, or else their total."""
    return counts if counts.shape[1] == columns else counts.sum(axis=1, keepdims=True)
