"""What the sections of the analysis share: their abbreviations, and how states and matrices are set."""

import itertools
from collections.abc import Iterable, Iterator

from compartc.analysis.assumptions import assumptions
from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.exact.disease_free import EquilibriumFormulas
from compartc.analysis.exact.factored import length
from compartc.analysis.exact.statements import Display, Passage, starred
from compartc.analysis.formulas import LabelledMatrix
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.language import expressions as ex
from compartc.report import passages
from compartc.report.abbreviations import Abbreviations, Shortener
from compartc.report.paper.page import LONGEST_PRINTED, Page, SafeString

LARGEST_MATRIX = 8  # rows
_MOST_IN_A_MATRIX = 130  # names and numbers
MOST_LISTED = 12


class AnalysisWriter:
    """Adds parts of an analysis to a page, with one set of abbreviations throughout.

    `formulas` are those of the analysis as they are printed. `short` holds the abbreviations, and `r0` is the
    symbol in the page's markup.
    """

    def __init__(self, page: Page, analysis: ModelAnalysis) -> None:
        self.page = page
        self.analysis = analysis
        self.formulas = analysis.printed_formulas
        self.short = Abbreviations(analysis.graph, self.formulas.symbols)
        # The last polynomial shown for a force of infection, which is not to be repeated.
        self._polynomial: ex.Expr | None = None
        self._outline = analysis.numerics.runner.outline
        self.r0 = page.name("R0")
        # With strata, formulas for each would fill pages.
        self.has_formulas = analysis.has(AnalysisPart.FORMULAS) and not self._outline.axes

    def add_definitions(self, names: list[tuple[str, ex.Expr]]) -> None:
        """Add the definitions of new abbreviations, if there are any."""
        if names:
            self.page.say("where")
            self.page.equations((self.page.typeset.name(name), formula, None) for name, formula in names)

    def add_passage(self, passage: Passage) -> None:
        """Add a passage with its formulas abbreviated, and then define the new abbreviations."""

        def printed(short: Shortener) -> Iterator[ex.Expr]:
            for x in passage:
                if isinstance(x, Display):
                    yield x.left
                    if x.right and (x.value is None or length(short(x.right)) <= LONGEST_PRINTED):
                        yield x.right

        names = self.short.introduce(passages.formulas_in(passage, 3 * LONGEST_PRINTED), printed)
        self.page.tell(passage, self.short)
        self.add_definitions(names)

    def add_state(self, point: EquilibriumAnalysis, mark: str) -> None:
        """Add an equilibrium's values, with their formulas where those are short.

        `mark` is the markup of the superscript on each compartment, such as a star.
        """
        page, values = self.page, point.totals
        solved = point.formulas if self.has_formulas else EquilibriumFormulas({})
        if self.has_formulas and (force := point.force_of_infection):
            self.add_passage(
                passages.force_of_infection(
                    force, list(self.short.taken), force.polynomial == self._polynomial
                )
            )
            self._polynomial = force.polynomial
            solved = EquilibriumFormulas(force.formulas)
            values = {name: x for name, x in force.values.items() if name != force.variable} | values
            page.say("The equilibrium is")
        elif solved.root and solved.polynomial and length(solved.polynomial) <= LONGEST_PRINTED:
            self.add_passage(
                [(starred(solved.root), " is a root of"), Display(ex.ZERO, "=", solved.polynomial)]
            )
        formulas = {x: f for x, f in solved.values.items() if length(f) <= LONGEST_PRINTED / 3}
        names = self.short.introduce(formulas[x] for x, value in values.items() if value and x in formulas)
        page.typeset.marks = dict.fromkeys(values, mark)
        symbols = {name: page.typeset.name(name) for name in values}
        symbols |= {x: page.markup.sign("∑", True) + symbols[x] for x in values if x in self._outline.arrays}
        rows: list[tuple[str, ex.Expr | str | None, float | None]] = [
            (symbols[x], self.short(formulas[x]) if x in formulas else None, value)
            for x, value in values.items()
            if value
        ]
        empty = [symbols[name] for name, value in values.items() if not value]
        if empty:
            zeros = page.markup.sign("=").join([*empty[1:], page.typeset.number(0)])
            rows.append(
                (empty[0], zeros, None)
                if len(empty) <= MOST_LISTED
                else (page.markup.word("all others"), None, 0.0)
            )
        page.equations(rows)
        self.add_definitions(names)
        page.typeset.marks = {}

    def add_matrices(self, matrices: dict[str, LabelledMatrix]) -> None:
        """Add each matrix under its symbol, with formulas as entries if they fit, or else numbers."""
        page = self.page
        formulas = {
            x: matrix.formulas for x, matrix in matrices.items() if self.has_formulas and matrix.formulas
        }
        # Within a minus, even a whole entry may get a name.
        entries = {x: [ex.Minus((entry,)) for row in rows for entry in row] for x, rows in formulas.items()}

        def fits(symbol: str, short: Shortener) -> bool:
            return symbol in entries and sum(length(short(x)) for x in entries[symbol]) <= _MOST_IN_A_MATRIX

        names = self.short.introduce(
            itertools.chain(*entries.values()),
            lambda short: (x for symbol in entries if fits(symbol, short) for x in entries[symbol]),
        )
        for symbol, matrix in matrices.items():
            if fits(symbol, self.short):
                cells = [[page.typeset(self.short(x)) for x in row] for row in formulas[symbol]]
            else:
                cells = [[page.typeset.number(value, 4) for value in row] for row in matrix.values.tolist()]
            body = page.markup.matrix(cells) if len(cells) > 1 else cells[0][0]
            page.equations([(page.markup.bold(symbol), body, None)])
        self.add_definitions(names)

    def assumptions(self) -> Iterable[SafeString]:
        """Yield what the analysis assumes, and what it left unfinished."""
        yield from map(self.page.message, assumptions(self.analysis))
        yield from (self.page.message(f"Note that {x.message}.") for x in self.analysis.unfinished)
