"""An analysis on a terminal."""

import itertools
from collections import Counter
from collections.abc import Iterable

from rich.padding import Padding
from rich.text import Text

from compartc.analysis import assumptions as caveats
from compartc.analysis.exact.disease_free import EquilibriumFormulas
from compartc.analysis.exact.factored import length, polynomial_in
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.numeric.routh_hurwitz import EIGENVALUE, CharacteristicFactor
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.responsive import critical_value_of
from compartc.analysis.results import Equilibrium, Matrix, Reproduction
from compartc.diagnostics import printable
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.report import passages
from compartc.report.terminal.headlines import headlines
from compartc.report.terminal.prose import LONGEST_SHOWN
from compartc.report.terminal.r0_analysis import MOST_ENTRIES, MOST_ROWS, R0View
from compartc.report.terminal.tables import format_number, new_table


def show_analysis(
    study: FullAnalysis | R0Analysis,
    scenario: str | None,
    strata: bool,
) -> None:
    """Print an analysis. With `strata`, each stratum is shown, and not only the totals."""
    graph = study.graph
    page = _FullView(study, strata) if isinstance(study, FullAnalysis) else R0View(study, strata)
    title = f"{graph.name}: {graph.title}" if graph.title else graph.name
    page.console.print(printable(title + (f" (scenario {scenario})" if scenario else "")), style="bold")
    page.say(headlines(study))
    page.equations()
    page.results()
    page.parameters()
    if withheld := caveats.withheld(study):
        page.heading("Withheld")
        page.cautions(withheld)
    if notes := caveats.assumptions(study):
        page.heading("Assumptions")
        for note in notes:
            page.line("- ", note)
    page.console.print()


