"""What an expression needs before it has a value, and what each place in a spec can offer."""

import enum
import functools
import operator
from collections.abc import Mapping
from typing import NamedTuple

from compartc.diagnostics import Findings
from compartc.language import expressions as ex


class Dependencies(enum.Flag):
    """What must be known before an expression has a value. A constant needs nothing."""

    TIME = enum.auto()
    STATE = enum.auto()
    ROW = enum.auto()  # `incidence`, `Rt`, and a delay with a distribution
    RT = enum.auto()
    R0 = enum.auto()
    ANALYSIS = enum.auto()  # such as `endemic(I)`
    RUN = enum.auto()  # a whole run, as for `peak(I)`


# What is on offer to a default, to a rate, to an output, and to a claim.
CONSTANT = Dependencies(0)
DYNAMIC = Dependencies.TIME | Dependencies.STATE
REPORTED = DYNAMIC | Dependencies.ROW | Dependencies.RT | Dependencies.R0
MEASURED = Dependencies.TIME | Dependencies.R0 | Dependencies.ANALYSIS | Dependencies.RUN


class SummaryForm(NamedTuple):
    """The signature of a summary function, with `example` arguments for hints.

    `subject` is the kind of name that comes first, if any, and `counts` how many expressions may follow.
    """

    needs: Dependencies
    example: str
    counts: tuple[int, ...]
    subject: str = ""
    is_subject_optional: bool = False


SUMMARIES = {
    "peak": SummaryForm(Dependencies.RUN, "I", (1,)),
    "peak_time": SummaryForm(Dependencies.RUN, "I", (1,)),
    "final": SummaryForm(Dependencies.RUN, "R", (1,)),
    "value": SummaryForm(Dependencies.RUN, "I, 30", (2,)),
    "integral": SummaryForm(Dependencies.RUN, "I", (1,)),
    "first_time": SummaryForm(Dependencies.RUN, "I < 1", (1,)),
    "elasticity": SummaryForm(Dependencies.ANALYSIS, "beta", (0,), "parameter"),
    "critical": SummaryForm(Dependencies.ANALYSIS, "beta", (0,), "parameter"),
    "dfe": SummaryForm(Dependencies.ANALYSIS, "S", (0,), "compartment"),
    "endemic": SummaryForm(Dependencies.ANALYSIS, "I, 1", (0, 1), "compartment"),
    "growth_rate": SummaryForm(Dependencies.ANALYSIS, "", (0, 1)),
    "eigenvalue": SummaryForm(Dependencies.ANALYSIS, "1", (1, 2)),
    "backward": SummaryForm(Dependencies.ANALYSIS, "", (0,), "compartment", is_subject_optional=True),
    "total_bound": SummaryForm(Dependencies.ANALYSIS, "", (0,)),
    "strain_R0": SummaryForm(Dependencies.ANALYSIS, "I1", (0,), "compartment"),
    "invasion": SummaryForm(Dependencies.ANALYSIS, "I2, 1", (0, 1), "compartment"),
    "periodic_R0": SummaryForm(Dependencies.ANALYSIS, "", (0, 1)),
    "periodic_elasticity": SummaryForm(Dependencies.ANALYSIS, "beta", (0, 1), "parameter"),
    "periodic_critical": SummaryForm(Dependencies.ANALYSIS, "beta", (0, 1), "parameter"),
    "fold": SummaryForm(Dependencies.ANALYSIS, "beta", (0, 1), "parameter"),
    "hopf": SummaryForm(Dependencies.ANALYSIS, "beta", (0, 1), "parameter"),
    "hopf_period": SummaryForm(Dependencies.ANALYSIS, "beta", (0, 1), "parameter"),
    "globally_stable": SummaryForm(Dependencies.ANALYSIS, "", (0, 1)),
    "non_negative": SummaryForm(Dependencies.ANALYSIS, "", (0,)),
    "bounded": SummaryForm(Dependencies.ANALYSIS, "", (0,)),
    "final_size": SummaryForm(Dependencies.ANALYSIS, "", (0,)),
    "herd_immunity": SummaryForm(Dependencies.ANALYSIS, "", (0,)),
    "minor_outbreak": SummaryForm(Dependencies.ANALYSIS, "", (0,), "compartment", is_subject_optional=True),
}
# Those that are true or false.
VERDICTS = frozenset({"backward", "globally_stable", "non_negative", "bounded"})
_OF_KIND = {"compartment": Dependencies.STATE, "noise": Dependencies.STATE, "input": Dependencies.TIME}
_OF_PREDEFINED = {"R0": Dependencies.R0, "Rt": Dependencies.RT | Dependencies.ROW | Dependencies.STATE}
_WHICH_VALUE = "say which value is meant, as in `peak(I)`, `final(R)` or `value(I, 30)`"
_FIXED_PLACE_HINTS = {
    "an initial value": "use parameters, as in `param I0 = 1` and `compartments S = N - I0, I = I0`",
    "an event's time": "use numbers and parameters here, or `when` for a condition",
    "a scenario": "use numbers, parameters and the name that is being set, as in `I = 3 * I`",
    "the argument of a noise": "use numbers and parameters; to vary its size, multiply the noise in the rate",
    "a claim": _WHICH_VALUE,
    "a measure": _WHICH_VALUE,
}


