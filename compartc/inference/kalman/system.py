"""A model and its data in the arrays that the compiled Kalman filter reads."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from compartc.codegen import cache
from compartc.codegen.linking import joined_runtime
from compartc.diagnostics import error
from compartc.inference.kalman.graphs import FilterGraphs
from compartc.inference.kalman.layout import NoiseElements, StateLayout, in_packs
from compartc.inference.kalman.plan import NO_LANE, Indices, StagePlan
from compartc.inference.observations.series import ObservedSeries
from compartc.language import expressions as ex
from compartc.model.delay_stages import stage_warnings, with_delay_stages
from compartc.model.noise_states import driver_of
from compartc.model.summary_states import has_incidence
from compartc.runtime.core.memory import aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import allocate_runs, kernels_of
from compartc.runtime.jit.primitives import new_struct
from compartc.runtime.kalman import state as ks
from compartc.runtime.kalman.phases import run_kalman_phases
from compartc.simulate.options import RunOptions, solver_settings
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector

# A step times the fastest rate is the number of states times that of the times, over this; within bounds.
_WORK_FOR_UNIT_STEP, _COARSEST = 20_000, 0.75
# The steps at a tolerance of 1 in the spec's time: if all is smooth, and if a step could pass over something.
_FEWEST_STEPS, _FEWEST_WATCHFUL_STEPS = 50, 200
_LARGEST_BLOCK = 1500
# The most standard deviations by which the counts of one time move a noise.
_LONGEST_MOVE = 4.0


class KalmanSystem:
    """All that the filters of one model and one set of series share, whatever the parameters.

    Observations are numbered by stage within the runtime. `numbers` has that number for each observation in
    the usual order, which is series by series. A value of NaN is one to predict.
    """

    def __init__(
        self,
        runner: Runner,
        options: RunOptions,
        series: Sequence[ObservedSeries],
        finest: float,
        report_times: Vector | None = None,
        reported: Sequence[ex.Expr] = (),
    ) -> None:
        """Take the runner that `compare` gives.

        Args:
            finest: The least that a step times the fastest rate may be. Small models get that.
            report_times: The times at which the states are wanted.
            reported: The formulas that are to be worked out from the states then.
        """
        graph, self.outline, self.series = runner.program.graph, runner.outline, series
        self.warnings = stage_warnings(graph, *graph.reported_formulas(), *reported)
        if graph.delays(*graph.reported_formulas(), *reported):
            label = f"with stages for {reported!r}"
            graph, reported = with_delay_stages(graph, reported)
            runner = runner.derived(label, lambda: graph)
        # The same two, with each delay as the chain that the filter's states hold.
        self.staged, self.reported = runner, list(reported)
        times = np.zeros(0) if report_times is None else report_times
        self.plan = StagePlan(series, self.outline.start, times, has_incidence(graph, *reported))
        self.graphs = graphs = FilterGraphs(graph, self.plan, reported)
        self.dynamics = runner.derived(graphs.label, graphs.dynamics)
        self._probing = runner.derived(f"{graphs.label} probes", graphs.probes)
        self.module, solver, _ = self.dynamics.program.compiled(options.backend)
        self.model: Model = solver.model
        self._probe_model: Model = self._probing.program.compiled(options.backend).solver.model
        self.runtime = _runtime(options.backend)
        self.noises = [
            NoiseElements(name, family, self.elements(name), self.elements(driver_of(name)))
            for name, family in self.outline.noises.items()
        ]
        self._observed = self._observed_probes()
        seen = np.unique(np.concatenate([item.t[~np.isnan(item.values)] for item in series]))
        tolerance = np.clip(len(self.model.labels) * len(seen) / _WORK_FOR_UNIT_STEP, finest, _COARSEST)
        additions = self._additions()
        ties = [additions[1:], *(self._observed[[0, k]][:, self._observed[k] >= 0] for k in (1, 2))]
        self.layout = StateLayout(
            self.model,
            self._probe_model,
            self.noises,
            self._exchanges(),
            np.hstack(ties),
            noise_terms=3 if tolerance < _COARSEST else 2,
        )
        self._check_size()
        self.dt = solver_settings(self.outline, options)[2]
        self.fields = self._layout_fields() | self._step_fields(float(tolerance))
        self.fields |= self._stage_fields(additions) | self._observation_fields()

    def elements(self, name: str) -> Indices:
        """Return the elements of `y` that a compartment of the dynamics has, or none if there is none."""
        outline = self.dynamics.outline
        if name not in outline.compartments:
            return np.zeros(0, dtype=np.intp)
        return np.arange(outline.slices[name].start, outline.slices[name].stop)

    def _check_size(self) -> None:
        size = self.layout.first_shared_column
        if size > _LARGEST_BLOCK:
            message = (
                f"{size:,} states of this model act on each other, "
                f"and the Kalman filter holds the covariance of at most {_LARGEST_BLOCK:,}"
            )
            hint = "use fewer strata, or let them share only noises; an observed total ties them together too"
            raise error("E607", message, hint)

    def _exchanges(self) -> Indices:
        """Return pairs of positive compartments between which a flow moves individuals and loses none."""
        p, y0 = self.dynamics.start(self.module, {})
        own = self.outline.size(self.outline.compartments)
        is_positive = self._is_positive()
        pairs = [np.zeros((2, 0), dtype=np.intp)]
        with np.errstate(all="ignore"):
            for group in self.model.flow_groups:
                for _, _, _, effects, _ in group(np.float64(self.outline.start), y0, p):
                    ends = [(k, weight) for k, weight in effects if np.all(k < own)]
                    if all(is_positive[k].all() for k, _ in ends) and abs(sum(x for _, x in ends)) < 1e-12:
                        pairs += [
                            np.reshape(np.broadcast_arrays(ends[0][0], k), (2, -1)) for k, _ in ends[1:]
                        ]
        return np.hstack(pairs)

    def _is_positive(self) -> Any:
        is_positive = np.zeros(len(self.model.labels), dtype=bool)
        for name in self.graphs.positive:
            is_positive[self.elements(name)] = True
        return is_positive

    def _observed_probes(self) -> Indices:
        """Return the probe of each argument of each observation, or -1: (arguments, observations)."""
        parts, slices = [], self._probing.outline.slices
        for item, plan in zip(self.series, self.plan.series, strict=True):
            probes = np.full((ks.MOST_ARGUMENTS, len(item.t)), -1)
            for lane in np.unique(plan.lanes).tolist():
                for k, name in enumerate(self.graphs.names[plan.statement, lane].arguments):
                    probes[k, plan.lanes == lane] = slices[name].start + item.stratum
            parts.append(probes)
        return np.hstack(parts)

    def _additions(self) -> Indices:
        """Return the stage, the sum and the probe of each addition of an interval's term: (3, additions)."""
        parts, slices = [np.zeros((3, 0), dtype=np.intp)], self._probing.outline.slices
        for item, plan in zip(self.series, self.plan.series, strict=True):
            for lane in np.unique(plan.lanes).tolist():
                stages = plan.interval_stages[plan.lanes[plan.interval_rows] == lane]
                for pair in self.graphs.names[plan.statement, lane].sums.items():
                    places = [slices[name].start + item.stratum for name in pair]
                    parts.append(np.array(np.broadcast_arrays(stages, *places)))
        return np.hstack(parts)

    def _settings(self) -> Vector:
        """Return the stage, the place in the probes' `env` and the value of each setting of a data column."""
        parts, slices = [np.zeros((3, 0))], self._probing.outline.slices
        for item, plan in zip(self.series, self.plan.series, strict=True):
            for lane in np.unique(plan.lanes).tolist():
                is_own = plan.lanes[plan.interval_rows] == lane
                for column, name in self.graphs.names[plan.statement, lane].columns.items():
                    values = item.columns[column][plan.interval_rows[is_own]]
                    slot = slices[name].start + item.stratum
                    parts.append(np.array(np.broadcast_arrays(plan.interval_stages[is_own], slot, values)))
        return np.hstack(parts)

    def _resets(self) -> Indices:
        """Return the stage and the element of each clearing of a counter or a sum: (2, clearings)."""
        plan, cleared = self.plan, []
        for counter in self.graphs.counters:
            if counter.lane != NO_LANE:
                stages = [np.array(plan.beginnings[counter.lane])]
                for x in plan.series if counter.is_of_interval else ():
                    if plan.statements[x.statement].is_divided:
                        stages.append(x.interval_stages[x.lanes[x.interval_rows] == counter.lane])
                cleared.append((counter.name, np.unique(np.concatenate(stages))))
        for (_, lane), names in self.graphs.names.items():
            cleared += [(name, np.array(plan.beginnings[lane])) for name in names.sums]
        pairs = [np.reshape(np.meshgrid(stages, self.elements(name)), (2, -1)) for name, stages in cleared]
        return np.hstack([np.zeros((2, 0), dtype=np.intp), *pairs])

    def _by_stage(self, stages: Any) -> tuple[Indices, Indices]:
        """Return the order that sorts entries by stage, and where each stage's entries begin and end."""
        order = np.argsort(stages, kind="stable")
        return order, np.searchsorted(stages[order], np.arange(len(self.plan.times) + 1))

    # The fields of a run that never change

    def _layout_fields(self) -> dict[str, Any]:
        layout = self.layout
        names = (
            "states order blocks block_starts first_shared group_starts first_shared_column "
            "first_driver_column first_shared_driver_column used_columns noise_terms drivers driver_columns "
            "block_width factor_width rank"
        )
        is_noise, is_rough, is_gamma = np.zeros((3, len(self.model.labels)), dtype=bool)
        for noise in self.noises:
            is_noise[noise.states] = True
            is_rough[noise.drivers] = noise.family in ("white", "gamma")
            is_gamma[noise.drivers] = noise.family == "gamma"
        kinds = np.array(self.model.event_kinds, dtype=np.int64).reshape(-1, 3)
        return {name: getattr(layout, name) for name in names.split()} | {
            "groups": len(layout.group_starts) - 1,
            "group_first_columns": layout.columns[layout.group_starts[:-1]],
            "is_positive": self._is_positive()[layout.order].astype(np.int64),
            "is_noise": is_noise[layout.order].astype(np.int64),
            "ito_columns": np.where(is_rough[layout.states :], layout.driver_columns, -1),
            "has_ito_drivers": int(is_rough.any()),
            "is_gamma": is_gamma[layout.states :].astype(np.int64),
            "is_pulse": np.repeat(kinds[:, 2], self.model.events.sizes),
            "has_guards": int(self.model.guards.total > 0),
            "parameters": self.outline.size(self.outline.parameters),
        }

    def _step_fields(self, tolerance: float) -> dict[str, Any]:
        is_watchful = self.model.is_curved or self.model.guards.total
        fewest = _FEWEST_WATCHFUL_STEPS if is_watchful else _FEWEST_STEPS
        limit = tolerance * (self.outline.end - self.outline.start) / fewest
        return {"step_limit": self.dt or limit, "step_tolerance": 0.0 if self.dt else tolerance}

    def _stage_fields(self, additions: Indices) -> dict[str, Any]:
        positions = self.layout.positions
        order, addition_ends = self._by_stage(additions[0])
        _, sums, probes = additions[:, order]
        resets = self._resets()
        order, reset_ends = self._by_stage(resets[0])
        cleared = positions[resets[1, order]]
        settings = self._settings()
        order, setting_ends = self._by_stage(settings[0])
        return {
            "stage_times": self.plan.times,
            "times": self.plan.times,
            "row_count": 1,
            "addition_ends": addition_ends,
            "additions": np.column_stack([positions[sums], probes]).ravel(),
            "reset_ends": reset_ends,
            "resets": np.column_stack([cleared, self.layout.block_at[cleared]]).ravel(),
            "setting_ends": setting_ends,
            "setting_slots": settings[1, order].astype(np.int64),
            "setting_values": settings[2, order],
        }

    def _observation_fields(self) -> dict[str, Any]:
        """Return the fields of the observations, and set `numbers` and `observations`."""
        series, plan = self.series, self.plan
        lengths = [len(item.t) for item in series]
        is_positive = [self.graphs.has_positive_mean(x) for x in plan.statements]
        table = np.zeros((sum(lengths), ks.OBSERVATION_WIDTH), dtype=np.int64)
        table[:, ks.OF_FAMILY] = np.repeat([ks.KALMAN_FAMILIES.index(x.family) for x in series], lengths)
        table[:, ks.OF_SERIES] = np.repeat(np.arange(len(series)), lengths)
        table[:, ks.OF_BLOCK] = self.layout.block_of_probe[self._observed[0]]
        table[:, ks.OF_POSITIVE_MEAN] = np.repeat([is_positive[x.statement] for x in plan.series], lengths)
        with_links = self._probe_model.links()[:, 0]
        table[:, ks.OF_VARYING_ARGUMENTS] = np.isin(self._observed[1:], with_links).any(axis=0)
        table[:, ks.OF_PROBES :] = self._observed.T
        reports = np.vstack([_reports_of(item) for item in series])
        order, ends = self._by_stage(np.concatenate([x.stages for x in plan.series]))
        self.numbers, self.observations = np.argsort(order), table[order]
        is_linear = all(x.family in ("normal", "roundednormal") for x in series) and not any(is_positive)
        return {
            "observation_ends": ends,
            "observations": self.observations.ravel(),
            "reports": reports[order].ravel(),
            "longest_move": 1e100 if is_linear else _LONGEST_MOVE,
        }

    # The memory of one filter

    def new_run(self) -> Any:
        """Return the struct of a new filter. Numba compiles the models' kernels now."""
        layout, size = self.layout, len(self.model.labels)
        width, probe_width = in_packs(layout.used_columns), in_packs(layout.first_driver_column)
        tallest = int(np.diff(layout.block_starts).max())
        sizes = dict.fromkeys(["variances", "shift", "doubt", "correction"], layout.states)
        sizes |= dict.fromkeys(
            ["y_base", "y_sum", "y_trial", "rates_trial", "diffusion", "row_weights"], size
        )
        sizes |= dict.fromkeys(["tangent_base", "tangent_sum", "transition"], layout.states * width)
        sizes |= dict.fromkeys(["factor_mean", "loading", "whitened", "direction"], layout.factor_width)
        sizes |= dict.fromkeys(["factor_root", "gram", "basis"], layout.factor_width**2)
        sizes |= dict.fromkeys(["arguments", "slopes", "moved_arguments"], ks.MOST_ARGUMENTS)
        sizes |= {
            "covariance": layout.states * layout.block_width,
            "factor": layout.states * layout.factor_width,
            "terms": len(self.numbers) * ks.TERM_WIDTH,
            "last_errors": len(self.series),
            "gradients": int(np.diff(self.fields["observation_ends"]).max()) * probe_width,
            "gain": layout.block_width,
            "driver_terms": layout.drivers * layout.noise_terms,
            "env_trial": self.model.env_size,
            "product": tallest * max(width, layout.factor_width),
            "transposed": layout.first_shared_driver_column * layout.block_width,
        }
        fields = {x: _as_field(value) for x, value in self.fields.items()}
        (run,) = self.runtime.allocate_runs(self.runtime.KalmanRun, self.model, 1, sizes, **fields)
        run.dynamics = self._linearisation(self.model, run.env, width, layout.positions)
        probe_rows = np.append(np.full(size, -1), np.arange(size, len(self._probe_model.labels)))
        probe_env = aligned_zeros(self._probe_model.env_size)
        run.probes = self._linearisation(self._probe_model, probe_env, probe_width, probe_rows)
        return run

    def _linearisation(self, model: Model, env: Vector, width: int, slope_rows: Indices) -> Any:
        """Return a model's struct. `slope_rows` has the row among the slopes of each state's rate, or -1."""
        layout, size, links = self.layout, len(model.labels), model.links()
        node_rows = np.arange(model.nodes)
        node_rows[: layout.states] = layout.positions
        rows, columns = links[:, :2].astype(np.intp).T
        is_let = rows > size
        is_kept = (columns != size) & (is_let | (slope_rows[np.minimum(rows, len(slope_rows) - 1)] >= 0))
        links, rows, columns, is_let = links[is_kept], rows[is_kept], columns[is_kept], is_let[is_kept]
        rows[~is_let] = model.nodes + slope_rows[rows[~is_let]]
        order = np.argsort(rows, kind="stable")  # which puts the lets first, each after those that it reads
        targets, counts = np.unique(rows, return_counts=True)
        tangents = aligned_zeros((model.nodes + size) * width)
        tangents[: layout.states * width] = layout.identity(width).ravel()
        return self.runtime.new_struct(
            self.runtime.Linearisation,
            **self.runtime.kernels_of(model, "rates", "partials", "refresh"),
            env=env,
            values=aligned_zeros(size),
            partial_values=aligned_zeros(model.partials),
            link_count=len(links),
            link_columns=_as_field(node_rows[columns[order]] * width),
            link_partials=links[order, 2].astype(np.int64),
            link_weights=links[order, 3],
            link_values=aligned_zeros(len(links)),
            row_count=len(targets),
            row_starts=_as_field(targets * width),
            row_ends=_as_field(np.cumsum(counts)),
            tangents=tangents,
            width=width,
            first_slope=model.nodes * width,
        )


def _as_field(value: Any) -> Any:
    """Return a value as a struct takes it: an array must be contiguous, and of eight bytes an element."""
    if not isinstance(value, np.ndarray):
        return value
    return np.ascontiguousarray(value, dtype=np.int64 if value.dtype.kind == "i" else np.float64)


def _reports_of(item: ObservedSeries) -> Vector:
    """Return a series' rows of the runtime's `reports`."""
    reports = np.zeros((len(item.t), ks.REPORT_WIDTH))
    reports[:, ks.REPORT_VALUE], reports[:, ks.REPORT_COMPLETENESS] = item.values, 1.0
    if item.completeness is not None and item.revision_sd is not None:
        reports[:, ks.REPORT_COMPLETENESS], reports[:, ks.REPORT_REVISION] = (
            item.completeness,
            item.revision_sd**2,
        )
    return reports


def _runtime(backend: str) -> Any:
    """Return what holds the names of the runtime that are needed here, for a back end."""
    if backend == "numba":
        return cache.import_module(joined_runtime().source, is_runtime=True)
    needed = (allocate_runs, kernels_of, new_struct, run_kalman_phases, ks.KalmanRun, ks.Linearisation)
    return SimpleNamespace(**{x.__name__: x for x in needed})
