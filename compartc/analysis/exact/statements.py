"""Mathematics in words and formulas, which the terminal, JSON and the report each set in their own way."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from compartc.language import expressions as ex
from compartc.language.printer import show

Sentence = tuple[str | ex.Expr | float, ...]


@dataclass(frozen=True)
class Display:
    """A formula on a line of its own: `left relation right = value`. Either of the last may be None."""

    left: ex.Expr
    relation: str
    right: ex.Expr | None
    value: float | None = None


Passage = list[Sentence | Display]


def starred(name: str) -> ex.Expr:
    """Return the symbol for a compartment's value at the endemic equilibrium in question."""
    return ex.Summary((), "endemic", name)


def as_typed(formula: ex.Expr) -> str:
    """Return a formula as plain text, with `S*` for `endemic(S)` and `=` for `==`."""
    return re.sub(r"`([^`]*\*)`", r"\1", show(_with_stars(formula))).replace("==", "=")


def _with_stars(formula: ex.Expr) -> ex.Expr:
    if isinstance(formula, ex.Summary) and formula.kind == "endemic" and not formula.operands:
        return ex.Name(f"{formula.subject}*")
    return ex.map_operands(formula, _with_stars)


def series(items: Iterable[str | ex.Expr | float]) -> Sentence:
    """Return the items as the parts of a sentence that reads "a, b and c"."""
    *most, last = items
    joints = [*[", "] * (len(most) - 1), " and "]
    return (*(part for pair in zip(most, joints, strict=False) for part in pair), last)


def names(items: Iterable[str]) -> Sentence:
    """Return the names, set as symbols, as the parts of a sentence that reads "a, b and c"."""
    return series(map(ex.Name, items))


def in_words(said: Sentence | Display) -> str:
    """Return a sentence or a displayed formula as plain text."""
    if isinstance(said, Display):
        sides = [x for x in (said.right, said.value) if x is not None]
        return f"{in_words((said.left,))} {said.relation} " + " = ".join(in_words((x,)) for x in sides)
    return "".join(map(_as_text, said))


def _as_text(part: str | ex.Expr | float) -> str:
    if isinstance(part, str):
        return part
    return as_typed(part) if isinstance(part, ex.Expr) else f"{part:.7g}"
