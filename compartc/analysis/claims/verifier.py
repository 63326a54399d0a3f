"""Tests a spec's claims and errata.

A claim passes if it holds, and an erratum if it is refuted. A claim that two formulas are equal, without a
tolerance, states an identity. That is proved by algebra, or else tried at other parameter values: the trials.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from compartc.analysis.claims.error_bounds import ACCURACY, ROUNDING, ErrorEvaluator
from compartc.analysis.claims.identities import IdentityTrials, prove_identity, switches_in
from compartc.analysis.claims.splits import describe_split, other_splits
from compartc.analysis.model_analysis import AnalysisPart
from compartc.analysis.summaries.evaluator import SummaryEvaluator, is_of_run
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.model.capabilities import Operation, require
from compartc.model.evaluate import Point
from compartc.model.graph import Claim
from compartc.model.hidden_parameters import visible_name
from compartc.model.infection.population import idle_flows_at
from compartc.model.timeline import changes_until
from compartc.simulate.layers.stack import Stack
from compartc.spelling import counted

_FEWEST_TRIALS = 5
_RELATIVE_TOLERANCE = 1e-7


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

    def __init__(self, stack: Stack, scenario: str | None, over_time: Stack | None = None) -> None:
        """Apply the stack's values to all claims, and `scenario` to those that name none.

        `over_time` is the stack before its schedules were frozen. Claims about a run follow those schedules.
        """
        require(Operation.VERIFY, stack.runner.outline.features)
        self.stack = stack.at_mean()
        self._over_time = over_time.at_mean() if over_time and over_time.schedules else None
        self.scenario = scenario
        self.graph = stack.runner.at_mean.program.graph
        summaries = self.graph.claimed_summaries()
        self._of_run = list(filter(is_of_run, summaries))
        self._evaluators: dict[tuple[str | None, float | None, bool], SummaryEvaluator] = {}
        self._trials: dict[SummaryEvaluator, IdentityTrials] = {}

    def verdicts(self) -> list[Verdict]:
        """Test each claim and erratum, in the order of the spec."""
        return [self._verdict(claim) for claim in self.graph.claims]

    def _evaluator_for(self, claim: Claim) -> SummaryEvaluator:
        """Return the evaluator for the claim's scenario and time."""
        scenario = claim.scenario or self.scenario
        stack = self.stack
        if self._over_time and any(map(is_of_run, self.graph.summaries(*claim.formulas()))):
            stack = self._over_time
        runner, given = stack.resolve(scenario)
        time = Point(runner.program.graph, self.graph.clock.start, given)(claim.time) if claim.time else None
        return self._evaluators.setdefault(
            (scenario, time, stack is self.stack), SummaryEvaluator(runner, given, time, self._of_run)
        )

    def _verdict(self, claim: Claim) -> Verdict:
        """Test one claim. It is undecided if one of its summaries has no value."""
        source = self.graph.source
        stated = computed = None
        sides = (claim.left, claim.right) if claim.right else _sides_of(claim.left)
        if sides and not self.graph.summaries(sides[0]) and self.graph.summaries(sides[1]):
            sides = sides[1], sides[0]
        evaluator = None
        try:
            evaluator = self._evaluator_for(claim)
            if sides:
                stated = evaluator(sides[1])
                computed = evaluator(sides[0])
            outcome, reason = self._judge(claim, evaluator, computed, stated)
        except CompartcError as failure:
            outcome = "undecided"
            reason = failure.diagnostics[0].message
        kind = "erratum" if claim.is_erratum else "claim"
        statement = source.excerpt(claim.span).removeprefix(kind).strip()
        line = source.place(claim.span).line
        warnings = self.stack.runner.at_mean_warnings()
        if evaluator:
            warnings += evaluator.warnings(*claim.formulas())
        return Verdict(kind, statement, claim.note, line, stated, computed, outcome, reason, tuple(warnings))

    def _judge(
        self, claim: Claim, evaluator: SummaryEvaluator, computed: float | None, stated: float | None
    ) -> tuple[str, str]:
        """Return a claim's outcome, and the reason for it, which may be empty."""
        compared = (side for node in _comparisons(claim.left) for side in node.operands)
        if not all(math.isfinite(x) for x in (computed or 0.0, stated or 0.0, *map(evaluator, compared))):
            return "undecided", "a value is not a finite number"
        rounded = ErrorEvaluator(evaluator, ROUNDING)
        if claim.right is None or computed is None or stated is None:
            holds = bool(rounded(claim.left).value)
            if holds != bool(ErrorEvaluator(evaluator, ACCURACY)(claim.left).value):
                return "undecided", "the sides differ by less than the solver's error: compare with `within`"
            reason = "equal but for rounding" if holds != bool(evaluator(claim.left)) else ""
            return "holds" if holds else "refuted", reason
        if claim.tolerance:
            tolerance = evaluator(claim.tolerance) * (abs(stated) / 100 if claim.in_percent else 1)
            if not tolerance >= 0:
                return "undecided", "the tolerance is negative"
            # A value on the very edge, such as 1.05 against 1 within 0.05, is within.
            slack = rounded(claim.left).error + rounded(claim.right).error + 1e-15 * tolerance
            if abs(computed - stated) <= tolerance + slack:
                return "holds", ""
            near = [
                x for x, value in _r0_by_split(claim, evaluator).items() if abs(value - stated) <= tolerance
            ]
            if near:
                return (
                    "refuted",
                    f"it is near the R0 of {describe_split(evaluator.analysis.numerics, near[0])}",
                )
            return "refuted", ""
        if not _sides_agree(evaluator, claim.left, claim.right):
            return self._judge_split(claim, claim.right, evaluator)
        return self._judge_identity(claim, claim.right, evaluator)

    def _judge_split(self, claim: Claim, right: ex.Expr, evaluator: SummaryEvaluator) -> tuple[str, str]:
        """Return the outcome and reason for an equation whose sides differ.

        A formula that is not our R0 may be that of another split of the flows into F and V, which is as
        right.
        """
        formula = right if claim.left == ex.R0 else claim.left

        def matches(at: SummaryEvaluator) -> dict[tuple[int, ...], bool]:
            value = at(formula)
            return {
                split: math.isclose(r0, value, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_RELATIVE_TOLERANCE)
                for split, r0 in _r0_by_split(claim, at).items()
            }

        # How often each has agreed. At some values a split has no R0, which does not count against it.
        agreed = {split: 0 for split, is_equal in matches(evaluator).items() if is_equal}
        sides = (claim.left, right)
        if not agreed:
            return "refuted", ""
        trials = self._trials.setdefault(evaluator, IdentityTrials(evaluator, self._fixed_parameters(claim)))
        for _, trial in trials.for_claim(sides):
            with contextlib.suppress(CompartcError):
                if math.isfinite(sum(map(trial, sides))) and trials.is_comparable(trial, sides):
                    here = matches(trial)
                    agreed = {x: count + (x in here) for x, count in agreed.items() if here.get(x, True)}
        swapped = next((split for split, count in agreed.items() if count >= _FEWEST_TRIALS), None)
        if not swapped:
            return "refuted", ""
        analysis = evaluator.analysis
        threshold = analysis.bifurcation.threshold
        where = ""
        if threshold and not threshold.strain:
            where = f" ({threshold.parameter} = {threshold.value:.6g})"
        split = describe_split(analysis.numerics, swapped)
        return (
            "holds",
            f"at {agreed[swapped]} random sets of values it is the R0 of {split}: another number, with the "
            f"same threshold{where}",
        )

    def _fixed_parameters(self, claim: Claim) -> set[str]:
        """Return the parameters that the scenario sets to numbers. The others may take any value."""
        scenario = claim.scenario or self.scenario
        return {
            x.target for x in (self.graph.scenarios[scenario] if scenario else ()) if ex.is_literal(x.value)
        }

    def _judge_identity(self, claim: Claim, right: ex.Expr, evaluator: SummaryEvaluator) -> tuple[str, str]:
        """Return the outcome and reason for an equation whose sides agree at the present values."""
        fixed = self._fixed_parameters(claim)
        sides = (claim.left, right)
        # Algebra sees one side of each switch, and takes what events have set as free.
        is_identity = prove_identity(*sides, evaluator, fixed)
        is_general = _is_general(evaluator, sides)
        has_switches = switches_in(evaluator.graph, sides)
        # A rate of 0 can hide a term from the formulas.
        has_idle = idle_flows_at(evaluator.graph, evaluator.point)
        if is_identity and not (has_switches or has_idle):
            return "holds", "proved"
        trials = self._trials.setdefault(evaluator, IdentityTrials(evaluator, fixed))
        agreed = reordered = 0
        for moved, trial in trials.for_claim(sides):
            try:
                if not (math.isfinite(sum(map(trial, sides))) and trials.is_comparable(trial, sides)):
                    continue
                if _sides_agree(trial, *sides):
                    agreed += 1
                # Eigenvalues overtake each other, which leaves their formulas right.
                elif any(_sides_agree(x, *sides) for x in trial.in_other_ranks(*sides)):
                    reordered += 1
                else:
                    example = ", ".join(_show_setting(name, value) for name, value in moved.items())
                    return "refuted", _coincidence_reason(f", as {example} shows")
            except CompartcError:
                continue
        if is_identity is False and is_general:
            return "refuted", _coincidence_reason("")
        ranks = ""
        if reordered:
            ranks = f"; at {counted(reordered, 'other')}, only with the eigenvalues in another order"
        if is_identity:
            is_analysed = has_idle and evaluator.graph.summaries(*sides)
            limits = []
            if has_switches:
                limits.append("on this side of each switch")
            if is_analysed and evaluator.analysis.formulas.proviso:
                limits.append(evaluator.analysis.formulas.proviso)
            reason = "proved"
            if limits:
                reason += f" {' and '.join(limits)}, and true at {agreed} random sets of values"
            return "holds", reason + ranks
        if agreed + reordered < _FEWEST_TRIALS:
            return "undecided", "it could be neither proved nor tried at other values"
        return "holds", f"not proved, but true at {agreed} random sets of values{ranks}"


