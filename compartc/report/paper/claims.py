"""The section on claims and errata."""

from compartc.analysis.claims import Verdict
from compartc.model.graph import Claim, Graph
from compartc.report.paper.model import stated_lets
from compartc.report.paper.page import Marked, Page


def describe_claims(page: Page, graph: Graph, verdicts: list[Verdict]) -> None:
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
            (
                _statement(page, claim),
                claim.note,
                "" if x.computed is None else page.math(page.typeset.number(x.computed, 7)),
                (x.outcome if x.passed else x.outcome.upper()) + ", with caution" * bool(x.warnings),
            )
            for claim, x in zip(graph.claims, verdicts, strict=True)
            if x.kind == kind
        )
        page.table(title, ["Statement", "Source", "Computed", "Verdict"], rows, "pprl")
    read = graph.reads(*(side for claim in graph.claims for side in (claim.left, claim.right) if side))
    read -= {x.name for x in stated_lets(graph)}
    if lets := [x for x in graph.lets.values() if x.name in read]:
        page.say("In these,")
        page.equations((page.typeset(x.reference), x.value, None) for x in lets)


def _statement(page: Page, claim: Claim) -> Marked:
    breaker = page.breaker()
    terms = [x.text for x in (breaker.terms if claim.right else breaker.pieces)(claim.left)]
    if claim.right:
        first, *rest = (x.text for x in breaker.terms(claim.right))
        terms += [page.markup.sign("=") + first, *rest]
    parts: list[str] = [Marked(page.markup.breakable(terms))]
    parts += [" within ", page.math(claim.tolerance), "%" * claim.in_percent] if claim.tolerance else []
    parts += [f", under {claim.scenario}"] if claim.scenario else []
    return page.text(*parts, *([", at ", page.equality("t", claim.time)] if claim.time else []))
