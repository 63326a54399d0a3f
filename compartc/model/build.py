"""Checks a spec and builds its graph. Every error in the file is reported at once."""

import functools
import math
from pathlib import Path
from typing import Any, TypeVar

from compartc.diagnostics import CompartcError, Diagnostic, Findings, Source, Span
from compartc.diagnostics.options import option
from compartc.files import Snapshot
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.language.parser import Spec, parse_spec
from compartc.model import graph as g
from compartc.model.checking.axes import build_labels
from compartc.model.checking.claims import check_claim
from compartc.model.checking.clock import build_clock
from compartc.model.checking.differentials import without_differentials
from compartc.model.checking.dynamics import (
    check_assignments,
    check_equations,
    check_event,
    check_flow,
    flow_ends,
    report_repeats,
)
from compartc.model.checking.limits import MOST_STRATA, check_size
from compartc.model.checking.lints import check_values, lint
from compartc.model.checking.noises import check_noise, check_noise_uses, check_noise_values
from compartc.model.checking.observations import check_observations
from compartc.model.checking.positions import misread_indices
from compartc.model.checking.priors import check_priors
from compartc.model.checking.scope import Scope, article, dependency_order
from compartc.model.checking.weekdays import with_weekday_declarations
from compartc.model.data_files import DataFiles
from compartc.model.delays import check_delays
from compartc.model.dependencies import CONSTANT, MEASURED, REPORTED
from compartc.model.evaluate import evaluate
from compartc.model.flows.from_equations import recover_flows
from compartc.model.held_delays import for_rt_in_rows
from compartc.model.infection.population import find_infection
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.mean_stays import without_delays
from compartc.model.noise import at_mean
from compartc.model.overrides import with_settings
from compartc.model.reporting_delays import check_reporting_delays
from compartc.model.stay_checks import faults_at_defaults
from compartc.tables.series import read_series
from compartc.tables.time_columns import Calendar

S = TypeVar("S")

_KINDS = {
    st.Axis: "index",
    st.Compartment: "compartment",
    st.Param: "parameter",
    st.Let: "let",
    st.Input: "input",
    st.Noise: "noise",
}


def build_graph(source: Source, files: Snapshot) -> tuple[g.Graph, tuple[Diagnostic, ...]]:
    """Return the graph of a spec and its warnings, or raise CompartcError with its errors."""
    findings = Findings(source)
    spec = with_weekday_declarations(without_differentials(parse_spec(findings), findings), findings)
    builder = _Builder(spec, findings, files)
    graph = builder.graph()
    equations = check_equations(builder.scope, builder.all(st.Equation), graph.flows)
    if graph.axes:  # values need sound shapes
        findings.raise_errors()
    check_size(graph, findings)
    check_values(graph, findings)
    check_noise_values(graph, findings)
    check_noise_uses(graph, equations.values(), findings)
    findings.raise_errors()
    if equations:
        marks = [mark for item in builder.all(st.Equation) for mark in item.marks]
        typed = tuple(g.Assignment(place=place, value=rate) for place, rate in equations.items())
        flows = graph.flows + recover_flows(graph, equations, marks, findings)
        graph = graph.model_copy(update={"flows": flows, "equations": typed})
        findings.raise_errors()
    check_delays(graph, findings)
    check_reporting_delays(graph, findings)
    findings.raise_errors()
    if graph.summaries(*(let.value for let in graph.outputs)):
        _check_infection(at_mean(graph))
    lint(graph, findings)
    return graph, (*findings.in_order(), *misread_indices(graph), *faults_at_defaults(at_mean(graph)))


def _check_infection(graph: g.Graph) -> None:
    """Raise CompartcError if the infected compartments or the new infections are unclear.

    Outputs of R0 and Rt need them, so these are faults of the spec, which no option can mend.
    """
    try:
        if graph.has_delays and ex.R0 not in graph.summaries(*graph.reported_formulas()):
            find_infection(for_rt_in_rows(graph))  # Rt needs no equilibria
        else:
            find_infection(in_prevalence(without_delays(graph))[0])
    except CompartcError as failure:
        cause = failure.diagnostics[0]
        if cause.code != "E301":
            raise
        output = next(let for let in graph.outputs if graph.summaries(let.value))
        hint = (
            f"the output `{output.name}` needs them in the spec itself: add a line like `infected E, I`; "
            f"the option {option('infected')} serves only a spec that has no output of R0 or Rt"
        )
        raise CompartcError(graph.fault("E301", output.span, cause.message, hint)) from None


