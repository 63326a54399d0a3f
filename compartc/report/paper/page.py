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
from compartc.report.paper.line_breaking import LineBreaker, width_of
from compartc.report.typeset import Typesetter, differentials_of, short_symbols

# In names and numbers: what fits a line, and what is worth printing at all.
_LINE = 15
LONGEST_PRINTED = 120
# In ems: the text of a web page, and the widest part of a formula that stays whole in a display or in prose.
_PAGE = 46.0
_IN_A_DISPLAY = 38.0
_IN_PROSE = 24.0


class SafeString(str):
    """Text that is in the format's markup already. `Page.text` escapes any other string."""

    __slots__ = ()


class PageBlock(NamedTuple):
    """One part of a document, for the templates in `templates/report`.

    `kind` is heading1, heading2, paragraph, items, equations, table or figure.
    """

    kind: str
    content: Any


class DisplayedEquation(NamedTuple):
    """One of a group of aligned equations, in markup."""

    left: str
    # The right-hand side, with its first sign, in pieces between which a line may break.
    lines: list[list[str]]


class Page:
    """A document under construction, in HTML or TeX.

    The methods that return a `SafeString` make parts of a line, and those that return None append a block.
    `typeset` sets formulas in the page's markup, and `for_plots` in Matplotlib's.
    """

    def __init__(self, markup: Html, graph: Graph) -> None:
        self.markup = markup
        self.blocks: list[PageBlock] = []
        self.symbols = short_symbols(graph)
        differentials = differentials_of(graph)
        self.typeset = Typesetter(markup, graph.names, self.symbols, differentials)
        self.for_plots = Typesetter(PlotTex(), graph.names, self.symbols, differentials)
        self._for_widths = Typesetter(Html(), graph.names, self.symbols, differentials)

    def breaker(self, widest: float = _IN_PROSE) -> LineBreaker:
        """Return a `LineBreaker` that opens any formula wider than `widest` ems."""
        return LineBreaker(self.typeset, lambda x: self._width(x) > widest)

    def _width(self, formula: ex.Expr) -> float:
        return width_of(self._for_widths(formula))

    def math(self, *parts: str | ex.Expr | float) -> SafeString:
        """Return the parts as one inline formula, which may break if it is wide.

        Strings are markup already.
        """
        if not any(isinstance(x, ex.Operation) and self._width(x) > _IN_PROSE for x in parts):
            return SafeString(self.markup.inline("".join(map(self._typeset_part, parts))))
        texts: list[str] = []
        for x in parts:
            if isinstance(x, ex.Expr):
                texts += [piece.text for piece in self.breaker().pieces(x)]
            else:
                texts.append(self._typeset_part(x))
        return SafeString(self.markup.breakable(texts))

    def _typeset_part(self, part: str | ex.Expr | float) -> str:
        if isinstance(part, str):
            return part
        return self.typeset(part) if isinstance(part, ex.Expr) else self.typeset.number(part)

    def rough(self, value: float) -> SafeString:
        """Return a number to the three digits that draws can give, or nothing for NaN."""
        return self.math(float(f"{value:.3g}")) if value == value else SafeString("")

    def interval(self, low: float, high: float) -> SafeString:
        """Return "low to high" to three digits, or nothing if `low` is NaN."""
        return self.text(self.rough(low), " to ", self.rough(high)) if low == low else SafeString("")

    def name(self, name: str) -> SafeString:
        return self.math(self.typeset.name(name))

    def names(self, names: Sequence[str]) -> SafeString:
        return self.series(list(map(self.name, names)))

    def series(self, parts: Sequence[str]) -> SafeString:
        """Return the parts as "a, b and c"."""
        parts = [self.text(part) for part in parts]
        return SafeString(" and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:]))))

    def equality(self, name: str, value: ex.Expr | float) -> SafeString:
        """Return `name = value` as an inline formula."""
        return self.math(self.typeset.name(name), self.markup.sign("="), value)

    def text(self, *parts: str) -> SafeString:
        """Return the parts joined, with each that is not a `SafeString` escaped."""
        return SafeString("".join(x if isinstance(x, SafeString) else self.markup.text(x) for x in parts))

    def message(self, text: str) -> SafeString:
        """Return one of the compiler's messages, with what stands in backticks set as code."""
        return self.text(
            *(
                SafeString(self.markup.code(x)) if k % 2 else x
                for k, x in enumerate(re.split("`([^`]*)`", text))
            )
        )

    def heading(self, title: str, level: int = 1) -> None:
        self.blocks.append(PageBlock(f"heading{level}", self.text(title)))

    def say(self, *parts: str) -> None:
        """Append a paragraph."""
        self.blocks.append(PageBlock("paragraph", self.text(*parts)))

    def items(self, items: Iterable[str]) -> None:
        """Append a bulleted list, unless it would be empty."""
        texts = [self.text(item) for item in items]
        if texts:
            self.blocks.append(PageBlock("items", texts))

    def tell(self, passage: Passage, short: Callable[[ex.Expr], ex.Expr]) -> None:
        """Append a passage, with consecutive sentences as one paragraph. `short` abbreviates a formula."""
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
        """Append a group of aligned equations.

        Each row is a left-hand side in markup, a formula and a value, either of which may be None. A formula
        that is too long to print is left out if there is a value.
        """
        equations = []
        for left, formula, value in rows:
            lines: list[list[str]] = []
            if isinstance(formula, ex.Expr) and (length(formula) <= LONGEST_PRINTED or value is None):
                room = 0
                for term, size in self.breaker(_IN_A_DISPLAY).terms(formula):
                    if size > room or not lines:
                        lines.append([])
                        room = _LINE
                    lines[-1].append(term)
                    room -= size
            lines = lines or [[formula] if isinstance(formula, str) else []]
            if lines[0]:
                lines[0][0] = self.markup.sign(relation.replace("<=", "≤")) + lines[0][0]
            if value is not None and not (lines[0] and isinstance(formula, ex.Number)):
                lines[-1].append(self.markup.sign("=") + self.typeset.number(value))
            equations.append(DisplayedEquation(left, lines))
        if equations:
            self.blocks.append(PageBlock("equations", self._fitted(equations)))

    def _fitted(self, equations: list[DisplayedEquation]) -> list[DisplayedEquation]:
        """Shrink what cannot break, such as a matrix, to the page. TeX measures and shrinks by itself."""
        if isinstance(self.markup, Tex):
            return equations

        def fitted(text: str, room: float) -> str:
            width = width_of(text)
            return self.markup.shrunk(text, room / width) if width > room else text

        left_width = min(max(width_of(x.left) for x in equations), _PAGE / 2)
        return [
            DisplayedEquation(
                fitted(left, left_width), [[fitted(x, _PAGE - left_width) for x in line] for line in lines]
            )
            for left, lines in equations
        ]

    def table(
        self, caption: str, titles: Sequence[str], rows: Iterable[Sequence[str]], alignment: str
    ) -> None:
        """Append a table, without its empty columns. One without rows is left out.

        `alignment` has a letter for each column: l, r, or p for prose.
        """
        cells = [[self.text(cell) for cell in row] for row in rows]
        kept = [k for k in range(len(titles)) if any(row[k] for row in cells)]
        if cells:
            content = {
                "caption": self.text(caption),
                "titles": [self.text(titles[k]) for k in kept],
                "rows": [[row[k] for k in kept] for row in cells],
                "alignment": "".join(alignment[k] for k in kept),
            }
            self.blocks.append(PageBlock("table", content))

    def figure(self, name: str, draw: Callable[[Figure], object], *caption: str) -> None:
        """Append the figure that `draw` makes. `name` is its file's name in TeX, and its alt text in HTML."""
        figure = Figure()
        draw(figure)
        self.blocks.append(
            PageBlock("figure", {"name": name, "figure": figure, "caption": self.text(*caption)})
        )