class _FullView(R0View):
    """The view of a full analysis, which adds formulas, matrices, endemic states and the bifurcation."""

    def __init__(self, study: FullAnalysis, strata: bool) -> None:
        super().__init__(study, strata)
        self.study = study
        self.critical_values = study.chief_critical_values if self.in_totals else study.critical_values
        # The last polynomial shown for an equilibrium, which is not to be repeated.
        self.polynomial: ex.Expr | None = None

    def results(self) -> None:
        study = self.study
        dfe = Equilibrium(study, is_printed=True)
        self.disease_free(dfe)
        self.reproduction(Reproduction(study, is_printed=True))
        self.seasons()
        self.section("Each infection by itself", passages.strains(study) if len(study.strains) > 1 else [])
        self.disease_free_verdict(dfe)
        if dfe.stable is not None:
            self.stability(dfe, with_formulas=True)
        self.endemic([Equilibrium(study, state, is_printed=True) for state in study.endemic])
        self.bifurcation()
        self.say([*passages.branch(study), *passages.searched(study)])
        for title, passage in passages.proofs(study, is_brief=self.in_totals):
            self.section(title, passage)
        self.section("An outbreak", passages.outbreak(study))

    def critical_value(self, name: str) -> str:
        if name not in self.critical_values:
            return "not sought"
        critical = self.critical_values[name]
        if critical is None:
            return "withheld" if self.study.checks.is_withheld(critical_value_of(name)) else "none"
        return format_number(critical) + ("*" if self.study.is_out_of_range(name, critical) else "")

    def parameters(self) -> None:
        super().parameters()
        if any(self.study.is_out_of_range(*item) for item in self.critical_values.items()):
            self.line("", "* outside the declared range")

    def state(self, point: Equilibrium) -> None:
        """Print an equilibrium's values, with their formulas where those are short."""
        if self.in_totals:
            self.amounts(point)
            return
        formulas, values = point._formulas, point.values
        if point._endemic_state is not None and (force := self.study.printed.force(point._endemic_state)):
            self.say(passages.force(force, list(self.short.taken), force.polynomial == self.polynomial))
            self.polynomial = force.polynomial
            formulas = EquilibriumFormulas(force.formulas)
            values = {name: x for name, x in force.values.items() if name != force.variable} | values
        shown = [
            f for f in (formulas.polynomial, *formulas.values.values()) if f and length(f) <= LONGEST_SHOWN
        ]
        names = self.short.introduce(shown)
        if formulas.root and formulas.polynomial:
            stated = (
                "the same polynomial"
                if formulas.polynomial == self.polynomial
                else self.text(formulas.polynomial)
            )
            self.line(f"{formulas.root} = ", f"{format_number(values[formulas.root])}, a root of {stated}")
            self.polynomial = formulas.polynomial
        empty = [
            name for name in values if not values[name] and formulas.values.get(name, ex.ZERO) == ex.ZERO
        ]
        for name in [name for name in values if name not in empty and name != formulas.root][:MOST_ENTRIES]:
            formula = formulas.values.get(name)
            self.equals(
                name,
                formula if formula and length(self.short(formula)) <= LONGEST_SHOWN else None,
                values[name],
            )
        if empty:
            self.line("", " = ".join([*empty[:MOST_ENTRIES], "0"]))
        self.where(names)

    def disease_free(self, dfe: Equilibrium) -> None:
        """Print the disease-free state, and the long-run bounds on totals of compartments."""
        self.heading(passages.disease_free_name(self.study).capitalize())
        self.state(dfe)
        self.say(passages.populations(self.study.printed, list(dfe._formulas.values.values())))
        for bound in self.study.printed.bounds:
            limit = format_number(bound.value)
            if not ex.is_literal(bound.formula):
                limit = f"{self.text(bound.formula)} = {limit}"
            frozen = passages.with_time_frozen(self.study)
            self.line("", f"{' + '.join(bound.compartments)} ends up at most {limit}{frozen}")

    def matrix(self, symbol: str, matrix: Matrix, with_formulas: bool = True) -> None:
        """Print a matrix as a grid of numbers, or with formulas as a line for each entry that is not zero."""
        formulas = matrix._formulas if with_formulas else None
        count = len(matrix.names)
        cells = [(i, j) for i in range(count) for j in range(count)]
        cells = [(i, j) for i, j in cells if (formulas[i][j] != ex.ZERO if formulas else matrix.values[i, j])]
        if len(cells) > MOST_ENTRIES:
            self.line(f"{symbol}: ", f"{len(cells)} entries; see --json")
        elif formulas:
            for i, j in cells:
                self.equals(
                    f"{symbol}[{matrix.names[i]}, {matrix.names[j]}]", formulas[i][j], matrix.values[i, j]
                )
        else:
            table = new_table(symbol, *matrix.names)
            for name, row in zip(matrix.names, matrix.values, strict=True):
                table.add_row(Text(name), *(f"{value:.4g}" for value in row))
            self.console.print(Padding(table, (0, 0, 0, 2), expand=False))

    def reproduction(self, r0: Reproduction) -> None:
        """Print R0 with its formula and its parts, and the matrices F, V and K."""
        formula, parts = self.study.printed.r0_formula
        self.r0_heading()
        if not self.study.has_r0:
            return
        if formula:
            names = self.short.introduce([formula, *(part.formula for part in parts)])
            self.line("R0 = ", self.text(formula), "bold")
            if self.study.proviso:
                self.line("", f"This formula holds only {self.study.proviso}.")
            self.where(names)
            for part in parts[:MOST_ROWS]:
                self.equals(
                    f"through {', '.join(part.compartments)}",
                    part.formula,
                    self.study.printed.value_of(part.formula),
                )
        else:
            self.line("", "R0 is the spectral radius of K.")
        if self.in_totals:
            self.line("", "--strata shows the matrices, and each stratum.", "dim")
            return
        self.heading("Next-generation matrix K = F V⁻¹")
        self.line("Infected: ", ", ".join(self.study.infection.infected))
        self.line("New infections: ", ", ".join(r0.new_infections))
        matrices = {"F": r0.F, "V": r0.V, "K": r0.next_generation}
        names = self.short.introduce(_entries(matrices.values()))
        for symbol, matrix in matrices.items():
            self.matrix(symbol, matrix)
        self.where(names)

    def stability(self, point: Equilibrium, with_formulas: bool) -> None:
        """Print an equilibrium's eigenvalues, Jacobian and characteristic polynomial.

        The polynomial's factors come with their Routh–Hurwitz conditions, or Jury's in discrete time.
        """
        is_discrete = self.graph.clock.discrete
        kind = point._spectrum.kind
        shown = [
            f"{format_number(z.real)} ± {format_number(z.imag)}i" if z.imag else format_number(z.real)
            for z in point.eigenvalues
            if z.imag >= 0
        ]
        more = f", and {len(shown) - MOST_ROWS} more" if len(shown) > MOST_ROWS else ""
        label = "Leading characteristic roots" if kind == "delayed" else "Eigenvalues"
        if is_discrete:
            label += " of one step"
        self.line(f"{label}: ", ("; ".join(shown[:MOST_ROWS]) or "none") + more)
        if neutral := point._spectrum.neutral:
            cause = "a conserved total or a fixed stay" if kind == "delayed" else "a conserved total"
            self.line("", f"Left out: {neutral} at {int(is_discrete)}, from {cause}.")
        self.say(passages.delays_and_jumps(point))
        if self.in_totals or kind:
            return
        factors = point._factors
        coefficients = [f for factor in factors for f in factor.formulas or [] if length(f) <= LONGEST_SHOWN]
        names = self.short.introduce([*_entries([point.jacobian]), *coefficients]) if with_formulas else []
        self.matrix("J", point.jacobian, with_formulas)
        taken = {name.rstrip("0123456789") for name in self.short.taken if name[-1].isdigit()}
        letters = itertools.cycle([x for x in "abcdefgijmnopqrstuvwxyz" if x not in taken] or ["coefficient"])
        named = [(factor, next(letters) if len(factor.coefficients) > 1 else "") for factor in factors]
        counts = Counter(self.factor_text(factor, letter, with_formulas) for factor, letter in named)
        self.line(
            "Characteristic polynomial: ",
            " * ".join(f + (f"^{n}" if n > 1 else "") for f, n in counts.items()) or "withheld",
        )
        for factor, letter in named:
            if letter and len(factor.coefficients) <= MOST_ROWS:
                for k, value in enumerate(factor.coefficients):
                    self.equals(
                        f"{letter}{k + 1}",
                        factor.formulas[k] if factor.formulas and with_formulas else None,
                        value,
                    )
                verdicts = (
                    f"{_lettered(text, letter)} {'holds' if ok else 'FAILS'}"
                    for text, ok in factor.conditions
                )
                self.line("Jury: " if is_discrete else "Routh–Hurwitz: ", "; ".join(verdicts))
        self.where(names)

    def factor_text(self, factor: CharacteristicFactor, letter: str, with_formulas: bool) -> str:
        """Return a factor of the characteristic polynomial.

        Its coefficients are named after `letter`. A linear factor has no letter, and is written out.
        """
        degree = len(factor.coefficients)
        if degree > MOST_ROWS:
            return f"(a factor of degree {degree})"
        if letter:
            polynomial = polynomial_in(
                EIGENVALUE, [ex.ONE, *(ex.Name(f"{letter}{k + 1}") for k in range(degree))]
            )
        else:
            rounded = [float(f"{factor.coefficients[0]:.6g}")]
            formulas = list(map(self.short, factor.formulas)) if factor.formulas and with_formulas else None
            polynomial = CharacteristicFactor(rounded, formulas, []).polynomial()
        return show(polynomial) if polynomial == EIGENVALUE else f"({self.text(polynomial)})"

    def endemic(self, points: list[Equilibrium]) -> None:
        """Print each endemic equilibrium, with its stability and the infections that could invade it."""
        is_complete = self.study.is_endemic_complete
        frozen = f", with time frozen at t = {self.study.frozen.time:g}" if self.study.beyond.periodic else ""
        self.heading(f"Endemic equilibria{frozen}: {len(points) or 'none'}")
        proved = (
            "It is proved that there are no other non-negative ones."
            if points
            else "It is proved that there are none."
        )
        self.line("", proved if is_complete else "This list is not proved complete: there may be others.")
        for k, point in enumerate(points, 1):
            self.heading(f"Endemic equilibrium {k} is {'stable' if point.stable else 'unstable'}")
            self.state(point)
            self.stability(point, with_formulas=False)
            self.say(passages.invasion(self.study, point._state))

    def bifurcation(self) -> None:
        """Print the direction of the bifurcation at R0 = 1, or why none is given."""
        study, bifurcation = self.study, self.study.bifurcation
        local, name = bifurcation.local, bifurcation.parameter
        if not (local and name and bifurcation.threshold):
            if bifurcation.is_withheld:
                self.heading("The bifurcation is not given")
            else:
                self.heading(
                    "No bifurcation at R0 = 1" + (" was found" if bifurcation.threshold is None else "")
                )
            self.line("", f"{bifurcation.reason[0].upper()}{bifurcation.reason[1:]}.")
            return
        threshold = bifurcation.threshold
        where = f"the threshold of {', '.join(threshold.strain)}" if threshold.strain else "R0 = 1"
        self.heading(f"The bifurcation at {where} is {local.direction}")
        mark = " (out of range)" if study.is_out_of_range(name, threshold.value) else ""
        self.line("Critical value: ", f"{name} = {format_number(threshold.value)}{mark}")
        self.line(
            "Coefficients of Castillo-Chavez and Song: ",
            f"a = {format_number(local.a)}, b = {format_number(local.b)}",
        )
        self.say([] if self.in_totals else passages.direction(study, bifurcation))
        self.say(passages.negative_branch(bifurcation))
        if local.direction == "backward" and not local.negative:
            self.line(
                "", "Endemic states exist below the threshold, so reaching it may not end the epidemic."
            )


def _entries(matrices: Iterable[Matrix]) -> list[ex.Expr]:
    """Return the formulas in these matrices that will be shown, for abbreviation.

    Each is wrapped in a `Minus`, so that an entry that is a bare sum can be named too.
    """
    entries = [
        [entry for row in matrix._formulas or [] for entry in row if entry != ex.ZERO] for matrix in matrices
    ]
    return [ex.Minus((entry,)) for some in entries if len(some) <= MOST_ENTRIES for entry in some]


def _lettered(condition: str, letter: str) -> str:
    """Return a stability condition with its coefficients named after `letter`, instead of a."""
    return condition if "root" in condition or "Hurwitz" in condition else condition.replace("a", letter)
