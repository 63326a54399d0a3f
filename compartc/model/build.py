"""Checks a spec and builds its graph. Every error in the file is reported at once."""

import math
from pathlib import Path
from typing import Any, TypeVar

from compartc.diagnostics import CompartcError, Diagnostic, Findings, Source, Span
from compartc.language import expressions as ex
from compartc.language import statements as st
from compartc.language.parser import Spec, parse_spec
from compartc.model import graph as g
from compartc.model.claims import check_claim
from compartc.model.clock import build_clock
from compartc.model.equations import recover_flows
from compartc.model.evaluate import evaluate
from compartc.model.infection import find_infection
from compartc.model.lints import check_values, lint
from compartc.model.needs import CONSTANT, DYNAMIC, MEASURED, REPORTED, Needs
from compartc.model.scope import Scope, article, dependency_order
from compartc.tables.series import read_series

S = TypeVar("S")

_KINDS = {st.Compartment: "compartment", st.Param: "parameter", st.Let: "let", st.Input: "input"}


def build_graph(source: Source, folder: Path) -> tuple[g.Graph, tuple[Diagnostic, ...]]:
    """The graph and its warnings. Files that the spec reads are relative to `folder`."""
    findings = Findings(source)
    builder = _Builder(parse_spec(findings), findings, folder)
    graph, equations = builder.graph(), builder.equations()
    check_values(graph, findings)
    findings.raise_errors()
    if equations:
        graph = graph.model_copy(update={"flows": graph.flows + recover_flows(graph, equations, findings)})
    if graph.summaries(*(let.value for let in graph.outputs)):
        find_infection(graph)  # R0 and Rt need it, so its faults are faults of the spec
    lint(graph, findings)
    return graph, findings.in_order()


