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
from compartc.report.terminal.tables import Hanging, figure

# Beyond this, `--json` has what the terminal leaves out.
LONGEST_SHOWN = 110


class Prose:
    def __init__(self, console: Console, short: Abbreviations) -> None:
        self.console, self.short = console, short

    def heading(self, text: str) -> None:
        self.console.print()
        self.console.print(printable(text), style="bold cyan")

    def line(self, head: str, text: str, style: str = "") -> None:
        self.console.print(
            Hanging(Text(printable(f"  {head}"), style=style), Text(printable(text), style=style))
        )

    def text(self, formula: ex.Expr) -> str:
        short = self.short(formula)
        return as_typed(short) if length(short) <= LONGEST_SHOWN else "(long: see --json)"

    def equals(self, name: str, formula: ex.Expr | None, value: float) -> None:
        is_plain = formula is None or isinstance(formula, ex.Number)
        self.line(
            f"{name} = ",
            figure(value) if is_plain or not formula else f"{self.text(formula)} = {figure(value)}",
        )

    def where(self, names: list[tuple[str, ex.Expr]]) -> None:
        for i, (name, formula) in enumerate(names):
            self.line(f"{'where' if i == 0 else '     '} {name} = ", show(formula), "dim")

    def say(self, passage: Passage) -> None:
        names = self.short.introduce(passages.formulas_in(passage, 3 * LONGEST_SHOWN))
        for said in passage:
            if not isinstance(said, Display):
                self.line("", in_words(said))
                continue
            sides = [self.text(x) for x in [said.right] if x and not (said.value and self.is_long(x))]
            sides += [] if said.value is None else [figure(said.value)]
            left = self.text(said.left)
            self.line(
                *(
                    (f"  {left} {said.relation} ", " = ".join(sides))
                    if len(left) < 20
                    else ("  ", f"{left} {said.relation} {sides[0]}")
                )
            )
        self.where(names)

    def section(self, title: str, passage: Passage) -> None:
        if passage:
            self.heading(title)
            self.say(passage)

    def is_long(self, formula: ex.Expr) -> bool:
        return length(self.short(formula)) > LONGEST_SHOWN
