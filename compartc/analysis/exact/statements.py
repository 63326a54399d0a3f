"""Mathematics in words and formulas, which the terminal, JSON and the report each set in their own way."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from compartc.language import expressions as ex
from compartc.language.printer import show

Sentence = tuple[str | ex.Expr | float, ...]


@dataclass(frozen=True)
class Display:
    """A formula on a line of its own."""

    left: ex.Expr
    relation: str
    right: ex.Expr | None
    value: float | None = None


Passage = list[Sentence | Display]


def starred(name: str) -> ex.Expr:
    """A compartment at the endemic equilibrium in question."""
    return ex.Summary((), "endemic", name)


def as_typed(formula: ex.Expr) -> str:
    """With `S*` for `endemic(S)`."""
    return re.sub(r"`([^`]*\*)`", r"\1", show(_with_stars(formula))).replace("==", "=")


def _with_stars(formula: ex.Expr) -> ex.Expr:
    if isinstance(formula, ex.Summary) and formula.kind == "endemic" and not formula.operands:
        return ex.Name(f"{formula.subject}*")
    return ex.map_operands(formula, _with_stars)


def series(items: Iterable[str | ex.Expr | float]) -> Sentence:
    """a, b and c"""
    *most, last = items
    joints = [*[", "] * (len(most) - 1), " and "]
    return (*(part for pair in zip(most, joints, strict=False) for part in pair), last)


def names(items: Iterable[str]) -> Sentence:
    return series(map(ex.Name, items))


def in_words(said: Sentence | Display) -> str:
    if isinstance(said, Display):
        sides = [x for x in (said.right, said.value) if x is not None]
        return f"{in_words((said.left,))} {said.relation} " + " = ".join(in_words((x,)) for x in sides)
    return "".join(
        x if isinstance(x, str) else as_typed(x) if isinstance(x, ex.Expr) else f"{x:.7g}" for x in said
    )
