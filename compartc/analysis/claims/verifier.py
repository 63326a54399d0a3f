"""Tests a spec's claims and errata.

A claim passes if it holds, and an erratum if it is refuted. A claim that two formulas are equal, without a
tolerance, states an identity. That is proved by algebra, or else tried at other parameter values: the trials.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from compartc.analysis.claims.error_bounds import ACCURACY, ROUNDING, ErrorEvaluator
from compartc.analysis.claims.identities import IdentityTrials, decide, switches_in
from compartc.analysis.claims.splits import described, other_splits
from compartc.analysis.model_analysis import Part
from compartc.analysis.summaries.evaluator import SummaryEvaluator, is_of_run
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.model.capabilities import Operation, require
from compartc.model.evaluate import Point
from compartc.model.graph import Claim
from compartc.model.hidden_parameters import visible_name
from compartc.model.infection.population import idle_at
from compartc.model.timeline import changes_until
from compartc.simulate.layers.stack import Stack
from compartc.spelling import counted

_FEWEST_TRIALS = 5
_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Verdict:
    """The result of testing one claim or erratum, as `kind` says.

    `outcome` is "holds", "refuted" or "undecided". `computed` and `stated` are the values of the two sides,
    or None where there are none.
    """

    kind: str
    statement: str
    note: str
    line: int
    stated: float | None
    computed: float | None
    outcome: str
    reason: str
    # The warnings that qualify its numbers.
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def passed(self) -> bool:
        """Return whether a claim holds, or an erratum is refuted."""
        return self.outcome == ("holds" if self.kind == "claim" else "refuted")


class Verifier:
    """Tests the claims of one spec. Claims with the same scenario and time share a run and an analysis."""

    def __init__(self, stack: Stack, scenario: str | None) -> None:
        """Apply the stack's values to all claims, and `scenario` to those that name none."""
        require(Operation.VERIFY, stack.runner.outline.features)
        self.stack = stack
        self.scenario = scenario
        self.graph = stack.runner.program.graph
        summaries = self.graph.claimed_summaries()
        self._of_run = list(filter(is_of_run, summaries))
        self._measurers: dict[tuple[str | None, float | None], SummaryEvaluator] = {}
        self._trials: dict[SummaryEvaluator, IdentityTrials] = {}

    def verdicts(self) -> list[Verdict]:
        return [self._verdict(claim) for claim in self.graph.claims]

    def _measurer(self, claim: Claim) -> SummaryEvaluator:
        """Return the evaluator for the claim's scenario and time."""
        scenario = claim.scenario or self.scenario
        runner, given = self.stack.resolve(scenario)
        time = Point(runner.program.graph, self.graph.clock.start, given)(claim.time) if claim.time else None
        return self._measurers.setdefault(
            (scenario, time), SummaryEvaluator(runner, given, time, self._of_run)
        )

    def _verdict(self, claim: Claim) -> Verdict:
        """Test one claim. It is undecided if one of its summaries has no value."""
        source = self.graph.source
        stated = computed = None
        sides = (claim.left, claim.right) if claim.right else _compared(claim.left)
        if sides and not self.graph.summaries(sides[0]) and self.graph.summaries(sides[1]):
            sides = sides[1], sides[0]
        measure = None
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
        line = source.place(claim.span).line
        doubts = measure.warnings(*claim.formulas()) if measure else ()
        return Verdict(kind, statement, claim.note, line, stated, computed, outcome, reason, tuple(doubts))

    def _judge(
        self, claim: Claim, measure: SummaryEvaluator, computed: float | None, stated: float | None
    ) -> tuple[str, str]:
        """Return a claim's outcome, and the reason for it, which may be empty."""
        compared = (side for node in _comparisons(claim.left) for side in node.operands)
        if not all(math.isfinite(x) for x in (computed or 0.0, stated or 0.0, *map(measure, compared))):
            return "undecided", "a value is not a finite number"
        rounded = ErrorEvaluator(measure, ROUNDING)
        if claim.right is None or computed is None or stated is None:
            holds = bool(rounded(claim.left).value)
            if holds != bool(ErrorEvaluator(measure, ACCURACY)(claim.left).value):
                return "undecided", "the sides differ by less than the solver's error: compare with `within`"
            reason = "equal but for rounding" if holds != bool(measure(claim.left)) else ""
            return "holds" if holds else "refuted", reason
        if claim.tolerance:
            tolerance = measure(claim.tolerance) * (abs(stated) / 100 if claim.in_percent else 1)
            if not tolerance >= 0:
                return "undecided", "the tolerance is negative"
            # A value on the very edge, such as 1.05 against 1 within 0.05, is within.
            slack = rounded(claim.left).error + rounded(claim.right).error + 1e-15 * tolerance
            if abs(computed - stated) <= tolerance + slack:
                return "holds", ""
            near = [x for x, value in _splits(claim, measure).items() if abs(value - stated) <= tolerance]
            if near:
                return "refuted", f"it is near the R0 of {described(measure.analysis.numerics, near[0])}"
            return "refuted", ""
        if not _agree(measure, claim.left, claim.right):
            return self._judge_split(claim, claim.right, measure)
        return self._judge_identity(claim, claim.right, measure)

    def _judge_split(self, claim: Claim, right: ex.Expr, measure: SummaryEvaluator) -> tuple[str, str]:
        """Return the outcome and reason for an equation whose sides differ.

        A formula that is not our R0 may be that of another split of the flows into F and V, which is as
        right.
        """
        formula = right if claim.left == ex.R0 else claim.left

        def matches(at: SummaryEvaluator) -> dict[tuple[int, ...], bool]:
            value = at(formula)
            return {
                split: math.isclose(r0, value, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)
                for split, r0 in _splits(claim, at).items()
            }

        # How often each has agreed. At some values a split has no R0, which does not count against it.
        agreed = {split: 0 for split, is_equal in matches(measure).items() if is_equal}
        sides = (claim.left, right)
        if not agreed:
            return "refuted", ""
        trials = self._trials.setdefault(measure, IdentityTrials(measure, self._fixed(claim)))
        for _, trial in trials.for_claim(sides):
            with contextlib.suppress(CompartcError):
                if math.isfinite(sum(map(trial, sides))) and trials.is_comparable(trial, sides):
                    here = matches(trial)
                    agreed = {x: count + (x in here) for x, count in agreed.items() if here.get(x, True)}
        swapped = next((split for split, count in agreed.items() if count >= _FEWEST_TRIALS), None)
        if not swapped:
            return "refuted", ""
        analysis = measure.analysis
        threshold = analysis.bifurcation.threshold
        where = ""
        if threshold and not threshold.strain:
            where = f" ({threshold.parameter} = {threshold.value:.6g})"
        split = described(analysis.numerics, swapped)
        return (
            "holds",
            f"at {agreed[swapped]} random sets of values it is the R0 of {split}: another number, with the "
            f"same threshold{where}",
        )

    def _fixed(self, claim: Claim) -> set[str]:
        """Return the parameters that the scenario sets to numbers. The others may take any value."""
        scenario = claim.scenario or self.scenario
        return {
            x.target for x in (self.graph.scenarios[scenario] if scenario else ()) if ex.is_literal(x.value)
        }

    def _judge_identity(self, claim: Claim, right: ex.Expr, measure: SummaryEvaluator) -> tuple[str, str]:
        """Return the outcome and reason for an equation whose sides agree at the present values."""
        fixed = self._fixed(claim)
        sides = (claim.left, right)
        # Algebra sees one side of each switch, and takes what events have set as free.
        is_identity = decide(*sides, measure, fixed)
        is_general = _is_general(measure, sides)
        has_switches = switches_in(measure.graph, sides)
        # A rate of 0 can hide a term from the formulas.
        has_idle = idle_at(measure.graph, measure.point)
        if is_identity and not (has_switches or has_idle):
            return "holds", "proved"
        trials = self._trials.setdefault(measure, IdentityTrials(measure, fixed))
        agreed = overtaken = 0
        for moved, trial in trials.for_claim(sides):
            try:
                if not (math.isfinite(sum(map(trial, sides))) and trials.is_comparable(trial, sides)):
                    continue
                if _agree(trial, *sides):
                    agreed += 1
                # Eigenvalues overtake each other, which leaves their formulas right.
                elif any(_agree(x, *sides) for x in trial.in_other_ranks(*sides)):
                    overtaken += 1
                else:
                    example = ", ".join(_show_setting(name, value) for name, value in moved.items())
                    return "refuted", _coincidence(f", as {example} shows")
            except CompartcError:
                continue
        if is_identity is False and is_general:
            return "refuted", _coincidence("")
        ranks = ""
        if overtaken:
            ranks = f"; at {counted(overtaken, 'other')}, only with the eigenvalues in another order"
        if is_identity:
            is_analysed = has_idle and measure.graph.summaries(*sides)
            limits = []
            if has_switches:
                limits.append("on this side of each switch")
            if is_analysed and measure.analysis.formulas.proviso:
                limits.append(measure.analysis.formulas.proviso)
            reason = "proved"
            if limits:
                reason += f" {' and '.join(limits)}, and true at {agreed} random sets of values"
            return "holds", reason + ranks
        if agreed + overtaken < _FEWEST_TRIALS:
            return "undecided", "it could be neither proved nor tried at other values"
        return "holds", f"not proved, but true at {agreed} random sets of values{ranks}"


