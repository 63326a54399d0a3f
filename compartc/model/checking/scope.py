"""What each name is, and what an expression may read where it stands.

A faulty part of an expression is reported once, and replaced by the empty name, `Name("")`. Later checks pass
over that, so that one slip gives one error.
"""

import dataclasses
import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from compartc.diagnostics import Findings, Span
from compartc.diagnostics.options import command_or_call
from compartc.language import expressions as ex
from compartc.model.arrays import ArrayValues, value_of_index
from compartc.model.checking import hints
from compartc.model.checking.arguments import has_names, in_order
from compartc.model.checking.axes import Subscripts
from compartc.model.checking.conventions import warn_of_foreign_form
from compartc.model.data_files import DataFiles
from compartc.model.dependencies import SUMMARIES, VERDICTS, Dependencies, DependencyChecker
from compartc.model.distributions import DELAY_FAMILIES, FAMILIES
from compartc.model.evaluate import evaluate
from compartc.model.functions import FUNCTIONS, function_called
from compartc.model.graph import Clock, Flow, Graph
from compartc.model.hidden_parameters import is_hidden
from compartc.spelling import did_you_mean, listed


class Scope:
    """The symbol table of a spec. It resolves parsed expressions to formulas, and reports their faults."""

    def __init__(
        self, data: DataFiles, clock: Clock, kinds: Mapping[str, str], axes: Mapping[str, Sequence[str]]
    ) -> None:
        """Make a scope in which no array or named flow is known yet.

        `kinds` says of each name whether it is a compartment, parameter, let, input, noise or index.
        """
        self.findings = findings = data.findings
        self.clock, self.kinds = clock, kinds
        self.subscripts = Subscripts(findings, axes)
        self._arrays = ArrayValues(axes, data, self.resolve)
        # The axes of each array, and of each named flow. Namesakes that differ in them have none.
        self.shapes: dict[str, tuple[str, ...]] = {}
        self.flows: dict[str, tuple[str, ...]] = {}
        # Names that a broken statement seems to declare.
        self.doubtful: set[str] = set()
        self._is_in_summary = False
        self.timing = DependencyChecker(findings, kinds)
        self._conditions: set[str] = set()

    @classmethod
    def of(cls, graph: Graph, findings: Findings) -> "Scope":
        """Return the scope of a finished graph, for an expression that comes from outside the spec."""
        groups: dict[str, Iterable[str]] = {"index": graph.axes, "compartment": graph.compartments}
        groups |= {
            "parameter": [x for x in graph.parameters if not is_hidden(x)],
            "let": graph.lets,
            "input": graph.inputs,
            "noise": graph.noises,
        }
        kinds = {name: kind for kind, names in groups.items() for name in names}
        scope = cls(DataFiles(Path(), findings), graph.clock, kinds, graph.axes)
        scope.shapes = {name: graph.axes_of(name) for name in kinds}
        scope.note_flows(graph.flows)
        scope.settle_order({name: let.value for name, let in graph.lets.items()})
        return scope

    def note_flows(self, flows: Iterable[Flow]) -> None:
        """Record the axes of the named flows, which `incidence` and `cumulative` may index."""
        for flow in flows:
            axes = tuple(axis for axis, _ in flow.variables)
            if flow.name and self.flows.setdefault(flow.name, axes) != axes:
                self.flows[flow.name] = ()

    def expect(self, name: ex.Name, *kinds: str) -> bool:
        """Return whether `name` is of one of these kinds, and report it if it is not."""
        kind, wanted = self.kinds.get(name.name), " or ".join(kinds)
        if kind in kinds:
            return True
        if kind:
            if kind == "noise":
                hint = "a noise is drawn at random: make its `sd` a parameter, and name that here"
            elif "parameter" in kinds:
                hint = "declare it with `param` to give it a value here"
            else:
                hint = "name a compartment, or declare this one with `compartments`"
            self.findings.add("E204", name.span, f"`{name.name}` is {article(kind)}, not a {wanted}", hint)
        elif name.name not in self.doubtful:
            known = [other for other, kind in self.kinds.items() if kind in kinds]
            statement = "param … = …" if "parameter" in kinds else "compartments …"
            hint = did_you_mean(name.name, known, f"declare it: `{statement.replace('…', name.name, 1)}`")
            self.findings.add("E201", name.span, f"there is no {wanted} `{name.name}`", hint)
            if kinds == ("compartment",):
                self.doubtful.add(name.name)  # its uses are no further errors
        return False

    def resolve(self, expr: ex.Expr) -> ex.Expr:
        """Return `expr` with its names and calls checked, and its dates as times.

        A faulty part becomes the empty name.
        """
        return self._finite(self._resolve(expr))

    def _resolve(self, expr: ex.Expr) -> ex.Expr:
        """Return what `resolve` does, but let a constant be infinite: what is made of it may be finite."""
        match expr:
            case ex.Subscripted() if expr.name in self.kinds:
                return self._element(expr)
            case ex.Name():
                return self._name(expr)
            case ex.Comprehension() | ex.Call(_, "sum"):
                return self._total(expr)
            case ex.Compare() if placed := self._compared_indices(expr):
                return placed
            case ex.Listing() | ex.Binding():
                hint = "group with round brackets; a list is a whole array, as in `param p[age] = [1, 2]`"
                return self._fault("E213", expr.span, "square brackets cannot be used here", hint)
            case ex.Marked():
                message = "only a whole term of an equation can be named or marked in brackets"
                hint = (
                    "write `dI/dt = (new beta * S * I as infection) - …`; a flow takes them without brackets"
                )
                return self._fault("E210", expr.span, message, hint)
            case ex.NamedArgument(_, name):
                hint = f"leave out `{name}=`; to compare, write `==`"
                return self._fault("E217", expr.span, "only a distribution takes named arguments", hint)
            case ex.Date(day) if self.clock.first_day:
                return ex.Number(ex.exact(self.clock.time_of(day)).value, span=expr.span)
            case ex.Date():
                hint = "give the spec a first day, as in `time 0 to 100 from 2020-03-01`"
                return self._fault("E207", expr.span, "this date has nothing to count from", hint)
            case ex.Text():
                return self._fault("E205", expr.span, "text cannot be part of a formula", "remove the quotes")
            case ex.Call(_, function) if function in hints.TALLIES:
                return self._tally(expr)
            case ex.Call(_, function) if function in SUMMARIES:
                return self._summary(expr)
            case ex.Call(_, "delay"):
                return self._delay(expr)
            case ex.Call(_, "weekday"):
                return self._weekday(expr)
            case ex.Call() if fault := self._faulty_call(expr):
                for argument in expr.operands:
                    if not isinstance(argument, ex.Text):
                        self.resolve(argument)
                return fault
        resolved = ex.map_operands(expr, self._resolve)
        if not isinstance(resolved, ex.Operation):
            return resolved
        constants = [x for x in resolved.operands if ex.is_literal(x)]
        has_infinity = any(math.isinf(evaluate(x)) for x in constants)
        if len(constants) == len(resolved.operands):
            return self._constant(resolved, has_infinity)
        return ex.map_operands(resolved, self._finite) if has_infinity else resolved

    def place(self, node: ex.Name, *kinds: str, or_whole: bool = False) -> ex.Name:
        """Return the place that a flow or an action changes, or the empty name after an error.

        Its indices bind variables. With `or_whole`, the bare name of an array stands for all its strata.
        """
        placed: ex.Expr = ex.Name("", span=node.span)
        before = self.subscripts.may_bind
        self.subscripts.may_bind = True
        if not self.expect(node, *kinds):
            self._excuse_indices(node)
        elif or_whole and not isinstance(node, ex.Subscripted):
            placed = ex.reference(node.name, self.subscripts.all_of(self.shapes[node.name]), node.span)
        else:
            placed = self.resolve(node)
        self.subscripts.may_bind = before
        if isinstance(placed, ex.Name) and placed.name:
            return placed
        self._excuse_indices(node)
        return ex.Name("", span=node.span)

    def _excuse_indices(self, node: ex.Expr) -> None:
        """Keep the statement's other uses of these subscripts from being reported too."""
        self.subscripts.excused.update(
            name for x in getattr(node, "subscripts", ()) for name in ex.names_in(x)
        )

    def value(self, expr: ex.Expr, own: tuple[ex.Index, ...]) -> ex.Expr:
        """Return the formula, in the indices `own`, of what is given to a scalar or an array.

        `expr` may be a formula, a list, a `read` of a file, or the name of another array.
        """
        if not all(self.subscripts.axes.get(index.axis) for index in own):
            return ex.Name("", span=expr.span)
        found: ex.Expr | None = None
        if isinstance(expr, ex.Listing):
            found = self._arrays.listed(expr, own)
        elif own and isinstance(expr, ex.Call) and expr.function == "read":
            found = self._arrays.read(expr, own)
        elif (
            own and type(expr) is ex.Name and self.shapes.get(expr.name) == tuple(index.axis for index in own)
        ):
            return ex.Element(expr.name, own, span=expr.span)
        else:
            return self.resolve(expr)
        return dataclasses.replace(found or ex.Name(""), span=expr.span)

    def _element(self, node: ex.Subscripted) -> ex.Expr:
        indices = self.subscripts.indices(node, self.shapes.get(node.name, ()))
        return ex.Element(node.name, indices, span=node.span) if indices else ex.Name("", span=node.span)

    def _total(self, node: ex.Comprehension | ex.Call) -> ex.Expr:
        """Return the `Total` for `sum(x for a in age)`, or for `sum(I)` of a whole array."""
        whole = node.operands[0] if len(node.operands) == 1 else None
        outer = self.subscripts.bound
        with self.subscripts.scope():
            if isinstance(node, ex.Comprehension) and node.function == "sum":
                over = [self.subscripts.bind(binding) for binding in node.bindings]
                if None in over:
                    return ex.Name("", span=node.span)
                known = set(self.subscripts.bound)
                body = self.resolve(node.operands[0])
                # In a trigger, a free index belongs to the whole event, even if a sum names it first.
                outer |= {word: x for word, x in self.subscripts.bound.items() if word not in known}
                return ex.Total((body,), tuple(filter(None, over)), span=node.span)
            if isinstance(node, ex.Call) and type(whole) is ex.Name and self.shapes.get(whole.name):
                indices = self.subscripts.all_of(self.shapes[whole.name])
                return ex.Total((ex.Element(whole.name, indices, span=whole.span),), indices, span=node.span)
        hint = "write `sum(I[a] for a in age)`, or `sum(I)` for a whole array"
        return self._fault("E205", node.span, "only `sum` ranges over strata, and it needs some", hint)

    def _compared_indices(self, node: ex.Compare) -> ex.Expr | None:
        """Return `a == child` or `a < b` as a comparison of positions on one axis.

        The result is None if the comparison is one of values.
        """
        bound = self.subscripts.bound
        words = [x.name if type(x) is ex.Name and x.name not in self.kinds else None for x in node.operands]
        axis = next((bound[word].axis for word in words if word in bound), None)
        others = [
            x
            for x, word in zip(node.operands, words, strict=True)
            if word is None and not isinstance(x, ex.Text)
        ]
        if axis is None or others or "t" in words:
            return None
        left, right = (self.subscripts.index(operand, axis) for operand in node.operands)
        if left and right:
            return ex.Compare((left, right), node.relation, span=node.span)
        return ex.Name("", span=node.span)

    def checked(self, expr: ex.Expr, allowed: Dependencies, place: str) -> ex.Expr:
        """Return `expr` resolved, and report each part of it that needs more than is `allowed`.

        `place` says in messages where it stands, as in "a rate".
        """
        resolved = self.resolve(expr)
        self.timing.require(resolved, allowed, place)
        return resolved

    def settle_order(self, formulas: Mapping[str, ex.Expr]) -> tuple[str, ...]:
        """Return the parameters and lets in order of evaluation, and note what each let needs."""
        order = dependency_order(formulas, self.findings)
        for name in order:
            if self.kinds[name] == "let":
                self.timing.define(name, formulas[name])
                if self.is_condition(formulas[name]):
                    self._conditions.add(name)
        return order

    def is_condition(self, expr: ex.Expr) -> bool:
        """Return whether `expr` may stand as a condition. A faulty name may: it has had its error."""
        if isinstance(expr, ex.Name):
            return expr.name in self._conditions or (expr.name not in self.kinds and expr.name != "t")
        is_verdict = isinstance(expr, ex.Summary) and expr.kind in VERDICTS
        return is_verdict or isinstance(expr, ex.Compare | ex.And | ex.Or | ex.Not | ex.If)

    def _fault(self, code: str, span: Span, message: str, hint: str) -> ex.Expr:
        """Report an error, and return the empty name that takes the faulty part's place."""
        self.findings.add(code, span, message, hint)
        return ex.Name("", span=span)

    def _name(self, node: ex.Name) -> ex.Expr:
        """Resolve a name without subscripts: an index variable, a declared name, `t`, R0, Rt or pi."""
        name = node.name
        if name in self.subscripts.bound and self.kinds.get(name, "index") == "index":
            index = dataclasses.replace(self.subscripts.bound[name], span=node.span)
            return value_of_index(index, self.subscripts.axes[index.axis])
        if name in self.subscripts.bound:
            message = f"`{name}` is both an index variable here and {article(self.kinds[name])}"
            return self._fault("E214", node.span, message, "give the variable another name")
        if self.kinds.get(name) == "index":
            return self._fault(
                "E214", node.span, f"`{name}` is an axis, not a value", f"bind a variable: `a in {name}`"
            )
        if axes := self.shapes.get(name):
            if self._is_in_summary:
                return self._total(ex.Call((node,), "sum", span=node.span))
            letters = ", ".join(axis[:1] for axis in axes)
            hint = f"write `{name}[{letters}]` for one stratum, or `sum({name})` for all"
            return self._fault("E214", node.span, f"`{name}` has strata, so it needs indices", hint)
        if name in self.doubtful or name in self.subscripts.excused:
            return ex.Name("", span=node.span)
        if name in self.kinds or (name == "t" and type(node) is ex.Name):
            return node
        if name in ("R0", "Rt"):
            return ex.Summary((), name, span=node.span)
        if name in ("pi", "π"):
            return ex.Call((), "pi", span=node.span)
        hint = hints.for_name(
            name, self.kinds, self.flows, hints.neighbours(self.findings.source.text, node.span)
        )
        return self._fault("E201", node.span, f"`{name}` is not declared", hint)

    def _tally(self, call: ex.Call) -> ex.Expr:
        """Resolve a call of `incidence` or `cumulative`."""
        match call.operands:
            case (ex.Subscripted(flow) as stratum,) if flow in self.flows:
                indices = self.subscripts.indices(stratum, self.flows[flow])
                return ex.Tally(call.function, flow, indices or (), span=call.span)
            case (ex.Name(flow),) if flow in self.flows or flow in self.doubtful:
                return ex.Tally(call.function, flow, span=call.span)
            case (ex.Name(flow) as argument,):
                forms = f"name a flow, as in `S -> I : … as {flow}`, or a term, as in `dI/dt = (… as {flow})`"
                hint = did_you_mean(flow, self.flows, forms)
                return self._fault("E201", argument.span, f"there is no flow named `{flow}`", hint)
        hint = f"end a flow's line with `as infection`, then write `{call.function}(infection)`"
        return self._fault("E205", call.span, f"`{call.function}` takes the name of one flow", hint)

    def _delay(self, call: ex.Call) -> ex.Expr:
        """Resolve `delay(x, length)`, or `delay(x, length, value before the start)`."""
        if ex.has_distribution(call):
            return self._distributed_delay(call)
        if len(call.operands) not in (2, 3):
            hint = "write `delay(x, 5)`, or `delay(x, 5, 0)` with the value before the start"
            return self._fault(
                "E205", call.span, f"`delay` takes 2 or 3 arguments, not {len(call.operands)}", hint
            )
        if isinstance(other := call.operands[1], ex.Call) and other.function in FAMILIES:
            hint = f"choose from {listed(ex.DELAY_DISTRIBUTIONS)}, whose values are times from 0"
            return self._fault(
                "E218", other.span, f"a delay cannot have the distribution `{other.function}`", hint
            )
        resolved = ex.map_operands(call, self.resolve)
        assert isinstance(resolved, ex.Call)
        length = resolved.operands[1]
        if ex.is_literal(length) and evaluate(length) < 0:
            return self._fault(
                "E208", length.span, "a delay cannot be negative", "it looks back: give 0 or more"
            )
        return resolved

    def _distributed_delay(self, call: ex.Call) -> ex.Expr:
        """Resolve `delay(x, gamma(mean=5, sd=2))`. The distribution keeps its arguments as they are named."""
        delayed, written, *history = call.operands
        assert isinstance(written, ex.Call)
        if history:
            message = "a delay with a distribution takes no value before the start"
            hint = "no flow is counted before it: leave this out, and start the spec's `time` earlier"
            return self._fault("E218", history[0].span, message, hint)

        def resolved(argument: ex.Expr) -> ex.Expr:
            is_named = isinstance(argument, ex.NamedArgument)
            return ex.map_operands(argument, self.resolve) if is_named else self.resolve(argument)

        delayed, family = self.resolve(delayed), DELAY_FAMILIES[written.function]
        arguments = tuple(map(resolved, written.operands))
        name = ex.Name(written.function, span=written.span)
        if in_order(self.findings, name, arguments, family.arguments, family.alternatives) is None:
            return ex.Name("", span=call.span)
        if not has_names(arguments):
            warn_of_foreign_form(self.findings, written.function, arguments)
        return dataclasses.replace(call, operands=(delayed, dataclasses.replace(written, operands=arguments)))

    def _weekday(self, call: ex.Call) -> ex.Expr:
        """Resolve `weekday(t)`. A day ends at the time that has its date, as the count of that row does."""
        if len(call.operands) != 1:
            return self._fault("E205", call.span, "`weekday` takes one time", "write `weekday(t)`")
        time = self.resolve(call.operands[0])
        if not self.clock.first_day:
            hint = "give the spec a first day, as in `time 0 to 100 from 2020-03-01`"
            return self._fault("E219", call.span, "without dates, no time has a day of the week", hint)
        span = call.span
        if self.clock.start:
            time = ex.Sum((time, ex.exact(-self.clock.start)), span=span)
        days = ex.Sum(
            (ex.Call((time,), "ceil", span=span), ex.exact(self.clock.first_day.weekday())), span=span
        )
        return ex.Sum((ex.Call((days, ex.exact(7)), "mod", span=span), ex.ONE), span=span)

    def _summary(self, call: ex.Call) -> ex.Expr:
        """Resolve a call of one of the `SUMMARIES`. Within it, an array's bare name means its sum."""
        form = SUMMARIES[call.function]
        arguments = call.operands
        subject = None
        if form.is_subject_optional and not arguments:
            form = form._replace(subject="")
        has_subject = not form.subject or (arguments and isinstance(arguments[0], ex.Name))
        count = len(arguments) - 1 if form.subject else len(arguments)
        if not has_subject or count not in form.counts:
            message = f"these are not the arguments of `{call.function}`"
            return self._fault("E205", call.span, message, f"write `{call.function}({form.example})`")
        indices: tuple[ex.Index, ...] = ()
        if form.subject and isinstance(named := arguments[0], ex.Name):
            if self.expect(named, form.subject) and isinstance(named, ex.Subscripted):
                indices = ex.indices_of(self._element(named))
            subject, arguments = named.name, arguments[1:]
        before = self._is_in_summary
        self._is_in_summary = True
        summary = ex.Summary(
            tuple(map(self.resolve, arguments)), call.function, subject, indices, span=call.span
        )
        self._is_in_summary = before
        if ex.free_variables(summary) or (indices and form.subject == "parameter"):
            hint = "write a label, as in `peak(I[child])`, or the name alone for the whole array"
            if form.subject == "parameter":
                analysis = command_or_call("analyze --strata", "analyze().to_dict()")
                hint = f"name the whole array; `{analysis}` lists each stratum"
            return self._fault("E214", call.span, f"`{call.function}` cannot take this index", hint)
        return summary

    def _faulty_call(self, call: ex.Call) -> ex.Expr | None:
        """Return None for a sound call of a function. Report any other, and return the empty name."""
        name, count = call.function, len(call.operands)
        if name in FUNCTIONS:
            least, most = FUNCTIONS[name].arguments
            if least <= count <= most:
                return None
            wanted = f"{least} arguments" if least > 1 else f"{least} argument"
            if most > least:
                wanted = f"at least {wanted}"
            return self._fault(
                "E205", call.span, f"`{name}` takes {wanted}, not {count}", hints.for_call(call, self.kinds)
            )
        span = Span(call.span.start, call.span.start + len(name))
        hint = hints.for_call(call, self.kinds, hints.neighbours(self.findings.source.text, span).is_bound)
        return self._fault("E205", span, f"`{name}` is not a function here", hint)

    def _constant(self, expr: ex.Operation, has_infinity: bool) -> ex.Expr:
        """Return an operation on constants, unless it is undefined, which is an error.

        One that is finite though an operand is not, as `1 / (1 + exp(800))` is, becomes its value. Exact
        algebra then never meets an infinity.
        """
        value = evaluate(expr)
        if math.isnan(value):
            return self._not_finite(expr)
        if math.isfinite(value) and has_infinity:
            return ex.Number(ex.exact(value).value, span=expr.span)
        return expr

    def _finite(self, expr: ex.Expr) -> ex.Expr:
        """Return `expr`, unless it is an infinite constant, which is an error."""
        return self._not_finite(expr) if _is_infinite_constant(expr) else expr

    def _not_finite(self, expr: ex.Expr) -> ex.Expr:
        """Report the innermost part of a constant that is not finite, and return the empty name."""
        while part := next(filter(_is_infinite_constant, getattr(expr, "operands", ())), None):
            expr = part
        hint = "look for a division by zero, a root or logarithm of a negative number, or an overflow"
        function = function_called(expr)
        if isinstance(expr, ex.Call) and function:
            low, high = function.domain
            argument = evaluate(expr.operands[0])
            if not low <= argument <= high:
                ends = f"from {low:g} to {high:g}" if math.isfinite(high) else f"of at least {low:g}"
                hint = f"`{function.name}` takes a number {ends}, and is given {argument:g}"
        return self._fault("E208", expr.span, "this is not a finite number", hint)


def _is_infinite_constant(expr: ex.Expr) -> bool:
    return ex.is_literal(expr) and math.isinf(evaluate(expr))


def dependency_order(formulas: Mapping[str, ex.Expr], findings: Findings) -> tuple[str, ...]:
    """Return the names, each after those that its formula uses. Every cycle is reported, and cut."""
    uses = {name: [used for used in ex.names_in(f) if used in formulas] for name, f in formulas.items()}
    while True:
        try:
            return tuple(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            first, second, *rest = reversed(cycle.args[1])
            span = next(
                node.span
                for node in ex.walk(formulas[first])
                if isinstance(node, ex.Name) and node.name == second
            )
            through = f", through {listed([second, *rest][:-1])}" if rest else ""
            hint = "give one of these a value that does not use the others"
            if not rest:
                hint = "give it a value of its own; a quantity that builds on its past is a compartment"
            findings.add("E203", span, f"`{first}` is defined in terms of itself{through}", hint)
            uses[first].remove(second)


def article(kind: str) -> str:
    """Return the word with "a" or "an" before it."""
    return f"an {kind}" if kind[0] in "aeiou" else f"a {kind}"
