"""Writes text and mathematics as HTML or as TeX, through one interface.

Each method returns markup. Users' text must go through `text`, `code`, `letter` or `word`, which escape it.
Arguments that are parts of a formula are markup already.
"""

import html
import unicodedata
from collections.abc import Sequence

from compartc.diagnostics import printable

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu "
    "xi pi rho sigma tau upsilon phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(
        f"greek {'small' if name.islower() else 'capital'} letter {name.lower().replace('lambda', 'lamda')}"
    )
    for name in f"{_LOWER} {_UPPER}".split()
}
_TEX_LETTERS = {letter: f"\\{name} " for name, letter in GREEK.items()} | {
    "ε": r"\varepsilon ",
    "φ": r"\varphi ",
    "µ": r"\mu ",
    "∂": r"\partial ",
}
_TEX_SIGNS = {
    "−": "-", "·": r"\cdot ", "×": r"\times ", "≤": r"\leq ", "≥": r"\geq ", "≠": r"\neq ", "′": "'",
    "→": r"\rightarrow ", "←": r"\leftarrow ", "∼": r"\sim ", "±": r"\pm ", "∑": r"\sum ", "∅": r"\emptyset ",
    "≈": r"\approx ", "∞": r"\infty ", "⌊": r"\lfloor ", "⌋": r"\rfloor ", "⌈": r"\lceil ", "⌉": r"\rceil ",
}  # fmt: skip
_TEX_TEXT = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "-": "-{}", "`": r"\`{}", "*": "{*}",
    '"': r"\texttt{\char34}", "–": "--", "—": "---", "…": r"\dots{}", "’": "'", "‘": "`", "“": "``",
    "”": "''", "ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "°": r"$^\circ$",
}  # fmt: skip
_TEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


class Html:
    """HTML with MathML, which browsers typeset by themselves. Its methods define the interface."""

    def text(self, text: str) -> str:
        """Return prose, escaped."""
        return html.escape(printable(text))

    def code(self, text: str) -> str:
        return f"<code>{self.text(text)}</code>"

    def inline(self, formula: str) -> str:
        """Return a formula that can stand in a line of text."""
        return f"<math>{formula}</math>"

    def breakable(self, pieces: Sequence[str]) -> str:
        """Return an inline formula in which a line may break between the pieces."""
        return "<wbr>".join(self.inline(self.row() + piece) for piece in pieces)

    def letter(self, letter: str) -> str:
        """Return a symbol of one letter, in italics unless it is a Greek capital."""
        upright = ' mathvariant="normal"' if letter in GREEK.values() and letter.isupper() else ""
        return f"<mi{upright}>{self.text(letter)}</mi>"

    def word(self, word: str) -> str:
        """Return a word in upright letters, within a formula."""
        return f'<mi mathvariant="normal">{self.text(word).replace(" ", "&nbsp;")}</mi>'

    def bold(self, letter: str) -> str:
        return f'<mi mathvariant="normal" style="font-weight: bold">{letter}</mi>'

    def digits(self, digits: str) -> str:
        return f"<mn>{digits}</mn>"

    def sign(self, sign: str, is_prefix: bool = False) -> str:
        """Return an operator, with space around it unless it `is_prefix`."""
        form = 'form="prefix" lspace="0" rspace="0"' if is_prefix else 'form="infix"'
        return f"<mo {form}>{self.text(sign)}</mo>"

    def gap(self) -> str:
        """Return the thin space between two factors."""
        return '<mspace width="0.17em"></mspace>'

    def row(self, *parts: str) -> str:
        """Return the parts side by side, as one group."""
        return f"<mrow>{''.join(parts)}</mrow>"

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        """Return `base` with the subscript `below` and the superscript `above`. Either may be empty."""
        if below and above:
            tag = "msubsup"
        elif below:
            tag = "msub"
        elif above:
            tag = "msup"
        else:
            return base
        return f"<{tag}>{''.join(self.row(x) for x in (base, below, above) if x)}</{tag}>"

    def primes(self, count: int) -> str:
        return f"<mo>{'′' * count}</mo>" if count else ""

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac>{self.row(top)}{self.row(bottom)}</mfrac>"

    def root(self, body: str) -> str:
        return f"<msqrt>{body}</msqrt>"

    def fenced(self, body: str, left: str = "(", right: str = ")") -> str:
        """Return `body` between brackets, which stretch if it is tall."""
        stretchy = "true" if "<mfrac>" in body or "<mtable" in body else "false"

        def fence(bracket: str) -> str:
            return f'<mo stretchy="{stretchy}" lspace="0" rspace="0">{bracket}</mo>' if bracket else ""

        return self.row(fence(left), body, fence(right))

    def bracket(self, bracket: str) -> str:
        """Return a bracket that keeps its size, and so needs no partner on its line."""
        return f'<mo stretchy="false" lspace="0" rspace="0">{bracket}</mo>'

    def shrunk(self, formula: str, share: float) -> str:
        """Return a formula at the fraction `share` of its size."""
        return f'<mrow style="font-size: {int(100 * share)}%">{formula}</mrow>'

    def _table(self, rows: Sequence[Sequence[str]], kind: str) -> str:
        cells = ("".join(f"<mtd>{cell}</mtd>" for cell in row) for row in rows)
        return f'<mtable class="{kind}">{"".join(f"<mtr>{row}</mtr>" for row in cells)}</mtable>'

    def cases(self, rows: Sequence[tuple[str, str]]) -> str:
        """Return a definition by cases. Each row is a value and its condition."""
        return self.fenced(self._table(rows, "cases"), "{", "")

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return self.fenced(self._table(rows, "matrix"))


