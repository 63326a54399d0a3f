"""The class `Model`: what users can do with a spec. Its methods for data are in `model_inference.py`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from compartc.api.arguments import as_list, output_path, write_text
from compartc.api.call_values import Params, TableArguments
from compartc.api.docstrings import DATA_ARGS, with_shared_args
from compartc.api.exchange import SBML_FORMATS, convert_to_sbml
from compartc.api.model_inference import FitArguments, InferenceMethods
from compartc.api.optima import Control, ControlArguments, Optimum
from compartc.api.options import (
    AllOptions,
    MethodOptions,
    SolverOptions,
    SpanOptions,
    SteppingOptions,
    with_run_options,
)
from compartc.api.own_files import with_own_file
from compartc.api.reporting import make_report
from compartc.api.run import Run
from compartc.api.short_module import DEFAULT_BACKEND, compile_equations
from compartc.api.warning_handling import warn, warn_or_interrupt
from compartc.codegen import BACKENDS, STOCHASTIC
from compartc.diagnostics import once_each
from compartc.diagnostics.options import option
from compartc.files import PathLike
from compartc.simulate.arguments import check_choice, to_number
from compartc.simulate.options import RunOptions, solver_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from compartc.analysis.claims.verifier import Verdict
    from compartc.api.analysis import Analysis
    from compartc.api.batch import Batch
    from compartc.api.ensembles import PendingEnsemble
    from compartc.api.runs import Runs
    from compartc.api.sweeps import Comparison, PendingSweep, Sensitivity, Sweep
    from compartc.uncertainty.ranges import Vary


class Model(InferenceMethods):
    """A checked spec, to simulate, analyse and fit. `compartc.load` and `compartc.loads` make one.

    A problem in an argument, a file or a run raises `CompartcError`. Warnings are issued as
    `CompartcWarning`.
    """

    @with_shared_args()
    @with_run_options(AllOptions, after="scenario")
    def simulate(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        scenario: str | None = None,
        seed: int | None = None,
        **run_options: Unpack[AllOptions],
    ) -> Run:
        """Run the model once.

        Returns:
            A `Run`, with the rows of the spec's `time`, as changed by `until` and `step`, or else `times`.
        """
        given = self._values(
            params, defaults, scenario, tables=None if schedule is None else TableArguments(schedule)
        )
        options = self._run_options(given.scenario, seed, run_options)
        if options.jumps:
            from compartc.api.ensembles import PendingEnsemble
            from compartc.simulate.dispatch import Workers

            run = PendingEnsemble(given, options, 1, Workers(1), for_members=False).run_once()
        else:
            runner, values = given.resolve()
            trajectory = runner.run(values, options)
            trajectory.warnings += given.warnings()
            run = Run(trajectory, given.inputs)
        warn(run.warnings)
        return run

    @with_shared_args()
    @with_run_options(AllOptions, after="scenario")
    def ensemble(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        draws: Any = None,
        summaries: str | Sequence[str] | None = None,
        scenario: str | None = None,
        runs: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        client: Any = None,
        **run_options: Unpack[AllOptions],
    ) -> Runs:
        """Run the model for many sets of values, each of which is a member.

        Args:
            params: Values on top of the scenario, as in `simulate`. Each name has one value for all members,
                or one for each.
            draws: A `Posterior`, or a table of draws, each of which is a member.
            summaries: Expressions such as `["peak(I)", "final(R)"]`. Only those are kept, and no
                trajectories.

        Returns:
            A `Runs`. The stochastic runs of one member are adjacent in it.
        """
        pending = self._prepare_ensemble(
            params,
            defaults=defaults,
            schedule=schedule,
            draws=draws,
            scenario=scenario,
            runs=runs,
            seed=seed,
            threads=threads,
            client=client,
            for_members=True,
            **run_options,
        )
        result = pending.gather(None if summaries is None else as_list(summaries))
        return warn_or_interrupt(result, result.warnings, result._is_partial)

    def _prepare_ensemble(
        self,
        params: Params,
        *,
        defaults: Params,
        schedule: Any,
        draws: Any,
        scenario: str | None,
        runs: int | None,
        seed: int | None,
        threads: int | None,
        client: Any,
        for_members: bool,
        **run_options: Unpack[AllOptions],
    ) -> PendingEnsemble:
        """Check the arguments of `ensemble`, and run nothing yet. `compartc run` streams the runs."""
        from compartc.api.ensembles import PendingEnsemble
        from compartc.simulate.dispatch import Workers

        given = self._values(params, defaults, scenario, for_members, _tables(schedule, draws, run_options))
        options = self._run_options(given.scenario, seed, run_options)
        return PendingEnsemble(given, options, runs, Workers(threads, client), for_members)

    @with_shared_args()
    @with_run_options(SteppingOptions, after="members")
    def start(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        scenario: str | None = None,
        members: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        **run_options: Unpack[SteppingOptions],
    ) -> Batch:
        """Start members that you advance through time yourself, as in a filter or a coupled program.

        Args:
            params: Values on top of the scenario, as in `simulate`. Each name has one value for all members,
                or one for each.
            members: How many there are. By default as many as `params` has values for, or else one.
            backend: "numba", which "auto" stands for here, or "numpy", which compiles nothing.

        Returns:
            A `Batch` at the start of the spec's time. Events at that time have fired.
        """
        from compartc.api.batch import Batch

        given = self._values(params, defaults, scenario, True, TableArguments(schedule))
        runner, values = given.resolve()
        batch = Batch(runner, values, self._run_options(given.scenario, seed, run_options), members, threads)
        batch._issue(given.warnings())
        return batch

    @with_shared_args()
    @with_run_options(MethodOptions, after="at")
    def sweep(
        self,
        measures: str | Sequence[str],
        vary: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        draws: Any = None,
        scenarios: str | Sequence[str] | None = None,
        samples: int | None = None,
        design: str | None = None,
        at: Any = None,
        runs: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        client: Any = None,
        **run_options: Unpack[MethodOptions],
    ) -> Sweep | Comparison:
        """Tabulate measures over all combinations of the values in `vary` and the `scenarios`.

        Args:
            vary: A dict from names to values, or to text such as `"0:1:11"`. With `samples` it has ranges:
                pairs (low, high), or for a name alone the declared one.
            scenarios: The scenarios to set side by side: names, "default" or "all".
            samples: How many points to draw from the ranges, in place of a grid.
            design: How they are drawn. The default is "lhs", a Latin hypercube.

        Returns:
            A `Sweep`, with a column for each measure; or with `draws` a `Comparison`, which has intervals.
        """
        pending = self._prepare_sweep(
            measures,
            vary,
            params,
            defaults=defaults,
            schedule=schedule,
            draws=draws,
            scenarios=scenarios,
            samples=samples,
            design=design,
            at=at,
            runs=runs,
            seed=seed,
            threads=threads,
            client=client,
            **run_options,
        )
        result = pending.gather()
        return warn_or_interrupt(result, result.warnings, pending.done < pending.size)

    def _prepare_sweep(
        self,
        measures: str | Sequence[str],
        vary: Vary,
        params: Params,
        *,
        defaults: Params,
        schedule: Any,
        draws: Any,
        scenarios: str | Sequence[str] | None,
        samples: int | None,
        design: str | None,
        at: Any,
        runs: int | None,
        seed: int | None,
        threads: int | None,
        client: Any,
        **run_options: Unpack[MethodOptions],
    ) -> PendingSweep:
        """Check the arguments of `sweep`, and run nothing yet. `compartc sweep` streams the rows."""
        from compartc.api.sweeps import PendingSweep
        from compartc.simulate.dispatch import Workers
        from compartc.uncertainty.sweep import plan_sweep

        given = self._values(params, defaults, None, tables=_tables(schedule, draws, run_options))
        experiment = given.experiment(as_list(measures), RunOptions(seed=seed, **run_options), at)
        plan = plan_sweep(experiment, vary, scenarios, samples, design, runs)
        return PendingSweep(plan, Workers(threads, client), given.inputs, has_draws=draws is not None)

    @with_shared_args()
    @with_run_options(SpanOptions, after="at")
    def sensitivity(
        self,
        measures: str | Sequence[str],
        vary: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        method: str = "sobol",
        samples: int | None = None,
        seed: int = 0,
        scenario: str | None = None,
        at: Any = None,
        threads: int | None = None,
        client: Any = None,
        **run_options: Unpack[SpanOptions],
    ) -> Sensitivity:
        """Compute how much each measure depends on each parameter, over their ranges.

        Args:
            vary: Names with declared ranges, or a dict from names to pairs (low, high). By default all
                parameters with a declared range are varied.
            method: "sobol" for Sobol indices, or "prcc" for partial rank correlations.
            samples: The size of the sample, by default 1024. For "sobol" it is a power of 2.

        Returns:
            A `Sensitivity`, with a row for each measure and parameter.
        """
        from compartc.api.sweeps import Sensitivity
        from compartc.simulate.dispatch import Workers
        from compartc.uncertainty.sensitivity import sensitivity

        given = self._values(params, defaults, scenario, tables=TableArguments(schedule))
        experiment = given.experiment(as_list(measures), RunOptions(given.scenario, **run_options), at)
        indices = sensitivity(experiment, vary, method, samples, seed, Workers(threads, client))
        return warn_or_interrupt(Sensitivity(indices, given.inputs), indices.warnings, indices.is_partial)

    @with_shared_args()
    @with_run_options(SpanOptions, after="at")
    def optimize(
        self,
        vary: Vary,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        draws: Any = None,
        certainty: float | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: str | Sequence[str] = (),
        seed: int = 0,
        scenario: str | None = None,
        at: Any = None,
        **run_options: Unpack[SpanOptions],
    ) -> Optimum:
        """Find the constant values that minimise or maximise a measure, under constraints.

        Args:
            vary: Names with declared ranges, or a dict from names to pairs (low, high).
            certainty: The share of the `draws` that must meet each constraint, by default 0.95.

        Returns:
            An `Optimum`.

        Raises:
            CompartcError: If nothing feasible is found.
        """
        from compartc.optimize.constraints import objective_of
        from compartc.optimize.optimum import Optimiser

        given = self._values(
            params, defaults, scenario, tables=_tables(schedule, draws, run_options)
        ).at_mean()
        experiment = given.experiment(
            [objective_of(minimize, maximize)], RunOptions(given.scenario, **run_options), at
        )
        optimum = Optimum(Optimiser(experiment, vary, minimize is None, as_list(subject_to), seed, certainty))
        warn(optimum.warnings)
        return optimum

    @with_shared_args()
    @with_run_options(SolverOptions, after="until")
    def control(
        self,
        vary: Vary,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: str | Sequence[str] = (),
        every: Any = None,
        cost: str | None = None,
        scenario: str | None = None,
        until: Any = None,
        **run_options: Unpack[SolverOptions],
    ) -> Control:
        """Find the schedules of parameters that minimise or maximise a measure, under constraints.

        Args:
            vary: The controls: names with declared ranges, or a dict from names to pairs (low, high).
            every: How long each control keeps its value, if it may not change at any time.

        Returns:
            A `Control`, which is a local optimum. It works as the `schedule` of other methods.

        Raises:
            CompartcError: If nothing feasible is found.
        """
        given = self._values(params, defaults, scenario, tables=TableArguments(schedule)).at_mean()
        arguments = ControlArguments(vary, minimize, maximize, subject_to, cost, every)
        solution = arguments.solve(given, RunOptions(given.scenario, until, **run_options))
        control = Control(solution, given.inputs)
        warn(control.warnings)
        return control

    @with_shared_args()
    def analyze(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        scenario: str | None = None,
        at: Any = None,
        parameter: str | None = None,
        infected: str | Sequence[str] = (),
        period: Any = None,
    ) -> Analysis:
        """Find the equilibria, R0, stability and the bifurcation, with time frozen.

        Args:
            schedule: A table of parameters over time. The analysis takes the row that holds at its time.
            at: The time or date at which the model is frozen. By default the start.
            parameter: The parameter that the bifurcation varies.
            infected: The compartments that carry infection, in place of the spec's list.
            period: The period of a model that repeats in time, where its formulas do not show it.

        Returns:
            An `Analysis`, each part of which is worked out when it is first read.
        """
        from compartc.analysis.time_dependence import freeze_schedules
        from compartc.api.analysis import Analysis

        given = self._values(params, defaults, scenario, tables=TableArguments(schedule))
        time = None if at is None else to_number(at, option("at"), self._outline)
        cautions = given.warnings()
        length = None if period is None else to_number(period, option("period"), self._outline)
        stack = given.stack
        unseen = None
        scheduled: tuple[str, ...] = ()
        if schedule is not None:
            moment = self._outline.start if time is None else time
            stack, unseen, scheduled = freeze_schedules(stack, given.scenario, moment)
        runner, values = stack.resolve(given.scenario)
        names = as_list(infected)
        analysis = Analysis(
            runner, values, given.scenario, time, parameter, names, cautions, length, unseen, scheduled
        )
        warn(cautions + analysis._analysis.r0_warnings)
        return analysis

    @with_shared_args()
    def verify(
        self, params: Params = None, *, defaults: Params = None, scenario: str | None = None
    ) -> list[Verdict]:
        """Test each claim and erratum of the spec.

        Args:
            scenario: The scenario for the claims that name none.

        Returns:
            A verdict for each, whose `outcome` is "holds", "refuted" or "undecided". Its attributes are the
            keys of `compartc verify --json`, except `spec`.
        """
        from compartc.analysis.claims.verifier import Verifier

        given = self._values(params, defaults, scenario)
        verdicts = Verifier(given.stack, given.scenario).verdicts()
        scenarios = [claim.scenario or given.scenario for claim in self._runner.program.graph.claims]
        warn(given.warnings(scenarios))
        warn(once_each(warning for verdict in verdicts for warning in verdict.warnings))
        return verdicts

    @with_shared_args()
    def compile(
        self,
        path: PathLike | None = None,
        *,
        backend: str = DEFAULT_BACKEND,
        only: str | None = None,
        method: str | None = None,
        params: Params = None,
        defaults: Params = None,
        scenario: str | None = None,
    ) -> str:
        """Generate a standalone Python module, which does not need compartc.

        The values that are set here become the module's defaults.

        Args:
            path: The `.py` file to write, if any.
            backend: "numba", or "numpy" for a module that imports only NumPy and SciPy; or "jax" for the
                equations alone, in JAX.
            only: "equations", for a short module without solvers. It is in NumPy unless `backend` is "jax".
            method: "ssa", "tau" or "binomial", to make the module stochastic. With noise, "sde" by default.

        Returns:
            The module's source.
        """
        from compartc.codegen.module import generate
        from compartc.model.overrides import with_values

        given = self._values(params, defaults, scenario)
        check_choice("back end", backend, (*BACKENDS, "jax"))
        if only is not None or backend == "jax":
            return compile_equations(given.at_mean(), path, backend, only, method)
        method = method or RunOptions().for_model(self._outline).jumps or None
        if method is not None:
            check_choice("stochastic method", method, STOCHASTIC)
            solver_settings(self._outline, RunOptions(method=method, seed=0))
        path = output_path(path, (".py",), given.inputs)
        runner, values = given.resolve()
        graph = with_values(runner.program.graph, values)
        source = generate(graph, str(backend), analysed=True, jumps=method or "", standalone=True).source
        write_text(source, path)
        warn(given.warnings())
        return source

    @with_shared_args()
    def export_sbml(
        self,
        path: PathLike | None = None,
        params: Params = None,
        *,
        defaults: Params = None,
        scenario: str | None = None,
        level: int = 3,
    ) -> str:
        """Convert the model to SBML. This needs the extra `sbml`.

        Args:
            path: The `.xml` or `.sbml` file to write, if any.
            level: 2 for level 2 version 4, or 3 for level 3 version 2.

        Returns:
            The SBML text.
        """
        given = self._values(params, defaults, scenario)
        path = output_path(path, SBML_FORMATS, given.inputs)
        text, warnings = convert_to_sbml(*given.resolve(), level)
        write_text(text, path)
        warn(warnings + given.warnings())
        return text

    @with_own_file
    @with_shared_args(DATA_ARGS)
    def report(
        self,
        path: PathLike,
        params: Params = None,
        *,
        defaults: Params = None,
        scenario: str | None = None,
        at: Any = None,
        schedule: Any = None,
        draws: Any = None,
        measures: str | Sequence[str] = (),
        data: Any = None,
        estimate: Vary = None,
        varying: str | Sequence[str] | None = None,
        every: Any = None,
        columns: Mapping[str, str] | None = None,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        seed: int | None = None,
        reading: Mapping[str, Any] | None = None,
        vary: Vary = None,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: str | Sequence[str] = (),
        cost: str | None = None,
    ) -> None:
        """Write a report of the model.

        Args:
            path: The `.html` file to write; or a `.tex` file, whose figures go in a folder beside it.
            measures: Measures to give intervals of under each scenario. They need `data` or `draws`.
            data: A table or several, as in `sample`. The report gains the fit to it, and the posterior.
            every: The time between the knots of `varying`, or between the changes of a control.
            period: The period of a model that repeats; or with `data`, the time that each count covers.
            vary: The controls and their ranges, as in `control`. The report gains the optimal control.

        Returns:
            None.
        """
        given = self._values(params, defaults, scenario, tables=TableArguments(schedule, draws))
        fit = FitArguments(
            data, estimate or None, varying, every, columns, reading, since, until, period, seed=seed or 0
        )
        control = None
        if vary or minimize or maximize or subject_to or cost:
            control = ControlArguments(vary, minimize, maximize, subject_to, cost, every)
            fit = fit._replace(every=None)
        warn(make_report(self, Path(path), given, at, as_list(measures), fit, control))

    def diagram(self, *, ax: Axes | None = None) -> Axes:
        """Draw the flow diagram.

        Args:
            ax: The Matplotlib axes to draw on. By default there is a new figure.

        Returns:
            The axes.
        """
        from compartc.report.diagram import drawing
        from compartc.report.plots import style

        return drawing.draw_flow_diagram(self._runner.program.graph, ax or style.new_figure())

    def _save_diagram(self, path: Path) -> None:
        """Write the flow diagram to a picture, or to a `.dot` file for Graphviz."""
        from compartc.report.diagram.drawing import save_flow_diagram

        save_flow_diagram(self._runner.program.graph, path)

    def _repr_html_(self) -> str:
        from compartc.report.paper.document import model_fragment

        return model_fragment(self._runner)


def _tables(schedule: Any, draws: Any, run_options: Mapping[str, Any]) -> TableArguments:
    """Return the schedule and the draws, with the end of the runs, which varying draws must reach."""
    times = run_options.get("times")
    if draws is None or times is None:
        return TableArguments(schedule, draws, run_options.get("until"))
    return TableArguments(schedule, draws, list(times)[-1])
