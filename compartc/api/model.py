"""What users can do with a spec."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from compartc.api.arguments import as_list, finished, output_path, warn, write_text
from compartc.api.calibration import Calibration, Evidence
from compartc.api.control import Control, Goal
from compartc.api.exchange import SBML_FORMATS, exported
from compartc.api.given import Given, Params, Tables
from compartc.api.options import AllOptions, Solver, Span, SpanAndMethod, takes
from compartc.api.reporting import reported
from compartc.api.run import Run
from compartc.codegen import BACKENDS, STOCHASTIC
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.files import PathLike
from compartc.simulate.arguments import check_choice, to_number
from compartc.simulate.options import Options, solver_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from compartc.analysis.claims import Verdict
    from compartc.api.analysis import Analysis
    from compartc.api.fitting import Optimum
    from compartc.api.runs import Runs
    from compartc.api.tables import Comparison, Sensitivity, Sweep
    from compartc.uncertainty.ranges import Vary


class Model(Calibration):
    """A checked spec. `compartc.load` and `compartc.loads` make one."""

    @takes(AllOptions, after="scenario")
    def simulate(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        scenario: str | None = None,
        seed: int | None = None,
        **chosen: Unpack[AllOptions],
    ) -> Run:
        """Run the model once.

        `params` sets parameters and initial values, on top of the `scenario`; `defaults` sets them beneath
        it. The rows are those of the spec's `time`, as changed by `until` and `step`, or else `times`.
        """
        given = self._given(params, defaults, scenario, tables=None if schedule is None else Tables(schedule))
        runner, values = given.under()
        options = Options(given.scenario, seed=seed, **chosen)
        if options.jumps:
            from compartc.simulate import dispatch, ensemble, results

            trajectory = results.stochastic_run(
                ensemble.Ensemble(runner, values, options, 1, True), dispatch.Where(1)
            )
        else:
            trajectory = runner.run(values, options)
        trajectory.warnings += given.warnings()
        warn(trajectory.warnings)
        return Run(trajectory, given.inputs)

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
        **chosen: Unpack[AllOptions],
    ) -> Runs:
        """Run the model for each member: `params` gives each name one value, or one for each.

        Each of `draws` is a member.

        A stochastic method makes `runs` runs of each. With `summaries`, such as `["peak(I)", "final(R)"]`,
        only those are kept, and no trajectories. `client` is one of dask.distributed, or an address.
        """
        from compartc.api.runs import Runs
        from compartc.simulate.dispatch import Where
        from compartc.simulate.ensemble import Ensemble
        from compartc.simulate.results import trajectories

        given = self._given(params, defaults, scenario, True, _tables(schedule, draws, chosen))
        runner, values = given.under()
        options = Options(given.scenario, seed=seed, **chosen)
        ensemble = Ensemble(runner, values, options, runs, client is None, draws is not None)
        where = Where(threads, client)
        if summaries is None:
            results = trajectories(ensemble, where)
        else:
            from compartc.analysis.members import summarise

            results = summarise(ensemble, as_list(summaries), where)
        results.warnings.extend(given.warnings())
        return finished(Runs(results, given.inputs), results.warnings, results.is_partial)

    @takes(SpanAndMethod, after="at")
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
        **chosen: Unpack[SpanAndMethod],
    ) -> Sweep | Comparison:
        """A table of `measures`, such as `["R0", "peak(I)"]`, over all `vary` and `scenarios` combined.

        `vary` maps names to values, or to text such as `"0:1:11"`. With `samples`, so many points are drawn
        from its ranges: pairs, or for a name alone the declared one. With `draws`, each row gains intervals.
        """
        from compartc.api.tables import Comparison, Sweep
        from compartc.simulate.dispatch import Where
        from compartc.uncertainty.sweep import plan_sweep

        given = self._given(params, defaults, None, tables=_tables(schedule, draws, chosen))
        options = Options(seed=seed, **chosen)
        plan = plan_sweep(
            given.question(as_list(measures), options, at), vary, scenarios, samples, design, runs
        )
        result = (Sweep if draws is None else Comparison)(
            plan, plan.gather(Where(threads, client)), given.inputs
        )
        return finished(result, result.warnings, plan.is_partial)

    @takes(Span, after="at")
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
        **chosen: Unpack[Span],
    ) -> Sensitivity:
        """Sobol indices, or with `method="prcc"` partial rank correlations, over the ranges in `vary`.

        Without `vary`, all parameters with a declared range are varied.
        """
        from compartc.api.tables import Sensitivity
        from compartc.simulate.dispatch import Where
        from compartc.uncertainty.sensitivity import sensitivity

        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        question = given.question(as_list(measures), Options(given.scenario, **chosen), at)
        indices = sensitivity(question, vary, method, samples, seed, Where(threads, client))
        return finished(Sensitivity(indices, given.inputs), indices.warnings, indices.is_partial)

    @takes(Span, after="at")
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
        **chosen: Unpack[Span],
    ) -> Optimum:
        """The best values over the ranges in `vary`. Raises CompartcError if nothing feasible is found."""
        from compartc.api.fitting import Optimum
        from compartc.optimize.limits import objective_of
        from compartc.optimize.optimum import Optimiser

        given = self._given(params, defaults, scenario, tables=_tables(schedule, draws, chosen))
        question = given.question([objective_of(minimize, maximize)], Options(given.scenario, **chosen), at)
        found = Optimiser(question, vary, minimize is None, as_list(subject_to), seed, certainty)
        if not found.is_feasible:
            raise CompartcError(*found.refusal())
        warn(found.warnings())
        return Optimum(found)

    @takes(Solver, after="until")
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
        **chosen: Unpack[Solver],
    ) -> Control:
        """The best schedules within the ranges in `vary`: a local optimum, which works as `schedule`.

        Raises CompartcError if nothing feasible is found.
        """
        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        goal = Goal(vary, minimize, maximize, subject_to, cost)
        found = goal.solved(given, Options(given.scenario, until, **chosen), every)
        if not found.is_feasible:
            raise CompartcError(*found.refusal())
        warn(found.warnings())
        return Control(found, given.inputs)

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
        """Equilibria, R0, stability and the bifurcation, with time frozen at the start or `at`.

        `parameter` is the one that the bifurcation varies. `infected` takes the place of the spec's list.
        `period` is that of a model that repeats in time, where its formulas do not show it.
        Of a `schedule`, the analysis takes the row that holds at that time.
        """
        from compartc.analysis.freezing import frozen_settings
        from compartc.api.analysis import Analysis

        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        time = None if at is None else to_number(at, "`at`", self._outline)
        cautions = given.warnings()
        length = None if period is None else to_number(period, "`period`", self._outline)
        settings, unseen, scheduled = given.settings, None, tuple[str, ...]()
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

    def verify(
        self, params: Params = None, *, defaults: Params = None, scenario: str | None = None
    ) -> list[Verdict]:
        """Test each claim and erratum. `scenario` applies to those that name none."""
        verdicts, cautions = self._verified(self._given(params, defaults, scenario))
        warn(cautions)
        return verdicts

    def _verified(self, given: Given) -> tuple[list[Verdict], list[Diagnostic]]:
        from compartc.analysis.claims import Verifier

        verdicts = Verifier(self._runner, given.scenario, given.settings).verdicts()
        cautions = given.warnings(x.scenario or given.scenario for x in self._runner.program.graph.claims)
        return verdicts, cautions + once_each(doubt for verdict in verdicts for doubt in verdict.warnings)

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
        """The source of a standalone module, also written to `path` if that is given.

        Values become the module's defaults. The `method` `ssa`, `tau` or `binomial` makes it stochastic.
        """
        given = self._given(params, defaults, scenario)
        source = self._compiled(path, backend, method, given)
        warn(given.warnings())
        return source

    def _compiled(self, path: PathLike | None, backend: str, method: str | None, given: Given) -> str:
        from compartc.codegen.module import generate
        from compartc.model.overrides import with_values

        check_choice("back end", backend, BACKENDS)
        if method is not None:
            check_choice("stochastic method", method, STOCHASTIC)
            solver_settings(self._outline, Options(method=method, seed=0))
        path, (runner, values) = output_path(path, (".py",), given.inputs), given.under()
        graph = with_values(runner.program.graph, values)
        source = generate(graph, backend, analysed=True, jumps=method or "", standalone=True).source
        write_text(source, path)
        return source

    def export_sbml(
        self,
        path: PathLike | None = None,
        params: Params = None,
        *,
        defaults: Params = None,
        scenario: str | None = None,
        level: int = 3,
    ) -> str:
        """The model as SBML, also written to `path` if that is given."""
        given = self._given(params, defaults, scenario)
        path = output_path(path, SBML_FORMATS, given.inputs)
        text, found = exported(*given.under(), level)
        write_text(text, path)
        warn(found + given.warnings())
        return text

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
        """Write the model up as `.html`, or as `.tex` with its figures in a folder beside it.

        With `data`, it gains the fit and the posterior, as `sample` has them. With that or `draws`, it gains
        intervals of `measures` under each scenario. With `vary`, it gains the optimal control.
        """
        given = self._given(params, defaults, scenario, tables=Tables(schedule, draws))
        evidence = Evidence(data, columns, reading, since, until, period, seed=seed or 0)
        sought = {"estimate": estimate or None, "varying": varying, "every": every}
        goal = Goal(vary, minimize, maximize, subject_to, cost)
        warn(reported(self, Path(path), given, at, as_list(measures), evidence, sought, goal))

    def diagram(self, *, ax: Axes | None = None) -> Axes:
        """Draw the flow diagram."""
        from compartc.report.diagram import drawing
        from compartc.report.plots import style

        return drawing.draw_flow_diagram(self._runner.program.graph, ax or style.new_figure())

    def _repr_html_(self) -> str:
        from compartc.report.paper.document import model_fragment

        return model_fragment(self._runner)


def _tables(schedule: Any, draws: Any, chosen: Mapping[str, Any]) -> Tables:
    times = chosen.get("times")
    return Tables(schedule, draws, chosen.get("until") if draws is None or times is None else list(times)[-1])
