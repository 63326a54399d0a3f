"""Checks `claim` and `erratum` statements."""

from collections.abc import Collection

from compartc.language import statements as st
from compartc.model.checking.scope import Scope
from compartc.model.dependencies import CONSTANT, MEASURED, Dependencies
from compartc.model.graph import Claim
from compartc.spelling import did_you_mean


def check_claim(item: st.Claim, scope: Scope, scenarios: Collection[str]) -> Claim:
    """Return the claim with its formulas resolved, and report its faults."""
    findings = scope.findings
    left = scope.checked(item.left, MEASURED, "a claim")
    right = item.right and scope.checked(item.right, MEASURED, "a claim")
    needs = scope.timing.of(left) | scope.timing.of(right or left)
    if right is None and not scope.is_condition(left):
        findings.add(
            "E212", item.left.span, "this claims nothing", "write `a = b within 0.01`, or a condition"
        )
    elif right is None and item.tolerance:
        findings.add(
            "E212", item.tolerance.span, "a condition has no tolerance", "remove `within`, or claim `a = b`"
        )
    elif right and not item.tolerance and needs & Dependencies.RUN:
        message = "without a tolerance this is an identity, which a simulated value cannot be"
        findings.add("E212", item.left.span, message, "add `within 0.01` or `within 1%`")
    if item.time and needs == Dependencies.RUN:
        hint = "`at` sets the time of the analysis; a value in a run is `value(x, time)`"
        findings.add("E212", item.time.span, "`at` has no effect on this claim", hint)
    if item.scenario and item.scenario.name not in scenarios:
        hint = (
            did_you_mean(item.scenario.name, scenarios) or f"declare it: `scenario {item.scenario.name}: …`"
        )
        findings.add("E201", item.scenario.span, f"there is no scenario `{item.scenario.name}`", hint)
    return Claim(
        is_erratum=item.is_erratum,
        left=left,
        right=right,
        tolerance=item.tolerance and scope.checked(item.tolerance, CONSTANT, "a tolerance"),
        in_percent=item.in_percent,
        scenario=item.scenario.name if item.scenario else None,
        time=item.time and scope.checked(item.time, CONSTANT, "the time of a claim"),
        note=item.note,
        span=item.span,
    )