class DependencyChecker:
    """Works out what expressions need, and reports those that need more than their place offers."""

    def __init__(self, findings: Findings, kinds: Mapping[str, str]) -> None:
        self.findings = findings
        self._of_name = {name: _OF_KIND.get(kind, CONSTANT) for name, kind in kinds.items()} | {
            "t": Dependencies.TIME
        }

    def define(self, let: str, formula: ex.Expr) -> None:
        """Record what a let needs. The lets that it reads must have been defined before it."""
        self._of_name[let] = self.of(formula)

    def of(self, expr: ex.Expr) -> Dependencies:
        """Return what `expr` needs. A summary needs a run or the analysis, whatever is inside it."""
        match expr:
            case ex.Name(name):
                return self._of_name.get(name, CONSTANT)
            case ex.Tally(kind, _):
                return Dependencies.STATE | (Dependencies.ROW if kind == "incidence" else CONSTANT)
            case ex.Summary(_, kind):
                return _OF_PREDEFINED.get(kind) or SUMMARIES[kind].needs
            case ex.Call((delayed, *_), _) if ex.has_distribution(expr):
                return DYNAMIC | Dependencies.ROW | self.of(delayed)
            case ex.Operation(operands):
                return functools.reduce(
                    operator.or_, map(self.of, operands), DYNAMIC if ex.is_delay(expr) else CONSTANT
                )
        return CONSTANT

    def require(self, expr: ex.Expr, allowed: Dependencies, place: str) -> None:
        """Report each part of `expr` that needs more than is `allowed`. `place` is named in the message."""
        if ex.is_delay(expr) and DYNAMIC in allowed:
            self._require_in_delay(expr, allowed, place)
        elif isinstance(expr, ex.Operation) and not isinstance(expr, ex.Summary) and not ex.is_delay(expr):
            for operand in expr.operands:
                self.require(operand, allowed, place)
        elif lacking := self.of(expr) & ~allowed:
            self._report(expr, lacking, place)
        elif isinstance(expr, ex.Summary):
            for i, operand in enumerate(expr.operands):
                is_watched = i == 0 and self.of(expr) == Dependencies.RUN
                self.require(operand, REPORTED if is_watched else CONSTANT, f"this argument of `{expr.kind}`")

    def _require_in_delay(self, delay: ex.Call, allowed: Dependencies, place: str) -> None:
        """Check the arguments of a delay: its length is constant, and its history may read only `t` too."""
        delayed, length, *history = delay.operands
        if ex.has_distribution(delay) and Dependencies.ROW not in allowed:
            message = f"{place} cannot use a delay with a distribution, which is only for what is reported"
            hint = (
                "write it as a chain of n stages, `E[k] -> E[k + 1] @ n / mean`, which is a gamma "
                "distribution with the sd mean / sqrt(n); or give a fixed length"
            )
            self.findings.add("E218", delay.span, message, hint)
        elif self.of(delayed) & (Dependencies.R0 | Dependencies.RT):
            message = "what is delayed cannot use `R0` or `Rt`, which are worked out after the run"
            hint = "output the number itself and read an earlier row, or delay its formula"
            self.findings.add("E206", delayed.span, message, hint)
        else:
            self.require(
                delayed, allowed & REPORTED, "what is delayed" if Dependencies.ROW in allowed else place
            )
        self.require(length, CONSTANT, "the length of a delay")
        if not history:
            return
        self.require(history[0], Dependencies.TIME, "the value before the start")
        for node in ex.walk(history[0]):
            if isinstance(node, ex.Name) and node.name != "t" and self.of(node) == Dependencies.TIME:
                message = f"the value before the start cannot use `{node.name}`"
                self.findings.add("E206", node.span, message, "write it in `t` and parameters")

    def _report(self, expr: ex.Expr, lacking: Dependencies, place: str) -> None:
        """Report that `place` cannot use `expr`, with the reason and a hint for what is `lacking`."""
        shown = self.findings.source.excerpt(expr.span)
        if lacking & (Dependencies.ANALYSIS | Dependencies.RUN):
            reason, hint = "sums up a whole run or analysis", "use it in a `claim`, outside other summaries"
        elif lacking & Dependencies.R0:
            reason = "is derived from the model"
            hint = "use it in an `output` or a `claim`, or declare `param R0`"
        elif lacking & Dependencies.ROW and place not in ("a claim", "a measure"):
            reason = "is known only in a row of results"
            hint = "use it in an `output`; `cumulative(flow)` can be used anywhere in a run"
        else:
            reason = "changes during a run"
            hint = _FIXED_PLACE_HINTS.get(
                place, "use numbers and parameters here; a value that changes is a `let`"
            )
        self.findings.add("E206", expr.span, f"{place} cannot use `{shown}`, which {reason}", hint)
