"""Tests a spec's claims and errata."""

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartc.analysis.identities import decide
from compartc.analysis.summaries import Measurer, is_of_run
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.model.evaluate import Point
from compartc.model.graph import Claim
from compartc.simulate.runner import Runner
from compartc.tables.parameters import Setting

_TRIALS, _FEWEST_TRIALS = 12, 5
_AGREEMENT = 1e-7
_COINCIDENCE = "close at these values, but not an identity: add `within` to compare numbers"


@dataclass(frozen=True)
class Verdict:
    """`outcome` is "holds", "refuted" or "undecided"."""

    kind: str
    statement: str
    note: str
    line: int
    stated: float | None
    computed: float | None
    outcome: str
    reason: str

    @property
    def passed(self) -> bool:
        return self.outcome == ("holds" if self.kind == "claim" else "refuted")


class Verifier:
    def __init__(self, runner: Runner, scenario: str | None, settings: Iterable[Setting]) -> None:
        """`scenario` applies to the claims that name none."""
        self.runner, self.scenario, self.settings = runner, scenario, list(settings)
        self.graph = graph = runner.program.graph
        runner.under(scenario, self.settings)
        summaries = graph.summaries(*(formula for claim in graph.claims for formula in claim.formulas()))
        self._of_run = list(filter(is_of_run, summaries))
        self._measurers: dict[tuple[str | None, float | None], Measurer] = {}

    def verdicts(self) -> list[Verdict]:
        return [self._verdict(claim) for claim in self.graph.claims]

    def _measurer(self, claim: Claim) -> Measurer:
        scenario = claim.scenario or self.scenario
        runner, given = self.runner.under(scenario, self.settings)
        time = Point(runner.program.graph, self.graph.clock.start, given)(claim.time) if claim.time else None
        return self._measurers.setdefault((scenario, time), Measurer(runner, given, time, self._of_run))

    def _verdict(self, claim: Claim) -> Verdict:
        source, stated, computed = self.graph.source, None, None
        sides = (claim.left, claim.right) if claim.right else _compared(claim.left)
        if sides and not self.graph.summaries(sides[0]) and self.graph.summaries(sides[1]):
            sides = sides[1], sides[0]
        try:
            measure = self._measurer(claim)
            if sides:
                stated = measure(sides[1])
                computed = measure(sides[0])
            outcome, reason = self._judge(claim, measure, computed, stated)
        except CompartcError as failure:
            outcome, reason = "undecided", failure.diagnostics[0].message
        kind = "erratum" if claim.is_erratum else "claim"
        statement = source.excerpt(claim.span).removeprefix(kind).strip()
        return Verdict(
            kind, statement, claim.note, source.place(claim.span).line, stated, computed, outcome, reason
        )

    def _judge(
        self, claim: Claim, measure: Measurer, computed: float | None, stated: float | None
    ) -> tuple[str, str]:
        compared = (side for node in _comparisons(claim.left) for side in node.operands)
        if not all(math.isfinite(x) for x in (computed or 0.0, stated or 0.0, *map(measure, compared))):
            return "undecided", "a value is not a finite number"
        if claim.right is None or computed is None or stated is None:
            return "holds" if measure(claim.left) else "refuted", ""
        if claim.tolerance:
            tolerance = measure(claim.tolerance) * (abs(stated) / 100 if claim.in_percent else 1)
            if not tolerance >= 0:
                return "undecided", "the tolerance is negative"
            # A value on the very edge, such as 1.05 against 1 within 0.05, is within.
            return "holds" if abs(computed - stated) <= tolerance + 1e-14 * abs(stated) else "refuted", ""
        if not _agree(computed, stated):
            return "refuted", ""
        return self._judge_identity(claim, claim.right, measure)

    def _judge_identity(self, claim: Claim, right: ex.Expr, measure: Measurer) -> tuple[str, str]:
        """What a scenario sets is a number. The other parameters may take any value."""
        scenario = claim.scenario or self.scenario
        fixed = (
            {s.target for s in self.graph.scenarios[scenario] if ex.is_literal(s.value)}
            if scenario
            else set()
        )
        if (is_identity := decide(claim.left, right, measure, fixed)) is not None:
            return ("holds", "proved") if is_identity else ("refuted", _COINCIDENCE)
        graph, generator, agreed = measure.graph, random.Random(0), 0
        varied = [
            x for x, item in graph.parameters.items() if x not in fixed and not ex.names_in(item.default)
        ]
        for trial in range(2 * _TRIALS):
            # All at once; then, since that can break a balance such as births = deaths, a few at a time.
            names = varied if trial % 2 == 0 else [x for x in varied if generator.random() < 0.4]
            start = Point(graph, graph.clock.start, measure.given).values
            moved = {name: _near(start[name], generator) for name in names}
            other = Measurer(measure.runner, measure.given | moved, measure.time, [])
            try:
                left_value, right_value = other(claim.left), other(right)
            except CompartcError:
                continue
            if math.isfinite(left_value + right_value) and not _agree(left_value, right_value):
                return "refuted", _COINCIDENCE
            if (agreed := agreed + math.isfinite(left_value + right_value)) == _TRIALS:
                break
        if agreed < _FEWEST_TRIALS:
            return "undecided", "it could be neither proved nor tried at other values"
        return "holds", f"not proved, but true at {agreed} random sets of values"


def _near(value: Any, generator: random.Random) -> Any:
    factors = np.reshape([generator.uniform(0.8, 1.1) for _ in range(np.size(value))], np.shape(value))
    moved = np.where(value == 0, 1e-3, value) * factors
    return moved if moved.ndim else float(moved)


def _agree(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_AGREEMENT, abs_tol=0.0 if a and b else 1e-13)


def _compared(condition: ex.Expr) -> tuple[ex.Expr, ex.Expr] | None:
    return (condition.operands[0], condition.operands[1]) if isinstance(condition, ex.Compare) else None


def _comparisons(expr: ex.Expr) -> list[ex.Compare]:
    """Those outside summaries."""
    if isinstance(expr, ex.Summary) or not isinstance(expr, ex.Operation):
        return []
    return (
        [expr]
        if isinstance(expr, ex.Compare)
        else [c for operand in expr.operands for c in _comparisons(operand)]
    )
