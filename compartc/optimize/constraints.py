"""The objective and the constraints of a search, as users write them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from compartc.analysis.summaries.ensembles import read_measure
from compartc.diagnostics import CompartcError, error
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.dependencies import VERDICTS
from compartc.model.graph import Graph


class Constraint(NamedTuple):
    """One constraint: `left <= right` if `sign` is 1, `left >= right` if it is -1, and equality if 0.

    `text` is the constraint as the user wrote it.
    """

    text: str
    left: ex.Expr
    right: ex.Expr
    sign: float
    is_strict: bool = False

    @property
    def subject(self) -> str:
        """Return the text of the quantity that is constrained."""
        return show(self.left)

    @property
    def relation(self) -> str:
        return {1: "at most", -1: "at least", 0: "exactly"}[int(self.sign)]


def _split_constraint(text: str, formula: ex.Expr) -> Iterator[Constraint]:
    """Yield the constraints that a condition stands for: one for each part of an `and`."""
    if isinstance(formula, ex.And):
        yield from (
            constraint for part in formula.operands for constraint in _split_constraint(show(part), part)
        )
    elif isinstance(formula, ex.Compare) and formula.relation == "!=":
        raise unreachable_constraint(text)
    elif isinstance(formula, ex.Compare):
        left, right = formula.operands
        sign = {"<": 1.0, ">": -1.0, "=": 0.0}[formula.relation[0]]
        if ex.is_literal(left):
            left, right, sign = right, left, -sign
        yield Constraint(text, left, right, sign, "=" not in formula.relation)
    elif isinstance(formula, ex.Or | ex.Not) or (
        isinstance(formula, ex.Summary) and formula.kind in VERDICTS
    ):
        yield Constraint(text, formula, ex.ONE, -1.0)
    else:
        raise error(
            "E505",
            f"the constraint `{text}` is no condition",
            "write a comparison, such as `peak(I) <= 1000`",
        )


def objective_of(minimize: str | None, maximize: str | None) -> str:
    """Return the text of the objective. Exactly one of the two must be given."""
    if (minimize is None) == (maximize is None):
        raise error(
            "E505", "there must be one objective", f"give either {option('minimize')} or {option('maximize')}"
        )
    return minimize or maximize or ""


def read_constraints(graph: Graph, subject_to: Sequence[str]) -> list[Constraint]:
    """Parse and check the constraints. One that is joined by `and` gives several."""
    return [
        x
        for text in subject_to
        for x in _split_constraint(text, graph.resolve_let(read_measure(graph, text)))
    ]


def unreachable_constraint(text: str) -> CompartcError:
    """Return the error for a constraint, such as `!=`, that a numerical search cannot aim at."""
    return error(
        "E505", f"the constraint `{text}` could hold only by chance", "write `<=` or `>=`, or a narrow band"
    )