class _Builder:
    """Checks a spec in two passes: the constructor declares all names, and `graph` does the rest."""

    def __init__(self, spec: Spec, findings: Findings, files: Snapshot) -> None:
        self.spec, self.findings = spec, findings
        self.data = DataFiles(files, findings)
        self.clock = build_clock(self._single_statement(st.Time, "time"), findings)
        self.declared = self._declarations()
        kinds = {name: _KINDS[type(declaration)] for name, declaration in self.declared.items()}
        self.axes = {name: build_labels(item, kinds, self.data) for name, item in self._declared(st.Axis)}
        self.scope = scope = Scope(self.data, self.clock, kinds, self.axes)
        scope.doubtful = spec.doubtful_names
        scope.shapes = {name: self._shape(item.target) for name, item in self.declared.items()}
        for item in self.all(st.Flow):  # lets may read the strata of named flows
            with scope.subscripts.scope():
                sides, targets = flow_ends(scope, item)
            fields: dict[str, Any] = {
                "name": item.name and item.name.name,
                "rate": ex.ZERO,
                "span": item.span,
            }
            scope.note_flows(g.Flow(sources=sources, targets=targets, **fields) for sources in sides)
        for equation in self.all(st.Equation):
            for name in (mark.name.name for mark in equation.marks if mark.name):
                with scope.subscripts.scope():
                    share = g.Share(place=scope.place(equation.compartment, "compartment"))
                scope.note_flows(
                    [g.Flow(sources=(), targets=(share,), name=name, rate=ex.ZERO, span=equation.span)]
                )
        self.formulas = {
            name: self._value(declaration.target, declaration[1])
            for name, declaration in self.declared.items()
            if isinstance(declaration, st.Param | st.Let)
        }
        self._shown_names = {item.name.name for item in self.all(st.OutputName)}
        report_repeats(scope, [item.name for item in self.all(st.OutputName)], "is an output twice")
        self.order = self.scope.settle_order(self.formulas)

    def graph(self) -> g.Graph:
        """Return the graph, without the flows of `dX/dt` equations. Its errors are only recorded."""
        heading = self._single_statement(st.Heading, "model")
        compartments = {name: self._compartment(item) for name, item in self._declared(st.Compartment)}
        if not compartments and not self.findings.in_order():
            hint = "declare them, as in `compartments S = 990, I = 10, R`"
            self.findings.add("E209", Span(0, 0), "this spec has no compartments", hint)
        infected = [name for statement in self.all(st.Infected) for name in statement.names]
        dfe = [value for statement in self.all(st.Dfe) for value in statement.values]
        scenarios = self._scenarios(self.formulas | {name: x.initial for name, x in compartments.items()})
        parameters = {name: self._parameter(item) for name, item in self._declared(st.Param)}
        return g.Graph(
            source=self.findings.source,
            name=(heading and heading.name) or Path(self.findings.source.name).stem.strip("<>"),
            title=heading.title if heading else "",
            clock=self.clock,
            axes=self.axes,
            compartments=compartments,
            parameters=parameters,
            lets={name: self._let(item) for name, item in self._declared(st.Let)},
            inputs={name: self._input(item) for name, item in self._declared(st.Input)},
            noises={name: check_noise(self.scope, item) for name, item in self._declared(st.Noise)},
            shown=tuple(filter(None, map(self._output_for_name, self.all(st.OutputName)))),
            flows=tuple(
                flow for statement in self.all(st.Flow) for flow in check_flow(self.scope, statement)
            ),
            events=tuple(check_event(self.scope, event) for event in self.all(st.Event)),
            scenarios=scenarios,
            infected=tuple({name.name: 0 for name in infected if self.scope.expect(name, "compartment")}),
            dfe=check_assignments(self.scope, dfe, CONSTANT, "a disease-free value", "compartment"),
            claims=tuple(check_claim(claim, self.scope, scenarios) for claim in self.all(st.Claim)),
            observations=check_observations(self.scope, self.all(st.Observe)),
            priors=check_priors(self.scope, self.all(st.Prior), parameters, self.axes),
            order=self.order,
            files=tuple(self.data.names),
        )

    def all(self, kind: type[S]) -> list[S]:
        """Return the statements of one kind, in the order of the spec."""
        return [statement for statement in self.spec.statements if isinstance(statement, kind)]

    def _declared(self, kind: type[S]) -> list[tuple[str, S]]:
        return [(name, item) for name, item in self.declared.items() if isinstance(item, kind)]

    def _single_statement(self, kind: type[S], word: str) -> S | None:
        """Return the first statement of a kind, or None, and report any further ones."""
        found: list[Any] = self.all(kind)
        for extra in found[1:]:
            hint = f"the first is on line {self.findings.line_of(found[0].span)}; keep one"
            self.findings.add("E202", extra.span, f"a second `{word}` statement", hint)
        return found[0] if found else None

    def _shape(self, target: ex.Name) -> tuple[str, ...]:
        """Return the axes of a declaration. Raise CompartcError if it has too many strata."""
        axes = self.scope.subscripts.declared_axes(target)
        if math.prod(len(self.axes.get(axis, ())) for axis in axes) > MOST_STRATA:
            message = f"`{target.name}` has more than {MOST_STRATA:,} strata"
            self.findings.add("E213", target.span, message, "use fewer or shorter axes")
            self.findings.raise_errors()
        return axes

    def _value(self, target: ex.Name, value: ex.Expr) -> ex.Expr:
        """Return the resolved right-hand side of a declaration."""
        with self.scope.subscripts.scope():
            own = self.scope.subscripts.bind_declared(target, self.scope.shapes[target.name])
            return self.scope.value(value, own)

    def _declarations(self) -> dict[str, st.Declaration]:
        """Return the first declaration of each name, and report repeated and reserved names."""
        declared: dict[str, st.Declaration] = {}
        for item in self.spec.statements:
            if not isinstance(item, st.Declaration):
                continue
            name, span = item.target.name, item.target.span
            is_column = isinstance(item, st.Compartment) or (isinstance(item, st.Let) and item.is_output)
            if name == "date" and is_column and self.clock.first_day:
                self.findings.add("E202", span, "the results already have a column `date`", "rename this one")
            if name == "t":
                self.findings.add("E105", span, "`t` is reserved for the time", "choose another name")
            elif (first := declared.setdefault(name, item)) is not item:
                kind, line = article(_KINDS[type(first)]), self.findings.line_of(first.target.span)
                hint = f"it is {kind} on line {line}; rename or remove one"
                if isinstance(item, st.Let) and item.is_output and isinstance(first, st.Let):
                    hint = f"an `output` is also a `let`: change the `let` on line {line} to `output`"
                self.findings.add("E202", span, f"`{name}` is declared twice", hint)
        return declared

    def _compartment(self, item: st.Compartment) -> g.Compartment:
        name, initial = item.target.name, self._value(item.target, item.initial or ex.ZERO)
        self.scope.timing.require(initial, CONSTANT, "an initial value")
        return g.Compartment(name=name, axes=self.scope.shapes[name], initial=initial, span=item.target.span)

    def _parameter(self, item: st.Param) -> g.Parameter:
        name, bounds = item.target.name, None
        self.scope.timing.require(self.formulas[name], CONSTANT, "a parameter")
        if item.bounds:
            ends = [self.scope.resolve(end) for end in item.bounds]
            low, high = (math.nan if ex.names_in(end) else evaluate(end) for end in ends)
            if low < high:
                bounds = low, high
            elif not any("" in ex.names_in(end) for end in ends):
                span = Span(item.bounds[0].span.start, item.bounds[1].span.end)
                message = "a range is two plain numbers, the smaller first"
                self.findings.add("E208", span, message, "write, say, `in [0, 2]`")
        return g.Parameter(
            name=name,
            axes=self.scope.shapes[name],
            default=self.formulas[name],
            bounds=bounds,
            description=item.description,
            span=item.target.span,
        )

    def _let(self, item: st.Let) -> g.Let:
        item = item._replace(is_output=item.is_output or item.target.name in self._shown_names)
        name, allowed = item.target.name, REPORTED if item.is_output else REPORTED | MEASURED
        self.scope.timing.require(self.formulas[name], allowed, "an output" if item.is_output else "a let")
        needs = self.scope.timing.of(self.formulas[name])
        return g.Let(
            name=name,
            axes=self.scope.shapes[name],
            value=self.formulas[name],
            is_output=item.is_output,
            needs=needs,
            span=item.target.span,
        )

    def _output_for_name(self, item: st.OutputName) -> g.Let | None:
        """Return the column that `output name` adds for a parameter, an input, a noise, R0 or Rt.

        The result is None after an error, and for a let, which `_let` makes an output itself.
        """
        name, span = item.name.name, item.name.span
        kind = self.scope.kinds.get(name)
        if kind in ("compartment", "index") or (name == "date" and self.clock.first_day):
            self.findings.add("E202", span, f"`{name}` cannot be a further column", "remove it from `output`")
            return None
        value: ex.Expr = ex.Summary((), name, span=span)
        axes = self.scope.shapes.get(name, ())
        if kind or name not in ("R0", "Rt"):
            if kind == "let" or not (kind or self.scope.expect(item.name, "parameter", "let", "input")):
                return None
            value = ex.reference(name, ex.own_indices(axes), span)
        needs = self.scope.timing.of(value)
        return g.Let(name=name, axes=axes, value=value, is_output=True, needs=needs, span=span)

    def _input(self, item: st.Input) -> g.Input:
        """Return the input with its file read. After an error it is the constant 1, so checks go on."""
        calendar = Calendar(self.clock.first_day, self.clock.start)
        points = self.data.read(
            item.reading, functools.partial(read_series, calendar=calendar, is_linear=item.linear)
        )
        times, values = zip(*points or [(0.0, 1.0)], strict=True)
        return g.Input(
            name=item.target.name, times=times, values=values, linear=item.linear, span=item.target.span
        )

    def _scenarios(self, defaults: dict[str, ex.Expr]) -> dict[str, tuple[g.Assignment, ...]]:
        """Return the assignments of each scenario by its name, and report any cycle they make."""
        statements = self.all(st.Scenario)
        report_repeats(self.scope, [statement.name for statement in statements], "names two scenarios")
        scenarios = {}
        for name, values in statements:
            settings = check_assignments(
                self.scope,
                list(values),
                CONSTANT,
                "a scenario",
                "parameter",
                "compartment",
                defaults=defaults,
            )
            for setting in settings:
                if any(index.variable and index.offset for index in ex.indices_of(setting.place)):
                    self.findings.add(
                        "E214", setting.place.span, "a scenario cannot shift an index", "remove the shift"
                    )
            scenarios[name.name] = settings
            dependency_order(with_settings(self.formulas, settings), self.findings)
        return scenarios