class Tex(Html):
    """TeX in plain ASCII, for pdflatex with amsmath."""

    def text(self, text: str) -> str:
        return "".join(map(self._character, printable(text))).replace("-{} ", "- ")

    def _character(self, character: str) -> str:
        """Return one character of prose as TeX, or its code point if TeX cannot print it."""
        if character in _TEX_TEXT or character.isascii():
            return _TEX_TEXT.get(character, character)
        if symbol := (_TEX_LETTERS | _TEX_SIGNS).get(character):
            return f"${symbol.strip()}$"
        base, *marks = list(unicodedata.normalize("NFKD", character))
        if base.isascii() and base.isalnum() and len(marks) <= 1 and set(marks) <= _TEX_ACCENTS.keys():
            return f"\\{_TEX_ACCENTS[marks[0]]}{{{base}}}" if marks else base
        return f"{{[}}U+{ord(character):04X}{{]}}"  # pdflatex has no font for it

    def code(self, text: str) -> str:
        return f"\\texttt{{{self.text(text)}}}"

    def inline(self, formula: str) -> str:
        return f"${formula}$"

    def breakable(self, pieces: Sequence[str]) -> str:
        return self.inline("".join(pieces))

    def letter(self, letter: str) -> str:
        return _TEX_LETTERS.get(letter) or (letter if letter.isascii() else self.word(letter))

    def word(self, word: str) -> str:
        return (
            f"\\mathrm{{{word}}}" if word.isascii() and word.isalnum() else f"\\textrm{{{self.text(word)}}}"
        )

    def bold(self, letter: str) -> str:
        return f"\\mathbf{{{letter}}}"

    def digits(self, digits: str) -> str:
        return digits.replace(",", "{,}")

    def sign(self, sign: str, is_prefix: bool = False) -> str:
        return (
            _TEX_SIGNS.get(sign, sign)
            if is_prefix or sign == ","
            else f" {_TEX_SIGNS.get(sign, sign).strip()} "
        )

    def gap(self) -> str:
        return "\\,"

    def row(self, *parts: str) -> str:
        return "".join(parts)

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        base = f"{{{base}}}" if "_" in base or "^" in base else base
        subscript = f"_{{{below}}}" if below else ""
        superscript = f"^{{{above}}}" if above else ""
        return base + subscript + superscript

    def primes(self, count: int) -> str:
        return "\\prime " * count

    def fraction(self, top: str, bottom: str) -> str:
        return f"\\frac{{{top}}}{{{bottom}}}"

    def root(self, body: str) -> str:
        return f"\\sqrt{{{body}}}"

    def fenced(self, body: str, left: str = "(", right: str = ")") -> str:
        left, right = (_TEX_SIGNS.get(x, x) for x in (left, right))
        return (
            f"\\left{left}{body}\\right{right}"
            if "\\frac" in body or "\\begin" in body or "\\sum" in body
            else left + body + right
        )

    def bracket(self, bracket: str) -> str:
        return bracket

    def cases(self, rows: Sequence[tuple[str, str]]) -> str:
        return "\\begin{cases}" + " \\\\ ".join(" & ".join(row) for row in rows) + "\\end{cases}"

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return (
            "\\begin{pmatrix}"
            + " \\\\[0.8em] ".join(" & ".join(f"\\displaystyle {x}" for x in row) for row in rows)
            + "\\end{pmatrix}"
        )


class PlotTex(Tex):
    """The part of TeX that Matplotlib has."""

    def letter(self, letter: str) -> str:
        return _TEX_LETTERS.get(letter, letter)

    def word(self, word: str) -> str:
        safe = []
        for character in printable(word):
            if character in " _$%#{}":
                safe.append(f"\\{character}")
            elif character in "\\^~'\"":
                safe.append("?")
            else:
                safe.append(character)
        return f"\\mathrm{{{''.join(safe)}}}"

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        # Matplotlib's prime is raised already.
        primes = "'" * above.count(self.primes(1))
        above = above.replace(self.primes(1), "")
        return super().scripts(base, below, above) + primes

    def fraction(self, top: str, bottom: str) -> str:
        return f"\\dfrac{{{top}}}{{{bottom}}}"

    def fenced(self, body: str, left: str = "(", right: str = ")") -> str:
        left, right = (_TEX_SIGNS.get(x, x) for x in (left, right))
        return f"\\left{left}{body}\\right{right}" if "\\dfrac" in body else left + body + right

    def cases(self, rows: Sequence[tuple[str, str]]) -> str:
        return self.fenced(",\\ ".join("\\ ".join(row) for row in rows))
