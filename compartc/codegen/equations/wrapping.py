"""Breaks long statements over lines as Black and Ruff do, and sets a user's text where it cannot be code."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from compartc.diagnostics import printable

WIDTH = 88
_INDENT = "    "
# From the loosest to the tightest. The printer puts spaces around each.
_OPERATORS = (("<", "<=", ">", ">=", "==", "!="), ("|",), ("&",), ("+", "-"), ("*", "/"))
_STRING_OR_CHARACTER = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|.""")
_DIRECTIVE = re.compile(r"noqa|\s*[\w-]+\s*:", re.IGNORECASE)


def string(text: str) -> str:
    """Return the source of a string, in double quotes unless it holds some."""
    source = repr(text)
    return source if '"' in text else f'"{source[1:-1]}"'


def comment(text: str) -> str:
    """Return a user's text in a form that cannot end a comment, or be read by a tool as a directive."""
    text = printable(text).replace("#", "").strip()
    return f"`{text}`" if _DIRECTIVE.match(text) else text


def paragraph(text: str, indent: str = "", opening: str = "") -> str:
    """Return text that may hold a user's, escaped and wrapped for a docstring, after a bullet or quotes."""
    escaped = printable(text).replace("\\", "\\\\").replace('"', '\\"')
    # A short formula stays on one line. Printable text has no null characters of its own.
    joined = re.sub(r"`[^`]*`", lambda x: x[0].replace(" ", "\0") if len(x[0]) < 70 else x[0], escaped)
    later = indent + " " * len(opening) if opening.endswith(" ") else indent
    return "\n".join(_filled(joined, indent + opening, later, WIDTH)).replace("\0", " ")


def long_string(text: str, indent: str) -> str:
    """Return the source of a string as adjacent literals, each on a line of its own."""
    pieces = textwrap.wrap(text, WIDTH - len(indent) - 4, drop_whitespace=False, break_on_hyphens=False)
    return "\n".join(indent + string(piece) for piece in pieces)


def filled(items: Sequence[str], indent: str, bracket: str = "") -> list[str]:
    """Return the lines of a list of numbers, with as many on each as fit. `bracket` opens the first."""
    return _filled(", ".join(items), indent + bracket, indent + " " * len(bracket), WIDTH - 2)


def _filled(text: str, first: str, later: str, width: int) -> list[str]:
    return textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


def statement(head: str, value: str, indent: str = _INDENT, remark: str = "", tail: str = "") -> list[str]:
    """Return the lines of `head`, which is such as `x = ` or `return `, and a value, with a comment."""
    line = indent + head + value + tail
    if remark:
        if len(line) + len(remark) + 4 <= WIDTH:
            return [f"{line}  # {remark}"]
        above = _filled(remark, f"{indent}# ", f"{indent}# ", WIDTH)
        # A later line must not begin like a directive either.
        above = [f"{indent}# {comment(text.removeprefix(indent + '# '))}" for text in above]
        return [*above, *statement(head, value, indent, tail=tail)]
    if len(line) <= WIDTH:
        return [line]
    operands = _operands(value)
    brackets = _brackets(value)
    if len(operands) == 1 and brackets:
        return _broken(head, value, tail, indent)
    if len(operands) == 2 and brackets:
        if value.endswith(")") and len(indent + head) + brackets[-1][0] < WIDTH:
            return _opened(head, value, tail, indent, brackets[-1])
        if operands[0].startswith("(") and len(indent + value) - brackets[0][1] <= WIDTH:
            return _opened(head, value, tail, indent, brackets[0])
    return [f"{indent}{head}(", *_broken("", value, "", indent + _INDENT), f"{indent}){tail}"]


def unpacking(targets: Sequence[str], value: str, indent: str = _INDENT) -> list[str]:
    """Return the lines that unpack a value."""
    left = ", ".join(targets) if len(targets) > 1 else f"({targets[0]},)"
    if len(line := f"{indent}{left} = {value}") <= WIDTH:
        return [line]
    rows = filled(targets, indent + _INDENT)
    return [f"{indent}(", *rows[:-1], f"{rows[-1]},", f"{indent}) = {value}  # fmt: skip"]


def _broken(head: str, text: str, tail: str, indent: str) -> list[str]:
    """Return the lines of an expression inside brackets, broken at its loosest operator or its brackets."""
    if len(line := indent + head + text + tail) <= WIDTH:
        return [line]
    first, *rest = _operands(text)
    if not rest:
        brackets = _brackets(text)
        if not brackets:
            return [line]
        return _opened(head, text, tail, indent, max(brackets, key=lambda pair: pair[1] - pair[0]))
    lines = _broken(head, first, "", indent)
    for k, part in enumerate(rest, 1):
        operator, operand = part.split(" ", 1)
        lines += _broken(f"{operator} ", operand, tail if k == len(rest) else "", indent)
    return lines


def _opened(head: str, text: str, tail: str, indent: str, bracket: tuple[int, int]) -> list[str]:
    """Return the lines of an expression, with what is in one pair of its brackets on lines of its own."""
    start, end = bracket
    inside, deeper = text[start + 1 : end], indent + _INDENT
    commas = [k for k in _outside_brackets(inside) if inside[k] == ","]
    items = [inside[i + 1 : j].strip() for i, j in zip([-1, *commas], [*commas, len(inside)], strict=True)]
    follows_name = start > 0 and f"_{text[start - 1]}".isidentifier()
    is_collection = not follows_name and (text[start] != "(" or bool(commas))
    if is_collection or (commas and len(deeper + inside) > WIDTH):
        body = [line for item in items if item for line in _broken("", item, ",", deeper)]
    else:
        body = _broken("", inside, "", deeper)
    return [indent + head + text[: start + 1], *body, indent + text[end:] + tail]


def _outside_brackets(text: str) -> Iterator[int]:
    """Yield the positions that lie in no string and no brackets, with those of the outermost brackets."""
    depth = 0
    for match in _STRING_OR_CHARACTER.finditer(text):
        if match[0] in (")", "]", "}"):
            depth -= 1
        if depth == 0 and len(match[0]) == 1:
            yield match.start()
        if match[0] in ("(", "[", "{"):
            depth += 1


def _brackets(text: str) -> list[tuple[int, int]]:
    """Return where each outermost pair of brackets with something in it opens and closes."""
    places = [k for k in _outside_brackets(text) if text[k] in "()[]{}"]
    return [(start, end) for start, end in zip(places[::2], places[1::2], strict=True) if end > start + 1]


def _operands(text: str) -> list[str]:
    """Return the text split before each of its loosest operators."""
    spaces = [k for k in _outside_brackets(text) if text[k] == " "]
    for operators in _OPERATORS:
        words = tuple(f" {operator} " for operator in operators)
        if cuts := [k for k in spaces if text.startswith(words, k)]:
            return [text[i + 1 : j] for i, j in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
    return [text]
