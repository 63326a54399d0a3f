"""What users can do with a spec."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from compartc.api.arguments import (
    as_conventions,
    as_list,
    files_among,
    find_data,
    finished,
    output_path,
    warn,
    write_text,
)
from compartc.api.exchange import SBML_FORMATS, exported
from compartc.api.given import Given, Params
from compartc.api.options import AllOptions, Solver, Span, SpanAndMethod, takes
from compartc.api.run import Run
from compartc.codegen import BACKENDS, STOCHASTIC
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.files import PathLike
from compartc.simulate.options import Options, check_choice, solver_settings
from compartc.simulate.provenance import Parameters, provenance
from compartc.simulate.runner import Runner
from compartc.simulate.settings import to_number
from compartc.simulate.trajectory import parameters_in
from compartc.tables.writer import check_outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from compartc.analysis.claims import Verdict
    from compartc.api.analysis import Analysis
    from compartc.api.fitting import Fit, Optimum
    from compartc.api.runs import Runs
    from compartc.api.tables import Estimates, Sensitivity, Sweep
    from compartc.uncertainty.ranges import Vary


class Model:
    """A checked spec. `compartc.load` and `compartc.loads` make one."""

    def __init__(self, runner: Runner, *sources: Path) -> None:
        self._runner, self._outline = runner, runner.outline
        files = (*sources, *(runner.program.folder / file for file in runner.outline.files))
        self._inputs = tuple(file.absolute() for file in files)

    def _given(
        self, params: Params, defaults: Params, scenario: str | None, for_members: bool = False
    ) -> Given:
        return Given(self._runner, self._inputs, params, defaults, scenario, for_members)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}>"

    @property
    def name(self) -> str:
        return self._outline.name

    @property
    def title(self) -> str:
        return self._outline.title

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self._outline.compartments)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._outline.outputs)

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's default: a number, or an array."""
        values = parameters_in(self._outline, self._runner.program.compiled("numpy").module.parameters())
        heading = {"parameters": values, "provenance": provenance(self._outline, None, {}, values)}
        return Parameters(heading, "the model's `parameters`")

    @property
    def indices(self) -> dict[str, tuple[str, ...]]:
        """The labels of each index."""
        return {axis: tuple(labels) for axis, labels in self._outline.axes.items()}

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._outline.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(self._outline.warnings)

    @takes(AllOptions, after="scenario")
    def simulate(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        scenario: str | None = None,
        seed: int | None = None,
        **chosen: Unpack[AllOptions],
    ) -> Run:
        """Run the model once.

        `params` sets parameters and initial values, on top of the `scenario`; `defaults` sets them beneath
        it. The rows are those of the spec's `time`, as changed by `until` and `step`, or else `times`.
        """
        given = self._given(params, defaults, scenario)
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
        summaries: str | Sequence[str] | None = None,
        scenario: str | None = None,
        runs: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        client: Any = None,
        **chosen: Unpack[AllOptions],
    ) -> Runs:
        """Run the model for each member: `params` gives each name one value, or one for each.

        A stochastic method makes `runs` runs of each. With `summaries`, such as `["peak(I)", "final(R)"]`,
        only those are kept, and no trajectories. `client` is one of dask.distributed, or an address.
        """
        from compartc.api.runs import Runs
        from compartc.simulate.dispatch import Where
        from compartc.simulate.ensemble import Ensemble
        from compartc.simulate.results import trajectories

        given = self._given(params, defaults, scenario, for_members=True)
        runner, values = given.under()
        options = Options(given.scenario, seed=seed, **chosen)
        ensemble, where = Ensemble(runner, values, options, runs, client is None), Where(threads, client)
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
        scenarios: str | Sequence[str] | None = None,
        samples: int | None = None,
        design: str | None = None,
        at: Any = None,
        runs: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        client: Any = None,
        **chosen: Unpack[SpanAndMethod],
    ) -> Sweep:
        """A table of `measures`, such as `["R0", "peak(I)"]`, over all combinations of `vary` and
        `scenarios`.

        `vary` maps names to values, or to text such as `"0:1:11"`. With `samples`, so many points are drawn
        from its ranges: pairs, or for a name alone the declared one.
        """
        from compartc.api.tables import Sweep
        from compartc.simulate.dispatch import Where
        from compartc.uncertainty.sweep import Question, plan_sweep

        given = self._given(params, defaults, None)
        options = Options(seed=seed, **chosen)
        question = Question(self._runner, given.settings, as_list(measures), options, at)
        plan = plan_sweep(question, vary, scenarios, samples, design, runs)
        result = Sweep(plan, plan.gather(Where(threads, client)), given.inputs)
        return finished(result, result.warnings, plan.is_partial)

    @takes(Span, after="at")
    def sensitivity(
        self,
        measures: str | Sequence[str],
        vary: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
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
        from compartc.uncertainty.sweep import Question

        given = self._given(params, defaults, scenario)
        options = Options(given.scenario, **chosen)
        question = Question(self._runner, given.settings, as_list(measures), options, at)
        indices = sensitivity(question, vary, method, samples, seed, Where(threads, client))
        return finished(Sensitivity(indices, given.inputs), indices.warnings, indices.is_partial)

    @takes(Solver, after="scenario")
    def fit(
        self,
        data: Any,
        estimate: Vary,
        params: Params = None,
        *,
        defaults: Params = None,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        starts: int = 8,
        seed: int = 0,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **chosen: Unpack[Solver],
    ) -> Fit:
        """Fit the names in `estimate` to `data`: a path, a DataFrame or a dict of columns.

        It is by maximum likelihood through the spec's `observe`, or else by least squares. `columns` maps
        names of the model to the data's headers.
        """
        from compartc.api.fitting import Fit
        from compartc.calibrate.columns import Data
        from compartc.calibrate.fit import Fitted, Search
        from compartc.simulate.basis import Basis

        given, data = self._given(params, defaults, scenario), find_data(data)
        runner, values = given.under()
        table = Data(data, columns or {}, as_conventions(reading), since, until)
        options = Options(given.scenario, **chosen)
        fitted = Fitted(runner, values, table, estimate, options, Search(starts, seed, least_squares, period))
        cautions = given.warnings(varied=fitted.estimates)
        warn(fitted.first_warnings() + cautions)
        return Fit(fitted, Basis(runner, given.scenario, values), cautions, given.inputs + files_among(data))

    def estimate(
        self,
        data: Any,
        estimate: Vary,
        params: Params = None,
        *,
        defaults: Params = None,
        columns: Mapping[str, str] | None = None,
        window: int | None = None,
        weighted: bool = False,
        since: Any = None,
        until: Any = None,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> Estimates:
        """Estimate rates from observed compartments: once, or over a rolling `window` of steps."""
        from compartc.api.tables import Estimates
        from compartc.calibrate.columns import Data
        from compartc.calibrate.one_step import OneStep
        from compartc.simulate.basis import Basis

        given, data = self._given(params, defaults, scenario), find_data(data)
        runner, values = given.under()
        table = Data(data, columns or {}, as_conventions(reading), since, until)
        found = OneStep(runner, values, table, estimate).estimate(window, weighted)
        found.warnings.extend(given.warnings(varied=found.names))
        warn(found.warnings)
        return Estimates(found, Basis(runner, given.scenario, values), given.inputs + files_among(data))

    @takes(Span, after="at")
    def optimize(
        self,
        vary: Vary,
        params: Params = None,
        *,
        defaults: Params = None,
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
        from compartc.planning.optimum import Optimiser, objective_of
        from compartc.uncertainty.sweep import Question

        given = self._given(params, defaults, scenario)
        options = Options(given.scenario, **chosen)
        question = Question(self._runner, given.settings, [objective_of(minimize, maximize)], options, at)
        found = Optimiser(question, vary, minimize is None, as_list(subject_to), seed)
        if not found.is_feasible:
            raise CompartcError(*found.refusal())
        warn(found.warnings())
        return Optimum(found)

    def analyze(
        self,
        params: Params = None,
        *,
        defaults: Params = None,
        scenario: str | None = None,
        at: Any = None,
        parameter: str | None = None,
        infected: str | Sequence[str] = (),
    ) -> Analysis:
        """Equilibria, R0, stability and the bifurcation, with time frozen at the start or `at`.

        `parameter` is the one that the bifurcation varies. `infected` takes the place of the spec's list.
        """
        from compartc.api.analysis import Analysis

        given = self._given(params, defaults, scenario)
        time = None if at is None else to_number(at, "`at`", self._outline)
        cautions = given.warnings()
        analysis = Analysis(*given.under(), given.scenario, time, parameter, as_list(infected), cautions)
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

        Values become the module's defaults. The `method` `ssa` or `tau` makes it stochastic.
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
    ) -> None:
        """Write the model up as `.html`, or as `.tex` with its figures in a folder beside it."""
        warn(self._reported(Path(path), self._given(params, defaults, scenario), at))

    def _reported(self, path: Path, given: Given, at: Any) -> list[Diagnostic]:
        from compartc.report.paper.document import write_report

        check_outputs([path], given.inputs)
        time = None if at is None else to_number(at, "`at`", self._outline)
        return write_report(self._runner, given.settings, given.scenario, time, path)

    def diagram(self, *, ax: Axes | None = None) -> Axes:
        """Draw the flow diagram."""
        from compartc.report.diagram import drawing
        from compartc.report.plots import style

        return drawing.draw_flow_diagram(self._runner.program.graph, ax or style.new_figure())

    def _repr_html_(self) -> str:
        from compartc.report.paper.document import model_fragment

        return model_fragment(self._runner)
