"""The section on claims and errata."""

from compartc.analysis.claims.verifier import Verdict
from compartc.model.graph import Claim, Graph
from compartc.report.paper.model import stated_lets
from compartc.report.paper.page import Page, SafeString


def describe_claims(page: Page, graph: Graph, verdicts: list[Verdict]) -> None:
    """Add the tables of claims and errata. `verdicts` are in the order of `graph.claims`."""
    failed = sum(not verdict.passed for verdict in verdicts)
    outcome = (
        f"{failed} of the {len(verdicts)} statements did not turn out as the spec says."
        if failed
        else "All turn out so."
    )
    page.say(
        "A claim should hold. An erratum is a published result that the "
        f"model's own equations should refute. {outcome}"
    )
    for kind, title in (("claim", "Claims."), ("erratum", "Errata.")):
        rows = (
            _row(page, claim, verdict)
            for claim, verdict in zip(graph.claims, verdicts, strict=True)
            if verdict.kind == kind
        )
        page.table(title, ["Statement", "Source", "Computed", "Verdict"], rows, "pprl")
    read = graph.reads(*(side for claim in graph.claims for side in (claim.left, claim.right) if side))
    read -= {x.name for x in stated_lets(graph)}
    if lets := [x for x in graph.lets.values() if x.name in read]:
        page.say("In these,")
        page.equations((page.typeset(x.reference), x.value, None) for x in lets)


def _row(page: Page, claim: Claim, verdict: Verdict) -> list[str]:
    computed = "" if verdict.computed is None else page.math(page.typeset.number(verdict.computed, 7))
    outcome = verdict.outcome if verdict.passed else verdict.outcome.upper()
    if verdict.warnings:
        outcome += ", with caution"
    return [_statement(page, claim), claim.note, computed, outcome]


def _statement(page: Page, claim: Claim) -> SafeString:
    """Return a claim in mathematics, followed by its tolerance, scenario and time."""
    breaker = page.breaker()
    terms = [x.text for x in (breaker.terms if claim.right else breaker.pieces)(claim.left)]
    if claim.right:
        first, *rest = (x.text for x in breaker.terms(claim.right))
        terms += [page.markup.sign("=") + first, *rest]
    parts: list[str] = [SafeString(page.markup.breakable(terms))]
    if claim.tolerance:
        parts += [" within ", page.math(claim.tolerance), "%" if claim.in_percent else ""]
    if claim.scenario:
        parts.append(f", under {claim.scenario}")
    if claim.time:
        parts += [", at ", page.equality("t", claim.time)]
    return page.text(*parts)