class _Builder:
    def __init__(self, spec: Spec, findings: Findings, folder: Path) -> None:
        self.spec, self.findings, self.folder = spec, findings, folder
        self.files: list[str] = []
        self.clock = build_clock(self._only(st.Time, "time"), findings)
        self.declared = self._declarations()
        kinds = {name: _KINDS[type(declaration)] for name, declaration in self.declared.items()}
        flow_names = {flow.name.name for flow in self._all(st.Flow) if flow.name}
        self.scope = Scope(findings, self.clock, kinds, flow_names, spec.doubtful_names)
        self.formulas = {
            name: self.scope.resolve(declaration[1])
            for name, declaration in self.declared.items()
            if isinstance(declaration, st.Param | st.Let)
        }
        self.order = self.scope.settle_order(self.formulas)

    def graph(self) -> g.Graph:
        heading = self._only(st.Heading, "model")
        compartments = {name: self._compartment(item) for name, item in self._declared(st.Compartment)}
        if not compartments and not self.findings.in_order():
            hint = "declare them, as in `compartments S = 990, I = 10, R`"
            self.findings.add("E209", Span(0, 0), "this spec has no compartments", hint)
        infected = [name for statement in self._all(st.Infected) for name in statement.names]
        dfe = [value for statement in self._all(st.Dfe) for value in statement.values]
        scenarios = self._scenarios()
        return g.Graph(
            source=self.findings.source,
            name=(heading and heading.name) or Path(self.findings.source.name).stem.strip("<>"),
            title=heading.title if heading else "",
            clock=self.clock,
            compartments=compartments,
            parameters={name: self._parameter(item) for name, item in self._declared(st.Param)},
            lets={name: self._let(item) for name, item in self._declared(st.Let)},
            inputs={name: self._input(item) for name, item in self._declared(st.Input)},
            flows=tuple(flow for statement in self._all(st.Flow) for flow in self._flows(statement)),
            events=tuple(map(self._event, self._all(st.Event))),
            scenarios=scenarios,
            infected=tuple({name.name: 0 for name in infected if self.scope.expect(name, "compartment")}),
            dfe=self._assignments(dfe, CONSTANT, "a disease-free value", "compartment"),
            claims=tuple(check_claim(claim, self.scope, scenarios) for claim in self._all(st.Claim)),
            order=self.order,
            files=tuple(dict.fromkeys(self.files)),
        )

    def equations(self) -> dict[str, ex.Expr]:
        equations = self._all(st.Equation)
        self._report_repeats([equation.compartment for equation in equations], "has two equations")
        in_flows = {
            term.compartment.name: term.compartment.span
            for flow in reversed(self._all(st.Flow))
            for side in (*flow.sources, flow.targets)
            for term in side
        }
        for equation in equations:
            name = equation.compartment.name
            if self.scope.expect(equation.compartment, "compartment") and name in in_flows:
                message = f"`{name}` has both an equation and a flow (line {self._line(in_flows[name])})"
                hint = "describe each compartment in one way: by its flows, or by its equation"
                self.findings.add("E210", equation.compartment.span, message, hint)
        return {e.compartment.name: self.scope.checked(e.rate, DYNAMIC, "an equation") for e in equations}

    def _all(self, kind: type[S]) -> list[S]:
        return [statement for statement in self.spec.statements if isinstance(statement, kind)]

    def _declared(self, kind: type[S]) -> list[tuple[str, S]]:
        return [(name, item) for name, item in self.declared.items() if isinstance(item, kind)]

    def _only(self, kind: type[S], word: str) -> S | None:
        found: list[Any] = self._all(kind)
        for extra in found[1:]:
            hint = f"the first is on line {self._line(found[0].span)}; keep one"
            self.findings.add("E202", extra.span, f"a second `{word}` statement", hint)
        return found[0] if found else None

    def _line(self, span: Span) -> int:
        return self.findings.source.place(span).line

    def _report_repeats(self, names: list[ex.Name], fault: str) -> None:
        first: dict[str, ex.Name] = {}
        for name in names:
            if first.setdefault(name.name, name) is not name:
                hint = f"the first is on line {self._line(first[name.name].span)}; keep one"
                self.findings.add("E202", name.span, f"`{name.name}` {fault}", hint)

    def _declarations(self) -> dict[str, st.Declaration]:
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
                kind, line = article(_KINDS[type(first)]), self._line(first.target.span)
                hint = f"it is {kind} on line {line}; rename or remove one"
                if isinstance(item, st.Let) and item.is_output and isinstance(first, st.Let):
                    hint = f"an `output` is also a `let`: change the `let` on line {line} to `output`"
                self.findings.add("E202", span, f"`{name}` is declared twice", hint)
        return declared

    def _compartment(self, item: st.Compartment) -> g.Compartment:
        initial = self.scope.checked(item.initial or ex.ZERO, CONSTANT, "an initial value")
        return g.Compartment(name=item.target.name, initial=initial, span=item.target.span)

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
            default=self.formulas[name],
            bounds=bounds,
            description=item.description,
            span=item.target.span,
        )

    def _let(self, item: st.Let) -> g.Let:
        name, allowed = item.target.name, REPORTED if item.is_output else REPORTED | MEASURED
        self.scope.timing.require(self.formulas[name], allowed, "an output" if item.is_output else "a let")
        needs = self.scope.timing.of(self.formulas[name])
        return g.Let(
            name=name, value=self.formulas[name], is_output=item.is_output, needs=needs, span=item.target.span
        )

    def _input(self, item: st.Input) -> g.Input:
        points = [(0.0, 1.0)]  # stands in for a series that could not be read
        match item.reading:
            case ex.Call((ex.Text(file), ex.Text(column)), "read"):
                calendar = self.clock.time_of if self.clock.first_day else None
                self.files.append(file)
                try:
                    points = read_series(self.folder / file, column, calendar)
                except CompartcError as failure:
                    for found in failure.diagnostics:
                        if found.place:
                            self.findings.extend([found])
                        else:
                            self.findings.add(found.code, item.reading.span, found.message, found.hint)
            case _:
                hint = 'write `read("file.csv", "column")`; a formula is a `let`'
                self.findings.add("E205", item.reading.span, "an input reads one column of a file", hint)
        times, values = zip(*points, strict=True)
        return g.Input(
            name=item.target.name, times=times, values=values, linear=item.linear, span=item.target.span
        )

    def _shares(self, terms: tuple[st.Term, ...]) -> tuple[g.Share, ...]:
        for multiple, compartment in terms:
            self.scope.expect(compartment, "compartment")
            if multiple and multiple.value == 0:
                self.findings.add(
                    "E210", multiple.span, "a coefficient of zero moves nothing", "remove the term"
                )
        return tuple(
            g.Share(compartment=compartment.name, multiple=float(multiple.value) if multiple else 1.0)
            for multiple, compartment in terms
        )

    def _flows(self, item: st.Flow) -> list[g.Flow]:
        rate = self.scope.checked(item.rate, DYNAMIC, "a rate")
        name, targets = item.name.name if item.name else None, self._shares(item.targets)
        self._report_repeats(
            [side[0].compartment for side in item.sources if len(side) == 1], "is listed twice"
        )
        flows = []
        for side in item.sources:
            sources, whole = self._shares(side), rate
            if not sources and not targets:
                hint = "name a compartment before the arrow, after it, or both"
                self.findings.add("E210", item.span, "this flow has neither a source nor a destination", hint)
            elif item.per_head and (len(sources) != 1 or sources[0].multiple != 1):
                message = "a rate per head needs exactly one source"
                self.findings.add(
                    "E210", item.span, message, "write the whole flow after `:` in place of `@`"
                )
            elif item.per_head:
                whole = _times(rate, side[0].compartment)
            fields: dict[str, Any] = {"name": name, "role": item.role, "span": item.span}
            flows.append(g.Flow(sources=sources, targets=targets, rate=whole, **fields))
        return flows

    def _assignments(
        self, items: list[st.Assignment], allowed: Needs, place: str, *kinds: str
    ) -> tuple[g.Assignment, ...]:
        self._report_repeats([item.target for item in items], "is set twice")
        values = [self.scope.checked(item.value, allowed, place) for item in items]
        return tuple(
            g.Assignment(target=item.target.name, value=value)
            for item, value in zip(items, values, strict=True)
            if self.scope.expect(item.target, *kinds)
        )

    def _event(self, item: st.Event) -> g.Event:
        allowed, place = (CONSTANT, "an event's time") if item.timed else (DYNAMIC, "a condition")
        trigger = self.scope.checked(item.trigger, allowed, place)
        if not item.timed and not self.scope.is_condition(trigger):
            hint = "write a comparison, such as `when I > 1000:`, or `at` for a time"
            self.findings.add("E211", item.trigger.span, "`when` needs a condition", hint)
        elif item.timed and isinstance(trigger, ex.Compare | ex.And | ex.Or | ex.Not):
            self.findings.add("E211", item.trigger.span, "`at` needs a time", "write `when` for a condition")
        settings = [action for action in item.actions if isinstance(action, st.Assignment)]
        moves = [action for action in item.actions if isinstance(action, st.Move)]
        return g.Event(
            timed=item.timed,
            trigger=trigger,
            period=item.period and self.scope.checked(item.period, allowed, place),
            assignments=self._assignments(settings, DYNAMIC, "an action", "parameter", "compartment"),
            moves=tuple(self._move(move, {setting.target.name for setting in settings}) for move in moves),
            span=Span(item.span.start, (item.period or item.trigger).span.end),
        )

    def _move(self, move: st.Move, assigned: set[str]) -> g.Move:
        ends = [end for end in (move.source, move.target) if end]
        if not ends:
            self.findings.add("E211", move.span, "this moves nothing", "name a compartment beside the arrow")
        for end in ends:
            if self.scope.expect(end, "compartment") and end.name in assigned:
                message = f"one event both sets `{end.name}` and moves an amount in or out of it"
                self.findings.add("E211", end.span, message, "write two events; they apply in file order")
        amount = self.scope.checked(move.amount, DYNAMIC, "an action")
        source, target = (end.name if end else None for end in (move.source, move.target))
        return g.Move(source=source, target=target, amount=amount)

    def _scenarios(self) -> dict[str, tuple[g.Assignment, ...]]:
        statements = self._all(st.Scenario)
        self._report_repeats([statement.name for statement in statements], "names two scenarios")
        scenarios = {}
        for name, values in statements:
            settings = self._assignments(list(values), CONSTANT, "a scenario", "parameter", "compartment")
            scenarios[name.name] = tuple(map(self._from_own_default, settings))
            changed = {s.target: s.value for s in scenarios[name.name] if s.target in self.formulas}
            dependency_order(self.formulas | changed, self.findings)
        return scenarios

    def _from_own_default(self, setting: g.Assignment) -> g.Assignment:
        """In `beta = beta / 2`, the right-hand `beta` is the spec's default."""
        if setting.target not in self.formulas:
            return setting
        value = ex.substitute(setting.value, {setting.target: self.formulas[setting.target]})
        return setting.model_copy(update={"value": value})


def _times(rate: ex.Expr, source: ex.Name) -> ex.Expr:
    if isinstance(rate, ex.Product):
        return ex.Product((*rate.operands, source), (*rate.divides, False), span=rate.span)
    return ex.multiply([rate, source], span=rate.span)
