"""A document as a list of blocks, whose contents are already in the markup of their format."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from compartc.analysis.exact.factored import length
from compartc.analysis.exact.statements import Display, Passage
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.report.markup import Html, PlotTex, Tex
from compartc.report.paper.breaking import Breaker
from compartc.report.paper.widths import width_of
from compartc.report.typeset import Typesetter, short_symbols

# In names and numbers: what fits a line, and what is worth printing at all.
_LINE, LONGEST_PRINTED = 15, 120
# In ems: the text of a web page, and the widest part of a formula that stays whole in a display or in prose.
_PAGE, _IN_A_DISPLAY, _IN_PROSE = 46.0, 38.0, 24.0


class Marked(str):
    """Text that is in the format's markup already. Any other is escaped."""

    __slots__ = ()


class Block(NamedTuple):
    kind: str
    content: Any


class Equation(NamedTuple):
    left: str
    # The right-hand side, with its first sign, in pieces between which a line may break.
    lines: list[list[str]]


class Page:
    def __init__(self, markup: Html, graph: Graph) -> None:
        self.markup, self.blocks, self.symbols = markup, list[Block](), short_symbols(graph)
        self.typeset, self.for_plots = (Typesetter(x, graph.names, self.symbols) for x in (markup, PlotTex()))
        self._for_widths = Typesetter(Html(), graph.names, self.symbols)

    def breaker(self, widest: float = _IN_PROSE) -> Breaker:
        return Breaker(self.typeset, lambda x: self._width(x) > widest)

    def _width(self, formula: ex.Expr) -> float:
        return width_of(self._for_widths(formula))

    def math(self, *parts: str | ex.Expr | float) -> Marked:
        """In a line of text. A string is typeset already."""
        if not any(isinstance(x, ex.Operation) and self._width(x) > _IN_PROSE for x in parts):
            return Marked(self.markup.inline(self.formula(*parts)))
        texts: list[str] = []
        for x in parts:
            texts += (
                [piece.text for piece in self.breaker().pieces(x)]
                if isinstance(x, ex.Expr)
                else [self.formula(x)]
            )
        return Marked(self.markup.breakable(texts))

    def formula(self, *parts: str | ex.Expr | float) -> str:
        return "".join(
            x if isinstance(x, str) else self.typeset(x) if isinstance(x, ex.Expr) else self.typeset.number(x)
            for x in parts
        )

    def rough(self, value: float) -> Marked:
        """With the three digits that draws can give; or nothing, for NaN."""
        return self.math(float(f"{value:.3g}")) if value == value else Marked("")

    def interval(self, low: float, high: float) -> Marked:
        return self.text(self.rough(low), " to ", self.rough(high)) if low == low else Marked("")

    def name(self, name: str) -> Marked:
        return self.math(self.typeset.name(name))

    def names(self, names: Sequence[str]) -> Marked:
        return self.series(list(map(self.name, names)))

    def series(self, parts: Sequence[str]) -> Marked:
        parts = [self.text(part) for part in parts]
        return Marked(" and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:]))))

    def equality(self, name: str, value: ex.Expr | float) -> Marked:
        return self.math(self.typeset.name(name), self.markup.sign("="), value)

    def text(self, *parts: str) -> Marked:
        return Marked("".join(x if isinstance(x, Marked) else self.markup.text(x) for x in parts))

    def message(self, text: str) -> Marked:
        """One of the compiler's, in which backticks mark code."""
        return self.text(
            *(Marked(self.markup.code(x)) if k % 2 else x for k, x in enumerate(re.split("`([^`]*)`", text)))
        )

    def heading(self, title: str, level: int = 1) -> None:
        self.blocks.append(Block(f"heading{level}", self.text(title)))

    def say(self, *parts: str) -> None:
        self.blocks.append(Block("paragraph", self.text(*parts)))

    def items(self, items: Iterable[str]) -> None:
        if found := [self.text(item) for item in items]:
            self.blocks.append(Block("items", found))

    def tell(self, passage: Passage, short: Callable[[ex.Expr], ex.Expr]) -> None:
        """Sentences that follow each other make a paragraph. `short` abbreviates a formula."""
        for is_display, group in itertools.groupby(passage, lambda x: isinstance(x, Display)):
            parts: list[str] = []
            for x in group:
                if isinstance(x, Display):
                    self.equations(
                        [(self.typeset(short(x.left)), x.right and short(x.right), x.value)], x.relation
                    )
                else:
                    parts += [*(self.message(y) if isinstance(y, str) else self.math(y) for y in x), " "]
            if not is_display:
                self.say(*parts[:-1])

    def equations(
        self, rows: Iterable[tuple[str, ex.Expr | str | None, float | None]], relation: str = "="
    ) -> None:
        """Each is a left-hand side, with a formula or a value or both."""
        found = []
        for left, formula, value in rows:
            equals, lines = self.markup.sign("="), list[list[str]]()
            if isinstance(formula, ex.Expr) and (length(formula) <= LONGEST_PRINTED or value is None):
                room = 0
                for term, size in self.breaker(_IN_A_DISPLAY).terms(formula):
                    if size > room or not lines:
                        lines, room = [*lines, []], _LINE
                    lines[-1].append(term)
                    room -= size
            lines = lines or [[formula] if isinstance(formula, str) else []]
            if lines[0]:
                lines[0][0] = self.markup.sign(relation.replace("<=", "≤")) + lines[0][0]
            if value is not None and not (lines[0] and isinstance(formula, ex.Number)):
                lines[-1].append(equals + self.typeset.number(value))
            found.append(Equation(left, lines))
        if found:
            self.blocks.append(Block("equations", self._fitted(found)))

    def _fitted(self, equations: list[Equation]) -> list[Equation]:
        """Shrink what cannot break, such as a matrix, to the page. TeX measures and shrinks by itself."""
        if isinstance(self.markup, Tex):
            return equations

        def fitted(text: str, room: float) -> str:
            width = width_of(text)
            return self.markup.shrunk(text, room / width) if width > room else text

        left_width = min(max(width_of(x.left) for x in equations), _PAGE / 2)
        return [
            Equation(
                fitted(left, left_width), [[fitted(x, _PAGE - left_width) for x in line] for line in lines]
            )
            for left, lines in equations
        ]

    def table(
        self, caption: str, titles: Sequence[str], rows: Iterable[Sequence[str]], alignment: str
    ) -> None:
        """`alignment` has a letter for each column: l, r, or p for prose."""
        cells = [[self.text(cell) for cell in row] for row in rows]
        kept = [k for k in range(len(titles)) if any(row[k] for row in cells)]
        if cells:
            content = {
                "caption": self.text(caption),
                "titles": [self.text(titles[k]) for k in kept],
                "rows": [[row[k] for k in kept] for row in cells],
                "alignment": "".join(alignment[k] for k in kept),
            }
            self.blocks.append(Block("table", content))

    def figure(self, name: str, draw: Callable[[Figure], object], *caption: str) -> None:
        draw(figure := Figure())
        self.blocks.append(Block("figure", {"name": name, "figure": figure, "caption": self.text(*caption)}))
