"""Two ways to write mathematics and text, with one interface. Users' text goes through `text` or `word`."""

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
    """With MathML, which browsers typeset by themselves."""

    def text(self, text: str) -> str:
        return html.escape(printable(text))

    def code(self, text: str) -> str:
        return f"<code>{self.text(text)}</code>"

    def inline(self, formula: str) -> str:
        return f"<math>{formula}</math>"

    def breakable(self, pieces: Sequence[str]) -> str:
        return "<wbr>".join(self.inline(self.row() + piece) for piece in pieces)

    def letter(self, letter: str) -> str:
        upright = ' mathvariant="normal"' * (letter in GREEK.values() and letter.isupper())
        return f"<mi{upright}>{self.text(letter)}</mi>"

    def word(self, word: str) -> str:
        return f'<mi mathvariant="normal">{self.text(word).replace(" ", "&nbsp;")}</mi>'

    def bold(self, letter: str) -> str:
        return f'<mi mathvariant="normal" style="font-weight: bold">{letter}</mi>'

    def digits(self, digits: str) -> str:
        return f"<mn>{digits}</mn>"

    def sign(self, sign: str, is_prefix: bool = False) -> str:
        form = 'form="prefix" lspace="0" rspace="0"' if is_prefix else 'form="infix"'
        return f"<mo {form}>{self.text(sign)}</mo>"

    def gap(self) -> str:
        return '<mspace width="0.17em"></mspace>'

    def row(self, *parts: str) -> str:
        return f"<mrow>{''.join(parts)}</mrow>"

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        tag = "msubsup" if below and above else "msub" if below else "msup"
        return (
            f"<{tag}>{''.join(self.row(x) for x in (base, below, above) if x)}</{tag}>"
            if below or above
            else base
        )

    def primes(self, count: int) -> str:
        return f"<mo>{'′' * count}</mo>" * bool(count)

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac>{self.row(top)}{self.row(bottom)}</mfrac>"

    def root(self, body: str) -> str:
        return f"<msqrt>{body}</msqrt>"

    def fenced(self, body: str, left: str = "(", right: str = ")") -> str:
        stretchy = "true" if "<mfrac>" in body or "<mtable" in body else "false"
        return self.row(
            *(
                x if k == 1 else f'<mo stretchy="{stretchy}" lspace="0" rspace="0">{x}</mo>' * bool(x)
                for k, x in enumerate((left, body, right))
            )
        )

    def bracket(self, bracket: str) -> str:
        """One that keeps its size, and needs no partner on its line."""
        return f'<mo stretchy="false" lspace="0" rspace="0">{bracket}</mo>'

    def shrunk(self, formula: str, share: float) -> str:
        return f'<mrow style="font-size: {int(100 * share)}%">{formula}</mrow>'

    def _table(self, rows: Sequence[Sequence[str]], kind: str) -> str:
        cells = ("".join(f"<mtd>{cell}</mtd>" for cell in row) for row in rows)
        return f'<mtable class="{kind}">{"".join(f"<mtr>{row}</mtr>" for row in cells)}</mtable>'

    def cases(self, rows: Sequence[tuple[str, str]]) -> str:
        return self.fenced(self._table(rows, "cases"), "{", "")

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return self.fenced(self._table(rows, "matrix"))


class Tex(Html):
    """In plain ASCII, for pdflatex with amsmath."""

    def text(self, text: str) -> str:
        return "".join(map(self._character, printable(text))).replace("-{} ", "- ")

    def _character(self, character: str) -> str:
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
        return base + f"_{{{below}}}" * bool(below) + f"^{{{above}}}" * bool(above)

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
        safe = (f"\\{c}" if c in " _$%#{}" else "?" if c in "\\^~'\"" else c for c in printable(word))
        return f"\\mathrm{{{''.join(safe)}}}"

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        # Matplotlib's prime is raised already.
        primes, above = "'" * above.count(self.primes(1)), above.replace(self.primes(1), "")
        return super().scripts(base, below, above) + primes

    def fraction(self, top: str, bottom: str) -> str:
        return f"\\dfrac{{{top}}}{{{bottom}}}"

    def fenced(self, body: str, left: str = "(", right: str = ")") -> str:
        left, right = (_TEX_SIGNS.get(x, x) for x in (left, right))
        return f"\\left{left}{body}\\right{right}" if "\\dfrac" in body else left + body + right

    def cases(self, rows: Sequence[tuple[str, str]]) -> str:
        return self.fenced(",\\ ".join("\\ ".join(row) for row in rows))