def _r0_by_split(claim: Claim, evaluator: SummaryEvaluator) -> dict[tuple[int, ...], float]:
    """Return R0 under each other split into F and V, if the claim says what R0 is."""
    is_of_r0 = ex.R0 in (claim.left, claim.right) and evaluator.graph.summaries(*claim.formulas()) == [ex.R0]
    if is_of_r0 and evaluator.analysis.has(AnalysisPart.NEXT_GENERATION):
        return other_splits(evaluator.analysis.numerics)
    return {}


def _is_general(evaluator: SummaryEvaluator, sides: tuple[ex.Expr, ex.Expr]) -> bool:
    """Return whether sides that differ in algebra differ for the model too.

    They need not if an event has set a parameter, a flow is idle, or there is a switch.
    """
    graph = evaluator.graph
    settings = {name: value for name, value in evaluator.given.items() if name in graph.parameters}
    return not (
        changes_until(graph, settings, evaluator.time)
        or idle_flows_at(graph, evaluator.point)
        or switches_in(graph, sides)
    )


def _show_setting(name: str, value: float | np.ndarray) -> str:
    """Return `name = value` as text. An array shows only its first entry."""
    text = f"{visible_name(name)} = {np.ravel(value)[0]:.6g}"
    return text + ", …" if np.ndim(value) else text


def _coincidence_reason(example: str) -> str:
    return f"close at these values, but not an identity{example}: add `within` to compare numbers"


def _sides_agree(evaluator: SummaryEvaluator, left: ex.Expr, right: ex.Expr) -> bool:
    """Return whether two formulas have the same value, within the methods' errors."""
    a, b = map(ErrorEvaluator(evaluator, ACCURACY), (left, right))
    return math.isclose(a.value, b.value, rel_tol=_RELATIVE_TOLERANCE) or a.meets(b)


def _sides_of(condition: ex.Expr) -> tuple[ex.Expr, ex.Expr] | None:
    """Return the two sides of a comparison, or None for any other condition."""
    return (condition.operands[0], condition.operands[1]) if isinstance(condition, ex.Compare) else None


def _comparisons(expr: ex.Expr) -> list[ex.Compare]:
    """Return the outermost comparisons that stand outside summaries."""
    if isinstance(expr, ex.Summary) or not isinstance(expr, ex.Operation):
        return []
    if isinstance(expr, ex.Compare):
        return [expr]
    return [comparison for operand in expr.operands for comparison in _comparisons(operand)]