def _splits(claim: Claim, measure: SummaryEvaluator) -> dict[tuple[int, ...], float]:
    """Return R0 under each other split into F and V, if the claim says what R0 is."""
    is_of_r0 = ex.R0 in (claim.left, claim.right) and measure.graph.summaries(*claim.formulas()) == [ex.R0]
    if is_of_r0 and measure.analysis.has(Part.NEXT_GENERATION):
        return other_splits(measure.analysis.numerics)
    return {}


def _is_general(measure: SummaryEvaluator, sides: tuple[ex.Expr, ex.Expr]) -> bool:
    """Return whether sides that differ in algebra differ for the model too.

    They need not if an event has set a parameter, a flow is idle, or there is a switch.
    """
    graph = measure.graph
    settings = {name: value for name, value in measure.given.items() if name in graph.parameters}
    return not (
        changes_until(graph, settings, measure.time)
        or idle_at(graph, measure.point)
        or switches_in(graph, sides)
    )


def _show_setting(name: str, value: float | np.ndarray) -> str:
    """Return `name = value` as text. An array shows only its first entry."""
    text = f"{visible_name(name)} = {np.ravel(value)[0]:.6g}"
    return text + ", …" if np.ndim(value) else text


def _coincidence(example: str) -> str:
    return f"close at these values, but not an identity{example}: add `within` to compare numbers"


def _agree(measure: SummaryEvaluator, left: ex.Expr, right: ex.Expr) -> bool:
    """Return whether two formulas have the same value, within the methods' errors."""
    a, b = map(ErrorEvaluator(measure, ACCURACY), (left, right))
    return math.isclose(a.value, b.value, rel_tol=_AGREEMENT) or a.meets(b)


def _compared(condition: ex.Expr) -> tuple[ex.Expr, ex.Expr] | None:
    """Return the two sides of a comparison, or None for any other condition."""
    return (condition.operands[0], condition.operands[1]) if isinstance(condition, ex.Compare) else None


def _comparisons(expr: ex.Expr) -> list[ex.Compare]:
    """Return the outermost comparisons that stand outside summaries."""
    if isinstance(expr, ex.Summary) or not isinstance(expr, ex.Operation):
        return []
    if isinstance(expr, ex.Compare):
        return [expr]
    return [comparison for operand in expr.operands for comparison in _comparisons(operand)]
