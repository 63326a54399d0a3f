"""Estimates how wide a formula is set, and cuts it into pieces between which a line may break."""

from collections.abc import Callable
from typing import NamedTuple
from xml.etree import ElementTree

from compartc.analysis.exact.factored import length
from compartc.language import expressions as ex
from compartc.report.typeset import Typesetter

_LETTER = 0.56
_CAPITAL = 0.8
_SIGN = 1.25
_BRACKET = 0.5
_CELL_PADDING = 1.1
_SCRIPT = 0.75  # the scale of subscripts and superscripts


class Piece(NamedTuple):
    """The markup of an unbreakable part of a formula. `size` counts its names and numbers."""

    text: str
    size: int


class LineBreaker:
    """Cuts formulas into pieces. A sum breaks between its terms, and anything else only if it `is_wide`.

    To open a formula is to break inside it. An opened formula has plain brackets, since a pair that stretches
    cannot stand on two lines.
    """

    def __init__(self, typeset: Typesetter, is_wide: Callable[[ex.Expr], bool]) -> None:
        self._typeset = typeset
        self._markup = typeset.markup
        self._is_wide = is_wide

    def pieces(self, formula: ex.Expr) -> list[Piece]:
        """Return the pieces of a formula or a condition that stands by itself."""
        if isinstance(formula, ex.Compare) and self._is_wide(formula):
            left, right = map(self.terms, formula.operands)
            return left + _around(self._typeset.relation(formula), right)
        if isinstance(formula, ex.And | ex.Or) and self._is_wide(formula):
            word = self._markup.word(" and " if isinstance(formula, ex.And) else " or ")
            first, *others = (
                self.pieces(x) if isinstance(x, ex.Compare) else self.terms(x) for x in formula.operands
            )
            return first + [piece for some in others for piece in _around(word, some)]
        if isinstance(formula, ex.Compare | ex.And | ex.Or | ex.Not):
            return [Piece(self._typeset(formula), length(formula))]
        return self.terms(formula)

    def terms(self, formula: ex.Expr) -> list[Piece]:
        """Return the pieces of one side of an equation. There, a condition has brackets."""
        terms = formula.operands if isinstance(formula, ex.Sum) else (formula,)
        result = []
        for k, (term, text) in enumerate(zip(terms, self._typeset.terms(formula), strict=True)):
            is_negative = isinstance(term, ex.Minus)
            body = term.operands[0] if isinstance(term, ex.Minus) else term
            opened = self._opened(body) if self._is_wide(term) else []
            if not opened:
                result.append(Piece(text, length(term)))
            elif k or is_negative:
                result += _around(self._markup.sign("−" if is_negative else "+", is_prefix=not k), opened)
            else:
                result += opened
        return result

    def _opened(self, node: ex.Expr) -> list[Piece]:
        """Return its pieces, fit to stand as a factor; or none, if it has no place to break."""
        match node:
            case ex.Sum() | ex.Minus():
                return self._bracketed(self.pieces(node))
            case ex.Product():
                return self._product(node.numerators, node.denominators)
            case ex.Power((base, exponent)) if self._is_wide(base):
                return self._bracketed(self.pieces(base), self._typeset(exponent))
            case ex.Call((radicand,), "sqrt"):
                half = self._markup.digits("1") + self._markup.bracket("/") + self._markup.digits("2")
                return self._bracketed(self.pieces(radicand), half)
            case ex.Call((first, *others), "min" | "max" | "exp" as function):
                listed = self.pieces(first)
                for operand in others:
                    listed = _around("", listed, self._markup.sign(",")) + self.pieces(operand)
                return _around(self._markup.word(function), self._bracketed(listed))
        return []

    def _product(self, numerators: list[ex.Expr], denominators: list[ex.Expr]) -> list[Piece]:
        """Return the pieces of a product. A narrow divisor leads as `1/d`; a wide one follows a slash."""
        if not denominators:
            return self._factors(numerators)
        below = ex.multiply(denominators)
        if not self._is_wide(below):
            return self._factors([ex.multiply([], denominators), *numerators])
        slash = self._markup.bracket("/")
        return self._factors(numerators) + _around(slash, self._bracketed(self.pieces(below)))

    def _factors(self, factors: list[ex.Expr]) -> list[Piece]:
        result: list[Piece] = []
        for k, (joint, text) in enumerate(self._typeset.factors(factors)):
            factor = factors[k]
            # A line that began with a bare bracket would seem a new formula.
            if k and isinstance(factor, ex.Sum):
                joint = self._markup.sign("×")
            opened = self._opened(factor) if self._is_wide(factor) else []
            result += _around(joint, opened or [Piece(text, length(factor))])
        return result

    def _bracketed(self, pieces: list[Piece], exponent: str = "") -> list[Piece]:
        closing = self._markup.scripts(self._markup.bracket(")"), above=exponent)
        return _around(self._markup.bracket("("), pieces, closing)


def _around(before: str, pieces: list[Piece], after: str = "") -> list[Piece]:
    """Return the pieces with `before` joined to the first, and `after` to the last."""
    result = list(pieces)
    result[0] = result[0]._replace(text=before + result[0].text)
    result[-1] = result[-1]._replace(text=result[-1].text + after)
    return result


def width_of(mathml: str) -> float:
    """Return the width of markup that `Html` has written."""
    return _width(ElementTree.fromstring(f"<mrow>{mathml.replace('&nbsp;', ' ')}</mrow>"))


def _width(node: ElementTree.Element) -> float:
    if node.tag == "mtable":
        columns = zip(*([_width(cell) for cell in row] for row in node), strict=True)
        return sum(max(column) + _CELL_PADDING for column in columns)
    parts = [_width(child) for child in node]
    if node.tag == "mfrac":
        return max(parts) + 0.25
    if node.tag in ("msub", "msup", "msubsup"):
        return parts[0] + _SCRIPT * max(parts[1:]) + 0.06
    if node.tag == "msqrt":
        return sum(parts) + 1.0
    if node.tag == "mspace":
        return 0.17
    if node.tag == "mo":
        return _SIGN if node.get("form") == "infix" else _BRACKET
    return sum(parts) + sum(_CAPITAL if x.isupper() or x in "mw" else _LETTER for x in node.text or "")
