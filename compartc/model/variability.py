"""What an expression needs before it has a value, and what each place in a spec can offer."""

import enum
import functools
import operator
from collections.abc import Mapping
from typing import NamedTuple

from compartc.diagnostics import Findings
from compartc.language import expressions as ex


class Needs(enum.Flag):
    TIME = enum.auto()
    STATE = enum.auto()
    ROW = enum.auto()  # `incidence` and `Rt`
    RT = enum.auto()
    R0 = enum.auto()
    ANALYSIS = enum.auto()
    RUN = enum.auto()


CONSTANT = Needs(0)
DYNAMIC = Needs.TIME | Needs.STATE
REPORTED = DYNAMIC | Needs.ROW | Needs.RT | Needs.R0
MEASURED = Needs.TIME | Needs.R0 | Needs.ANALYSIS | Needs.RUN


class Form(NamedTuple):
    """`subject` is the kind of name that comes first, and `counts` how many expressions may follow."""

    needs: Needs
    example: str
    counts: tuple[int, ...]
    subject: str = ""
    is_subject_optional: bool = False


SUMMARIES = {
    "peak": Form(Needs.RUN, "I", (1,)),
    "peak_time": Form(Needs.RUN, "I", (1,)),
    "final": Form(Needs.RUN, "R", (1,)),
    "value": Form(Needs.RUN, "I, 30", (2,)),
    "integral": Form(Needs.RUN, "I", (1,)),
    "first_time": Form(Needs.RUN, "I < 1", (1,)),
    "elasticity": Form(Needs.ANALYSIS, "beta", (0,), "parameter"),
    "critical": Form(Needs.ANALYSIS, "beta", (0,), "parameter"),
    "dfe": Form(Needs.ANALYSIS, "S", (0,), "compartment"),
    "endemic": Form(Needs.ANALYSIS, "I, 1", (0, 1), "compartment"),
    "growth_rate": Form(Needs.ANALYSIS, "", (0, 1)),
    "eigenvalue": Form(Needs.ANALYSIS, "1", (1, 2)),
    "backward": Form(Needs.ANALYSIS, "", (0,), "compartment", is_subject_optional=True),
    "total_bound": Form(Needs.ANALYSIS, "", (0,)),
    "strain_R0": Form(Needs.ANALYSIS, "I1", (0,), "compartment"),
    "invasion": Form(Needs.ANALYSIS, "I2, 1", (0, 1), "compartment"),
    "periodic_R0": Form(Needs.ANALYSIS, "", (0, 1)),
    "periodic_elasticity": Form(Needs.ANALYSIS, "beta", (0, 1), "parameter"),
    "periodic_critical": Form(Needs.ANALYSIS, "beta", (0, 1), "parameter"),
    "fold": Form(Needs.ANALYSIS, "beta", (0, 1), "parameter"),
    "hopf": Form(Needs.ANALYSIS, "beta", (0, 1), "parameter"),
    "hopf_period": Form(Needs.ANALYSIS, "beta", (0, 1), "parameter"),
    "globally_stable": Form(Needs.ANALYSIS, "", (0, 1)),
    "non_negative": Form(Needs.ANALYSIS, "", (0,)),
    "bounded": Form(Needs.ANALYSIS, "", (0,)),
    "final_size": Form(Needs.ANALYSIS, "", (0,)),
    "herd_immunity": Form(Needs.ANALYSIS, "", (0,)),
    "minor_outbreak": Form(Needs.ANALYSIS, "", (0,), "compartment", is_subject_optional=True),
}
# Those that are true or false.
VERDICTS = frozenset({"backward", "globally_stable", "non_negative", "bounded"})
_OF_KIND = {"compartment": Needs.STATE, "input": Needs.TIME}
_OF_PREDEFINED = {"R0": Needs.R0, "Rt": Needs.RT | Needs.ROW | Needs.STATE}
_WHICH_VALUE = "say which value is meant, as in `peak(I)`, `final(R)` or `value(I, 30)`"
_FIXED_PLACE_HINTS = {
    "an initial value": "use parameters, as in `param I0 = 1` and `compartments S = N - I0, I = I0`",
    "an event's time": "use numbers and parameters here, or `when` for a condition",
    "a scenario": "use numbers, parameters and the name that is being set, as in `I = 3 * I`",
    "a claim": _WHICH_VALUE,
    "a measure": _WHICH_VALUE,
}


