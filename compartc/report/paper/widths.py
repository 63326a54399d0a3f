"""Estimates how wide a browser sets a formula, in ems. It errs on the wide side."""

from xml.etree import ElementTree

_LETTER = 0.56
_CAPITAL = 0.8
_SIGN = 1.25
_BRACKET = 0.5
_CELL_PADDING = 1.1
_SCRIPT = 0.75  # the scale of subscripts and superscripts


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
