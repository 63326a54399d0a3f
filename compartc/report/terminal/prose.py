"""Sentences and formulas on a terminal."""

from rich.console import Console
from rich.text import Text

from compartc.analysis.exact.factored import length
from compartc.analysis.exact.statements import Display, Passage, as_typed, in_words
from compartc.diagnostics import printable
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.report import passages
from compartc.report.abbreviations import Abbreviations
from compartc.report.terminal.tables import HangingIndent, format_number

# Beyond this, `--json` has what the terminal leaves out.
LONGEST_SHOWN = 110


class Prose:
    """Prints headings, sentences and formulas, with the abbreviations `short` throughout."""

    def __init__(self, console: Console, short: Abbreviations) -> None:
        self.console = console
        self.short = short

    def heading(self, text: str) -> None:
        self.console.print()
        self.console.print(printable(text), style="bold cyan")

    def line(self, head: str, text: str, style: str = "") -> None:
        """Print `head` and `text` as one indented line, which wraps with a hanging indent."""
        self.console.print(
            HangingIndent(Text(printable(f"  {head}"), style=style), Text(printable(text), style=style))
        )

    def text(self, formula: ex.Expr) -> str:
        """Return a formula abbreviated, or a pointer to `--json` if it is still too long."""
        short = self.short(formula)
        return as_typed(short) if length(short) <= LONGEST_SHOWN else "(long: see --json)"

    def equals(self, name: str, formula: ex.Expr | None, value: float) -> None:
        """Print `name = formula = value`, without the formula if that is None or a number."""
        right = format_number(value)
        if formula is not None and not isinstance(formula, ex.Number):
            right = f"{self.text(formula)} = {right}"
        self.line(f"{name} = ", right)

    def where(self, names: list[tuple[str, ex.Expr]]) -> None:
        """Print the definition of each name."""
        for i, (name, formula) in enumerate(names):
            self.line(f"{'where' if i == 0 else '     '} {name} = ", show(formula), "dim")

    def say(self, passage: Passage) -> None:
        """Print a passage with its formulas abbreviated, and then define the new abbreviations."""
        names = self.short.introduce(passages.formulas_in(passage, 3 * LONGEST_SHOWN))
        for item in passage:
            if not isinstance(item, Display):
                self.line("", in_words(item))
                continue
            sides = []
            if item.right and not (item.value and self.is_long(item.right)):
                sides.append(self.text(item.right))
            if item.value is not None:
                sides.append(format_number(item.value))
            left = self.text(item.left)
            if len(left) < 20:
                self.line(f"  {left} {item.relation} ", " = ".join(sides))
            else:
                self.line("  ", f"{left} {item.relation} {sides[0]}")
        self.where(names)

    def section(self, title: str, passage: Passage) -> None:
        """Print a passage under a heading, unless it is empty."""
        if passage:
            self.heading(title)
            self.say(passage)

    def is_long(self, formula: ex.Expr) -> bool:
        """Return whether a formula is too long to show, even when abbreviated."""
        return length(self.short(formula)) > LONGEST_SHOWN
