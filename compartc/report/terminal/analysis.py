"""An analysis on a terminal."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable

from rich.padding import Padding
from rich.text import Text

from compartc.analysis.assumptions import assumptions
from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.exact.disease_free import EquilibriumFormulas
from compartc.analysis.exact.factored import length, polynomial_in
from compartc.analysis.formulas import LabelledMatrix
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis
from compartc.analysis.numeric.routh_hurwitz import EIGENVALUE, CharacteristicFactor
from compartc.analysis.sensitivity import critical_value_label
from compartc.diagnostics import Diagnostic, printable
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.flows.as_equations import written_equations
from compartc.report import passages
from compartc.report.abbreviations import Abbreviations
from compartc.report.terminal.headlines import headlines
from compartc.report.terminal.prose import LONGEST_SHOWN, Prose
from compartc.report.terminal.tables import format_number, new_console, new_table

# Beyond these, `--json` has what the terminal leaves out.
MOST_ROWS = 12
MOST_ENTRIES = 40


def show_analysis(analysis: ModelAnalysis, scenario: str | None, strata: bool) -> None:
    """Print an analysis. With `strata`, each stratum is shown, and not only the totals."""
    AnalysisView(analysis, strata).show(scenario)


class AnalysisView(Prose):
    """Prints an analysis, section by section. It leaves out those of absent parts.

    `in_totals` says that arrays are shown summed over their strata.
    """

    def __init__(self, analysis: ModelAnalysis, strata: bool) -> None:
        self.analysis = analysis
        self.graph = analysis.graph
        self.outline = analysis.numerics.runner.outline
        self.formulas = analysis.printed_formulas
        super().__init__(new_console(), Abbreviations(self.graph, self.formulas.symbols))
        self.in_totals = bool(self.outline.axes) and not strata
        sensitivity = analysis.sensitivity
        self.critical_values = (
            sensitivity.unstratified_critical_values if self.in_totals else sensitivity.critical_values
        )
        # The last polynomial shown for an equilibrium, which is not to be repeated.
        self.last_polynomial: ex.Expr | None = None

    def show(self, scenario: str | None) -> None:
        """Print the findings in brief, and then each section."""
        analysis, graph = self.analysis, self.graph
        title = f"{graph.name}: {graph.title}" if graph.title else graph.name
        if scenario:
            title += f" (scenario {scenario})"
        self.console.print(printable(title), style="bold")
        self.say(headlines(analysis))
        self.show_equations()
        dfe = EquilibriumAnalysis(analysis, self.formulas)
        self.show_disease_free(dfe)
        self.show_reproduction()
        self.section("The threshold with noise", passages.noise_threshold(analysis))
        self.show_seasons()
        if len(analysis.strains) > 1:
            self.section("Each infection by itself", passages.strains(analysis))
        self.show_disease_free_stability(dfe)
        if analysis.has(AnalysisPart.ENDEMIC):
            self.show_endemic(
                [EquilibriumAnalysis(analysis, self.formulas, state) for state in analysis.endemic]
            )
        if analysis.has(AnalysisPart.BIFURCATION):
            self.show_bifurcation()
            self.say([*passages.special_points(analysis), *passages.searched_range(analysis)])
        if analysis.has(AnalysisPart.PROOFS):
            for heading, passage in passages.proofs(analysis, is_brief=self.in_totals):
                self.section(heading, passage)
        self.section("An outbreak", passages.outbreak(analysis))
        self.show_parameters()
        if analysis.withheld:
            self.heading("Withheld")
            self.show_cautions(analysis.withheld)
        if notes := assumptions(analysis):
            self.heading("Assumptions")
            for note in notes:
                self.line("- ", note)
        self.console.print()

    def show_cautions(self, warnings: list[Diagnostic]) -> None:
        """Print warnings briefly.

        They follow in full on standard error, which this page's reader may not see.
        """
        for warning in warnings:
            self.line("Caution: ", f"{warning.message} ({warning.code})", "yellow")

    def show_equations(self) -> None:
        """Print the equations, or the flows of a model with strata, and the lets that they read."""
        graph = (
            self.analysis.numerics.runner.program.graph
            if self.in_totals
            else self.analysis.numerics.graph_as_typed
        )
        steps = f", in steps of {graph.clock.step:g}" if graph.clock.discrete else ""
        at_mean = ", with the noise at its mean" if self.analysis.as_written.outline.noises else ""
        self.heading(("Flows" if graph.axes else "Equations") + steps + at_mean)
        if graph.axes:
            lines = [(f"{flow.label} : ", flow.rate) for flow in graph.flows]
        else:
            head = "Δ{}/Δt = " if graph.clock.discrete else "d{}/dt = "
            lines = [(head.format(name), rate) for name, rate in written_equations(graph).items()]
        for head, rate in lines[:MOST_ENTRIES]:
            self.line(head, show(rate) if length(rate) <= LONGEST_SHOWN else "(long: see --json)")
        if len(lines) > MOST_ENTRIES:
            self.line("", f"and {len(lines) - MOST_ENTRIES} more")
        read = graph.reads(*(rate for _, rate in lines))
        lets = [(show(let.reference), let.value) for name, let in graph.lets.items() if name in read]
        self.where(lets[:MOST_ENTRIES])

    def show_seasons(self) -> None:
        """Print the periodic R0, with its elasticities and critical values, if the model is periodic."""
        self.section("The periodic R0", passages.periodic_r0(self.analysis))
        if periodic := self.analysis.periodic:
            table = new_table("", "elasticity", "it is 1 at", text_columns=(0,))
            for name, (elasticity, critical) in sorted(
                periodic.sensitivities.items(), key=lambda item: -abs(item[1][0])
            ):
                if math.isnan(elasticity):
                    strength = ""
                elif elasticity:
                    strength = f"{elasticity:+.5f}"
                else:
                    strength = "0"
                lacking = "" if name in self.outline.arrays else "none found"
                table.add_row(Text(name), strength, lacking if critical is None else f"{critical:.6g}")
            self.console.print(Padding(table, (0, 0, 0, 2), expand=False))

    def critical_value_cell(self, name: str) -> str:
        """Return the table's cell for the value of a parameter at which R0 is 1."""
        if name not in self.critical_values:
            return "not sought"
        critical = self.critical_values[name]
        if critical is None:
            return "withheld" if self.analysis.checks.is_withheld(critical_value_label(name)) else "none"
        return format_number(critical) + (
            "*" if self.analysis.sensitivity.is_out_of_range(name, critical) else ""
        )

    def show_parameters(self) -> None:
        """Print the table of parameters, by falling size of the elasticity of R0."""
        analysis, sensitivity = self.analysis, self.analysis.sensitivity
        if not self.graph.parameters or not analysis.has_r0:
            return
        self.heading("Parameters")
        has_critical = analysis.has(AnalysisPart.CRITICAL_VALUES)
        titles = ("", "value", "elasticity of R0", "R0 = 1 at" if has_critical else "", "")
        table = new_table(*titles, text_columns=(0, 4))
        declared = analysis.numerics.runner.program.graph.parameters
        for name, elasticity in sorted(sensitivity.elasticities.items(), key=lambda x: -abs(round(x[1], 9))):
            if name not in declared and self.in_totals:
                continue
            if name in self.outline.arrays:
                value = " × ".join(map(str, self.outline.shape(name))) + " values"
                critical = ""
            else:
                value = format_number(analysis.frozen.parameters[name])
                critical = self.critical_value_cell(name) if has_critical else ""
            description = Text(printable(declared[name].description if name in declared else ""), style="dim")
            table.add_row(Text(name), value, _elasticity_text(elasticity), critical, description)
        self.console.print(Padding(table, (0, 0, 0, 2), expand=False))
        if any(sensitivity.is_out_of_range(name, value) for name, value in self.critical_values.items()):
            self.line("", "* outside the declared range")

    def show_amounts(self, point: EquilibriumAnalysis) -> None:
        """Print an equilibrium's values, without formulas."""
        for name, value in (point.totals if self.in_totals else point.values).items():
            self.line(
                f"total {name} = " if name in self.outline.arrays else f"{name} = ", format_number(value)
            )

    def show_state(self, point: EquilibriumAnalysis) -> None:
        """Print an equilibrium's values, with their formulas where those are short."""
        if self.in_totals or not self.analysis.has(AnalysisPart.FORMULAS):
            self.show_amounts(point)
            return
        formulas, values = point.formulas, point.values
        if force := point.force_of_infection:
            self.say(
                passages.force_of_infection(
                    force, list(self.short.taken), force.polynomial == self.last_polynomial
                )
            )
            self.last_polynomial = force.polynomial
            formulas = EquilibriumFormulas(force.formulas)
            values = {name: x for name, x in force.values.items() if name != force.variable} | values
        shown = [
            f for f in (formulas.polynomial, *formulas.values.values()) if f and length(f) <= LONGEST_SHOWN
        ]
        names = self.short.introduce(shown)
        if formulas.root and formulas.polynomial:
            stated = (
                "the same polynomial"
                if formulas.polynomial == self.last_polynomial
                else self.text(formulas.polynomial)
            )
            self.line(f"{formulas.root} = ", f"{format_number(values[formulas.root])}, a root of {stated}")
            self.last_polynomial = formulas.polynomial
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

    def show_disease_free(self, dfe: EquilibriumAnalysis) -> None:
        """Print the disease-free state, and the long-run bounds on totals of compartments."""
        self.heading(passages.disease_free_name(self.analysis).capitalize())
        self.show_state(dfe)
        self.say(passages.population_symbols(self.formulas, list(dfe.formulas.values.values())))
        for bound in self.formulas.bounds:
            limit = format_number(bound.value)
            if not ex.is_literal(bound.formula):
                limit = f"{self.text(bound.formula)} = {limit}"
            frozen = passages.with_time_frozen(self.analysis)
            self.line("", f"{' + '.join(bound.compartments)} ends up at most {limit}{frozen}")

    def show_matrix(self, symbol: str, matrix: LabelledMatrix, with_formulas: bool = True) -> None:
        """Print a matrix as a grid of numbers, or with formulas as a line for each entry that is not zero."""
        formulas = matrix.formulas if with_formulas else None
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

    def show_reproduction(self) -> None:
        """Print R0 with its formula and its parts, and the matrices F, V and K."""
        analysis = self.analysis
        formula, parts = self.formulas.r0_formula, self.formulas.r0_parts
        self.heading(f"R0 = {format_number(analysis.r0)}" if analysis.has_r0 else "R0 is withheld")
        self.show_cautions(analysis.r0_warnings)
        if not analysis.has(AnalysisPart.NEXT_GENERATION):
            self.line("New infections: ", ", ".join(analysis.new_infections))
            return
        if not analysis.has_r0:
            return
        if formula:
            names = self.short.introduce([formula, *(part.formula for part in parts)])
            self.line("R0 = ", self.text(formula), "bold")
            if self.analysis.formulas.proviso:
                self.line("", f"This formula holds only {self.analysis.formulas.proviso}.")
            self.where(names)
            for part in parts[:MOST_ROWS]:
                self.equals(
                    f"through {', '.join(part.compartments)}",
                    part.formula,
                    self.formulas.value_of(part.formula),
                )
        else:
            self.line("", "R0 is the spectral radius of K.")
        if self.in_totals:
            self.line("", "--strata shows the matrices, and each stratum.", "dim")
            return
        self.heading("Next-generation matrix K = F V⁻¹")
        self.line("Infected: ", ", ".join(self.analysis.infection.infected))
        self.line("New infections: ", ", ".join(analysis.new_infections))
        matrices = self.formulas.next_generation_matrices
        names = self.short.introduce(_entries(matrices.values()))
        for symbol, matrix in matrices.items():
            self.show_matrix(symbol, matrix)
        self.where(names)

    def show_disease_free_stability(self, dfe: EquilibriumAnalysis) -> None:
        """Print whether the disease-free state is stable, and why."""
        if dfe.is_stable is None:
            self.heading(passages.why_no_stability(self.analysis).removesuffix("."))
            return
        name = passages.disease_free_name(self.analysis)
        self.heading(f"The {name} is {'stable' if dfe.is_stable else 'unstable'}")
        if self.analysis.has(AnalysisPart.EIGENVALUES):
            self.show_stability(dfe, with_formulas=True)
        else:
            self.line("", f"A few cases {'die out' if dfe.is_stable else 'do not die out'}.")

    def show_stability(self, point: EquilibriumAnalysis, with_formulas: bool) -> None:
        """Print an equilibrium's eigenvalues, and any Jacobian and characteristic polynomial."""
        is_discrete = self.graph.clock.discrete
        kind = point.spectrum.kind
        shown = [
            f"{format_number(z.real)} ± {format_number(z.imag)}i" if z.imag else format_number(z.real)
            for z in point.spectrum.eigenvalues.tolist()
            if z.imag >= 0
        ]
        more = f", and {len(shown) - MOST_ROWS} more" if len(shown) > MOST_ROWS else ""
        label = "Leading characteristic roots" if kind == "delayed" else "Eigenvalues"
        if is_discrete:
            label += " of one step"
        self.line(f"{label}: ", ("; ".join(shown[:MOST_ROWS]) or "none") + more)
        if neutral := point.spectrum.n_neutral:
            cause = "a conserved total or a fixed stay" if kind == "delayed" else "a conserved total"
            self.line("", f"Left out: {neutral} at {int(is_discrete)}, from {cause}.")
        self.say(passages.delays_and_jumps(point))
        if point.has_jacobian and not self.in_totals:
            self.show_jacobian(point, with_formulas)

    def show_jacobian(self, point: EquilibriumAnalysis, with_formulas: bool) -> None:
        """Print the Jacobian and the factors of its characteristic polynomial.

        Each factor comes with its Routh–Hurwitz conditions, or Jury's in discrete time.
        """
        is_discrete = self.graph.clock.discrete
        factors = point.characteristic_factors
        coefficients = [f for factor in factors for f in factor.formulas or [] if length(f) <= LONGEST_SHOWN]
        names = self.short.introduce([*_entries([point.jacobian]), *coefficients]) if with_formulas else []
        self.show_matrix("J", point.jacobian, with_formulas)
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

    def show_endemic(self, points: list[EquilibriumAnalysis]) -> None:
        """Print each endemic equilibrium, with its stability and the infections that could invade it."""
        is_complete = self.analysis.is_endemic_complete
        frozen = f", with time frozen at t = {self.analysis.frozen.time:g}" if self.analysis.periodic else ""
        self.heading(f"Endemic equilibria{frozen}: {len(points) or 'none'}")
        proved = (
            "It is proved that there are no other non-negative ones."
            if points
            else "It is proved that there are none."
        )
        self.line("", proved if is_complete else "This list is not proved complete: there may be others.")
        for k, point in enumerate(points, 1):
            self.heading(f"Endemic equilibrium {k} is {'stable' if point.is_stable else 'unstable'}")
            self.show_state(point)
            self.show_stability(point, with_formulas=False)
            self.say(passages.invasion_numbers(self.analysis, point.state))

    def show_bifurcation(self) -> None:
        """Print the direction of the bifurcation at R0 = 1, or why none is given."""
        analysis, bifurcation = self.analysis, self.analysis.bifurcation
        normal_form, name = bifurcation.normal_form, bifurcation.parameter
        if not (normal_form and name and bifurcation.threshold):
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
        self.heading(f"The bifurcation at {where} is {normal_form.direction}")
        mark = " (out of range)" if analysis.sensitivity.is_out_of_range(name, threshold.value) else ""
        self.line("Critical value: ", f"{name} = {format_number(threshold.value)}{mark}")
        self.line(
            "Coefficients of Castillo-Chavez and Song: ",
            f"a = {format_number(normal_form.a)}, b = {format_number(normal_form.b)}",
        )
        if not self.in_totals:
            self.say(passages.bifurcation_direction(analysis, bifurcation))
        self.say(passages.negative_branch(bifurcation))
        if normal_form.direction == "backward" and not normal_form.negative:
            self.line(
                "", "Endemic states exist below the threshold, so reaching it may not end the epidemic."
            )


def _entries(matrices: Iterable[LabelledMatrix]) -> list[ex.Expr]:
    """Return the formulas in these matrices that will be shown, for abbreviation.

    Each is wrapped in a `Minus`, so that an entry that is a bare sum can be named too.
    """
    entries = [
        [entry for row in matrix.formulas or [] for entry in row if entry != ex.ZERO] for matrix in matrices
    ]
    return [ex.Minus((entry,)) for some in entries if len(some) <= MOST_ENTRIES for entry in some]


def _lettered(condition: str, letter: str) -> str:
    """Return a stability condition with its coefficients named after `letter`, instead of a."""
    return condition if "root" in condition or "Hurwitz" in condition else condition.replace("a", letter)


def _elasticity_text(elasticity: float) -> str:
    """Return an elasticity with its sign, to six decimals or if it is tiny to six digits. NaN is blank."""
    if math.isnan(elasticity):
        return ""
    if not elasticity:
        return "0"
    return f"{elasticity:+.6f}" if abs(elasticity) > 1e-6 else f"{elasticity:+.6g}"