class Timing:
    def __init__(self, findings: Findings, kinds: Mapping[str, str]) -> None:
        self.findings = findings
        self._of_name = {name: _OF_KIND.get(kind, CONSTANT) for name, kind in kinds.items()} | {
            "t": Needs.TIME
        }

    def define(self, let: str, formula: ex.Expr) -> None:
        self._of_name[let] = self.of(formula)

    def of(self, expr: ex.Expr) -> Needs:
        """A summary needs a run or the analysis, whatever is inside it."""
        match expr:
            case ex.Name(name):
                return self._of_name.get(name, CONSTANT)
            case ex.Tally(kind, _):
                return Needs.STATE | (Needs.ROW if kind == "incidence" else CONSTANT)
            case ex.Summary(_, kind):
                return _OF_PREDEFINED.get(kind) or SUMMARIES[kind].needs
            case ex.Operation(operands):
                return functools.reduce(
                    operator.or_, map(self.of, operands), DYNAMIC if ex.is_delay(expr) else CONSTANT
                )
        return CONSTANT

    def require(self, expr: ex.Expr, allowed: Needs, place: str) -> None:
        """Report each part of `expr` that needs more than `place` offers."""
        if ex.is_delay(expr) and DYNAMIC in allowed:
            places = ("what is delayed", "the length of a delay", "the value before the start")
            if self.of(expr.operands[0]) & (Needs.R0 | Needs.RT):
                message = f"{places[0]} cannot use `R0` or `Rt`, which are worked out after the run"
                hint = "output the number itself and read an earlier row, or delay its formula"
                self.findings.add("E206", expr.operands[0].span, message, hint)
            else:
                self.require(
                    expr.operands[0], allowed & REPORTED, place if Needs.ROW not in allowed else places[0]
                )
            for operand, may, what in zip(
                expr.operands[1:], (CONSTANT, Needs.TIME), places[1:], strict=False
            ):
                self.require(operand, may, what)
            for name in (
                x for before in expr.operands[2:] for x in ex.walk(before) if isinstance(x, ex.Name)
            ):
                if name.name != "t" and self.of(name) == Needs.TIME:
                    self.findings.add(
                        "E206",
                        name.span,
                        f"{places[2]} cannot use `{name.name}`",
                        "write it in `t` and parameters",
                    )
        elif isinstance(expr, ex.Operation) and not isinstance(expr, ex.Summary) and not ex.is_delay(expr):
            for operand in expr.operands:
                self.require(operand, allowed, place)
        elif lacking := self.of(expr) & ~allowed:
            self._report(expr, lacking, place)
        elif isinstance(expr, ex.Summary):
            for i, operand in enumerate(expr.operands):
                is_watched = i == 0 and self.of(expr) == Needs.RUN
                self.require(operand, REPORTED if is_watched else CONSTANT, f"this argument of `{expr.kind}`")

    def _report(self, expr: ex.Expr, lacking: Needs, place: str) -> None:
        shown = self.findings.source.excerpt(expr.span)
        if lacking & (Needs.ANALYSIS | Needs.RUN):
            reason, hint = "sums up a whole run or analysis", "use it in a `claim`, outside other summaries"
        elif lacking & Needs.R0:
            reason = "is derived from the model"
            hint = "use it in an `output` or a `claim`, or declare `param R0`"
        elif lacking & Needs.ROW and place not in ("a claim", "a measure"):
            reason = "is known only in a row of results"
            hint = "use it in an `output`; `cumulative(flow)` can be used anywhere in a run"
        else:
            reason = "changes during a run"
            hint = _FIXED_PLACE_HINTS.get(
                place, "use numbers and parameters here; a value that changes is a `let`"
            )
        self.findings.add("E206", expr.span, f"{place} cannot use `{shown}`, which {reason}", hint)
