"""What each name is, and what an expression may read where it stands."""

import graphlib
import math
from collections.abc import Mapping

from compartc.diagnostics import Findings, Span
from compartc.language import expressions as ex
from compartc.model.evaluate import FUNCTIONS, evaluate
from compartc.model.graph import Clock
from compartc.model.needs import SUMMARIES, Needs, Timing
from compartc.spelling import did_you_mean, listed

_TALLIES = ("incidence", "cumulative")
_OTHER_FUNCTION_NAMES = {
    "ln": "`log(x)`",
    "pow": "`x^y`",
    "ceiling": "`ceil(x)`",
    "ifelse": "`if a then b else c`",
}


class Scope:
    def __init__(
        self, findings: Findings, clock: Clock, kinds: Mapping[str, str], flows: set[str], doubtful: set[str]
    ) -> None:
        """`kinds` says of each name whether it is a compartment, a parameter, a let or an input."""
        self.findings, self.clock, self.kinds = findings, clock, kinds
        self.flows, self.doubtful = flows, doubtful
        self.timing = Timing(findings, kinds)
        self._conditions: set[str] = set()

    def expect(self, name: ex.Name, *kinds: str) -> bool:
        """Whether `name` is of one of these kinds. Reports it if not."""
        kind, wanted = self.kinds.get(name.name), " or ".join(kinds)
        if kind in kinds:
            return True
        if kind:
            hint = "declare it with `param` to give it a value here" if "parameter" in kinds else ""
            hint = hint or "name a compartment, or declare this one with `compartments`"
            self.findings.add("E204", name.span, f"`{name.name}` is {article(kind)}, not a {wanted}", hint)
        elif name.name not in self.doubtful:
            known = [other for other, kind in self.kinds.items() if kind in kinds]
            statement = "param … = …" if "parameter" in kinds else "compartments …"
            hint = did_you_mean(name.name, known, f"declare it: `{statement.replace('…', name.name, 1)}`")
            self.findings.add("E201", name.span, f"there is no {wanted} `{name.name}`", hint)
        return False

    def resolve(self, expr: ex.Expr) -> ex.Expr:
        """`expr` with its names and calls checked, and its dates as times. A faulty part becomes a name."""
        match expr:
            case ex.Name():
                return self._name(expr)
            case ex.Date(day) if self.clock.first_day:
                return ex.Number(ex.exact(self.clock.time_of(day)).value, span=expr.span)
            case ex.Date():
                hint = "give the spec a first day, as in `time 0 to 100 from 2020-03-01`"
                return self._fault("E207", expr.span, "this date has nothing to count from", hint)
            case ex.Text():
                return self._fault("E205", expr.span, "text cannot be part of a formula", "remove the quotes")
            case ex.Call(_, function) if function in _TALLIES:
                return self._tally(expr)
            case ex.Call(_, function) if function in SUMMARIES:
                return self._summary(expr)
            case ex.Call() if fault := self._faulty_call(expr):
                for argument in expr.operands:
                    if not isinstance(argument, ex.Text):
                        self.resolve(argument)
                return fault
        return self._finite(ex.map_operands(expr, self.resolve))

    def checked(self, expr: ex.Expr, allowed: Needs, place: str) -> ex.Expr:
        resolved = self.resolve(expr)
        self.timing.require(resolved, allowed, place)
        return resolved

    def settle_order(self, formulas: Mapping[str, ex.Expr]) -> tuple[str, ...]:
        """Order parameters and lets by what they use, and note what each let needs."""
        order = dependency_order(formulas, self.findings)
        for name in order:
            if self.kinds[name] == "let":
                self.timing.define(name, formulas[name])
                self._conditions |= {name} if self.is_condition(formulas[name]) else set()
        return order

    def is_condition(self, expr: ex.Expr) -> bool:
        """A faulty name passes: it has had its error."""
        if isinstance(expr, ex.Name):
            return expr.name in self._conditions or (expr.name not in self.kinds and expr.name != "t")
        return isinstance(expr, ex.Compare | ex.And | ex.Or | ex.Not | ex.If) or expr == ex.Summary(
            (), "backward"
        )

    def _fault(self, code: str, span: Span, message: str, hint: str) -> ex.Expr:
        self.findings.add(code, span, message, hint)
        return ex.Name("", span=span)

    def _name(self, node: ex.Name) -> ex.Expr:
        name = node.name
        if name in self.kinds or name in self.doubtful or name == "t":
            return node
        if name in ("R0", "Rt"):
            return ex.Summary((), name, span=node.span)
        if name in ("pi", "π"):
            return ex.Call((), "pi", span=node.span)
        hint = did_you_mean(
            name, [*self.kinds, "t"], f"declare it, as in `param {name} = …` or `let {name} = …`"
        )
        if name in self.flows:
            hint = f"`{name}` is a flow: write `incidence({name})` or `cumulative({name})`"
        elif name in FUNCTIONS or name in SUMMARIES:
            hint = f"`{name}` is a function: write `{name}(…)`"
        elif name in ("e", "time"):
            hint = "write `exp(x)` for a power of e" if name == "e" else "the time is `t`"
        elif cut := next((i for i in range(len(name)) if {name[:i], name[i:]} <= self.kinds.keys()), None):
            hint = f"did you mean `{name[:cut]} * {name[cut:]}`?"
        return self._fault("E201", node.span, f"`{name}` is not declared", hint)

    def _tally(self, call: ex.Call) -> ex.Expr:
        match call.operands:
            case (ex.Name(flow),) if flow in self.flows or flow in self.doubtful:
                return ex.Tally(call.function, flow, span=call.span)
            case (ex.Name(flow) as argument,):
                hint = did_you_mean(flow, self.flows, f"name a flow by ending its line with `as {flow}`")
                return self._fault("E201", argument.span, f"there is no flow named `{flow}`", hint)
        hint = f"end a flow's line with `as infection`, then write `{call.function}(infection)`"
        return self._fault("E205", call.span, f"`{call.function}` takes the name of one flow", hint)

    def _summary(self, call: ex.Call) -> ex.Expr:
        form, arguments, subject = SUMMARIES[call.function], call.operands, None
        has_subject = not form.subject or (arguments and isinstance(arguments[0], ex.Name))
        if not has_subject or len(arguments) - bool(form.subject) not in form.counts:
            message = f"these are not the arguments of `{call.function}`"
            return self._fault("E205", call.span, message, f"write `{call.function}({form.example})`")
        if form.subject and isinstance(named := arguments[0], ex.Name):
            self.expect(named, form.subject)
            subject, arguments = named.name, arguments[1:]
        return ex.Summary(tuple(map(self.resolve, arguments)), call.function, subject, span=call.span)

    def _faulty_call(self, call: ex.Call) -> ex.Expr | None:
        name, count = call.function, len(call.operands)
        if name in FUNCTIONS:
            _, least, most = FUNCTIONS[name]
            if least <= count <= most:
                return None
            wanted = f"{'at least ' * (most > least)}{least} argument{'s' * (least > 1)}"
            hint = f"write `{name}({', '.join('xy'[:least])})`; a decimal point is `.`"
            return self._fault("E205", call.span, f"`{name}` takes {wanted}, not {count}", hint)
        hint = did_you_mean(
            name, [*FUNCTIONS, *_TALLIES, *SUMMARIES], f"the functions are {', '.join(FUNCTIONS)}"
        )
        if name in self.kinds:
            is_of_time = call.operands == (ex.Name("t"),)
            hint = f"write `{name}` without `(t)`" if is_of_time else f"to multiply, write `{name} * (…)`"
            if not is_of_time and self.kinds[name] == "compartment" and "t" in ex.names_in(call):
                hint = "delays are not supported: model one as a chain of compartments"
        elif name == "read":
            hint = 'read a series in a statement of its own: `input x = read("file.csv", "column")`'
        elif name in _OTHER_FUNCTION_NAMES:
            hint = f"write {_OTHER_FUNCTION_NAMES[name]}"
        span = Span(call.span.start, call.span.start + len(name))
        return self._fault("E205", span, f"`{name}` is not a function here", hint)

    def _finite(self, expr: ex.Expr) -> ex.Expr:
        if ex.is_literal(expr) and not math.isfinite(evaluate(expr)):
            hint = "look for a division by zero, a root or logarithm of a negative number, or an overflow"
            return self._fault("E208", expr.span, "this is not a finite number", hint)
        return expr


def dependency_order(formulas: Mapping[str, ex.Expr], findings: Findings) -> tuple[str, ...]:
    """The names, each after those that its formula uses. Every circle is reported, and cut."""
    uses = {name: [used for used in ex.names_in(f) if used in formulas] for name, f in formulas.items()}
    while True:
        try:
            return tuple(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as cycle:
            first, second, *rest = reversed(cycle.args[1])
            span = next(node.span for node in ex.walk(formulas[first]) if node == ex.Name(second))
            through = f", through {listed([second, *rest][:-1])}" if rest else ""
            hint = "give one of these a value that does not use the others"
            if not rest:
                hint = "give it a value of its own; a quantity that builds on its past is a compartment"
            findings.add("E203", span, f"`{first}` is defined in terms of itself{through}", hint)
            uses[first].remove(second)


def article(kind: str) -> str:
    return f"an {kind}" if kind[0] in "aeiou" else f"a {kind}"
