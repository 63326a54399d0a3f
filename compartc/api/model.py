"""The class `Model`: what users can do with a spec. Its methods for data are in `model_inference.py`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from compartc.api.arguments import as_list, finished, output_path, warn, write_text
from compartc.api.docstrings import DATA_ARGS, with_shared_args
from compartc.api.exchange import SBML_FORMATS, exported
from compartc.api.given import Given, Params, Tables
from compartc.api.model_inference import DataArguments, InferenceMethods
from compartc.api.optima import Control, ControlArguments, Optimum
from compartc.api.options import AllOptions, MethodOptions, SolverOptions, SpanOptions, takes
from compartc.api.reporting import reported
from compartc.api.run import Run
from compartc.codegen import BACKENDS, STOCHASTIC
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.diagnostics.options import option
from compartc.files import PathLike
from compartc.simulate.arguments import check_choice, to_number
from compartc.simulate.options import RunOptions, solver_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from compartc.analysis.claims import Verdict
    from compartc.api.analysis import Analysis
    from compartc.api.runs import Runs
    from compartc.api.sweeps import Comparison, Sensitivity, Sweep
    from compartc.uncertainty.ranges import Vary


class Model(InferenceMethods):
    """A checked spec, to simulate, analyse and fit. `compartc.load` and `compartc.loads` make one.

    A problem in an argument, a file or a run raises `CompartcError`. Warnings are issued as
    `CompartcWarning`.
    """

    @with_shared_args()
    @takes(AllOptions, after="scenario")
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
        given = self._given(params, defaults, scenario, tables=None if schedule is None else Tables(schedule))
        runner, values = given.under()
        options = RunOptions(given.scenario, seed=seed, **run_options)
        if options.jumps:
            from compartc.simulate import dispatch, ensemble, results

            trajectory = results.stochastic_run(
                ensemble.Ensemble(runner, values, options, 1, True), dispatch.Workers(1)
            )
        else:
            trajectory = runner.run(values, options)
        trajectory.warnings += given.warnings()
        warn(trajectory.warnings)
        return Run(trajectory, given.inputs)

    @with_shared_args()
    @takes(AllOptions, after="scenario")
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
        from compartc.api.runs import Runs
        from compartc.simulate.dispatch import Workers
        from compartc.simulate.ensemble import Ensemble
        from compartc.simulate.results import trajectories

        given = self._given(params, defaults, scenario, True, _tables(schedule, draws, run_options))
        runner, values = given.under()
        options = RunOptions(given.scenario, seed=seed, **run_options)
        ensemble = Ensemble(runner, values, options, runs, client is None, draws is not None)
        where = Workers(threads, client)
        if summaries is None:
            results = trajectories(ensemble, where)
        else:
            from compartc.analysis.members import summarise

            results = summarise(ensemble, as_list(summaries), where)
        results.warnings.extend(given.warnings())
        return finished(Runs(results, given.inputs), results.warnings, results.is_partial)

    @with_shared_args()
    @takes(MethodOptions, after="at")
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
        from compartc.api.sweeps import Comparison, Sweep
        from compartc.simulate.dispatch import Workers
        from compartc.uncertainty.sweep import plan_sweep

        given = self._given(params, defaults, None, tables=_tables(schedule, draws, run_options))
        options = RunOptions(seed=seed, **run_options)
        plan = plan_sweep(
            given.question(as_list(measures), options, at), vary, scenarios, samples, design, runs
        )
        result_class = Sweep if draws is None else Comparison
        result = result_class(plan, plan.gather(Workers(threads, client)), given.inputs)
        return finished(result, result.warnings, plan.is_partial)

    @with_shared_args()
    @takes(SpanOptions, after="at")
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

        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        question = given.question(as_list(measures), RunOptions(given.scenario, **run_options), at)
        indices = sensitivity(question, vary, method, samples, seed, Workers(threads, client))
        return finished(Sensitivity(indices, given.inputs), indices.warnings, indices.is_partial)

    @with_shared_args()
    @takes(SpanOptions, after="at")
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

        given = self._given(params, defaults, scenario, tables=_tables(schedule, draws, run_options))
        question = given.question(
            [objective_of(minimize, maximize)], RunOptions(given.scenario, **run_options), at
        )
        optimiser = Optimiser(question, vary, minimize is None, as_list(subject_to), seed, certainty)
        if not optimiser.is_feasible:
            raise CompartcError(*optimiser.refusal())
        warn(optimiser.warnings())
        return Optimum(optimiser)

    @with_shared_args()
    @takes(SolverOptions, after="until")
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
        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        goal = ControlArguments(vary, minimize, maximize, subject_to, cost)
        solution = goal.solved(given, RunOptions(given.scenario, until, **run_options), every)
        if not solution.is_feasible:
            raise CompartcError(*solution.refusal())
        warn(solution.warnings())
        return Control(solution, given.inputs)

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
        from compartc.analysis.freezing import frozen_settings
        from compartc.api.analysis import Analysis

        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        time = None if at is None else to_number(at, option("at"), self._outline)
        cautions = given.warnings()
        length = None if period is None else to_number(period, option("period"), self._outline)
        settings = given.settings
        unseen = None
        scheduled: tuple[str, ...] = ()
        if schedule is not None:
            moment = self._outline.start if time is None else time
            settings, unseen, scheduled = frozen_settings(self._runner, given.scenario, settings, moment)
        runner, values = self._runner.under(given.scenario, settings)
        names = as_list(infected)
        analysis = Analysis(
            runner, values, given.scenario, time, parameter, names, cautions, length, unseen, scheduled
        )
        warn(cautions + analysis._examined.doubts)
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
        verdicts, cautions = self._verified(self._given(params, defaults, scenario))
        warn(cautions)
        return verdicts

    def _verified(self, given: Given) -> tuple[list[Verdict], list[Diagnostic]]:
        """Return the verdicts, and their warnings without issuing them."""
        from compartc.analysis.claims import Verifier

        verdicts = Verifier(self._runner, given.scenario, given.settings).verdicts()
        cautions = given.warnings(x.scenario or given.scenario for x in self._runner.program.graph.claims)
        return verdicts, cautions + once_each(doubt for verdict in verdicts for doubt in verdict.warnings)

    @with_shared_args()
    def compile(
        self,
        path: PathLike | None = None,
        *,
        backend: str = "numba",
        method: str | None = None,
        params: Params = None,
        defaults: Params = None,
        scenario: str | None = None,
    ) -> str:
        """Generate a standalone Python module, which does not need compartc.

        The values that are set here become the module's defaults.

        Args:
            path: The `.py` file to write, if any.
            backend: "numba", or "numpy" for a module that imports only NumPy and SciPy.
            method: "ssa", "tau" or "binomial", to make the module stochastic.

        Returns:
            The module's source.
        """
        given = self._given(params, defaults, scenario)
        source = self._compiled(path, backend, method, given)
        warn(given.warnings())
        return source

    def _compiled(self, path: PathLike | None, backend: str, method: str | None, given: Given) -> str:
        """Do the work of `compile`, without issuing warnings."""
        from compartc.codegen.module import generate
        from compartc.model.overrides import with_values

        check_choice("back end", backend, BACKENDS)
        if method is not None:
            check_choice("stochastic method", method, STOCHASTIC)
            solver_settings(self._outline, RunOptions(method=method, seed=0))
        path = output_path(path, (".py",), given.inputs)
        runner, values = given.under()
        graph = with_values(runner.program.graph, values)
        source = generate(graph, backend, analysed=True, jumps=method or "", standalone=True).source
        write_text(source, path)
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
        given = self._given(params, defaults, scenario)
        path = output_path(path, SBML_FORMATS, given.inputs)
        text, warnings = exported(*given.under(), level)
        write_text(text, path)
        warn(warnings + given.warnings())
        return text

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
        varying: str | None = None,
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
            data: A table, as in `sample`. The report gains the fit to it, and the posterior.
            every: The time between the knots of `varying`, or between the changes of a control.
            period: The period of a model that repeats; or with `data`, the time that each count covers.
            vary: The controls and their ranges, as in `control`. The report gains the optimal control.

        Returns:
            None.
        """
        given = self._given(params, defaults, scenario, tables=Tables(schedule, draws))
        evidence = DataArguments(data, columns, reading, since, until, period, seed=seed or 0)
        estimands = {"estimate": estimate or None, "varying": varying, "every": every}
        goal = ControlArguments(vary, minimize, maximize, subject_to, cost)
        warn(reported(self, Path(path), given, at, as_list(measures), evidence, estimands, goal))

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

    def _repr_html_(self) -> str:
        from compartc.report.paper.document import model_fragment

        return model_fragment(self._runner)


def _tables(schedule: Any, draws: Any, run_options: Mapping[str, Any]) -> Tables:
    """Return the schedule and the draws, with the end of the runs, which varying draws must reach."""
    times = run_options.get("times")
    if draws is None or times is None:
        return Tables(schedule, draws, run_options.get("until"))
    return Tables(schedule, draws, list(times)[-1])
