"""The parts of an analysis on a terminal that a model of any size has."""

import math

from rich.padding import Padding
from rich.text import Text

from compartc.analysis.exact.factored import length
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.results import Equilibrium, Reproduction
from compartc.diagnostics import Diagnostic, printable
from compartc.language.printer import show
from compartc.model.flows.as_equations import written_equations
from compartc.report import passages
from compartc.report.abbreviations import Abbreviations
from compartc.report.terminal.prose import LONGEST_SHOWN, Prose
from compartc.report.terminal.tables import format_number, new_console, new_table

# Beyond these, `--json` has what the terminal leaves out.
MOST_ROWS = 12
MOST_ENTRIES = 40


class R0View(Prose):
    """Prints the parts of an analysis that every model has.

    `in_totals` says that arrays are shown summed over their strata.
    """

    def __init__(self, study: FullAnalysis | R0Analysis, strata: bool) -> None:
        self.examined = study
        self.graph = study.graph
        self.outline = study.numerics.runner.outline
        symbols = study.printed.symbols if isinstance(study, FullAnalysis) else {}
        super().__init__(new_console(), Abbreviations(study.graph, symbols))
        self.in_totals = bool(self.outline.axes) and not strata

    def seasons(self) -> None:
        """Print the periodic R0, with its elasticities and critical values, if the model is periodic."""
        self.section("The periodic R0", passages.periodic(self.examined))
        if periodic := self.examined.beyond.periodic:
            table = new_table("", "elasticity", "it is 1 at", text_columns=(0,))
            for name, (elasticity, critical) in sorted(
                periodic.responses.items(), key=lambda item: -abs(item[1][0])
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

    def equations(self) -> None:
        """Print the equations, or the flows of a model with strata, and the lets that they read."""
        graph = (
            self.examined.numerics.runner.program.graph if self.in_totals else self.examined.numerics.as_typed
        )
        steps = f", in steps of {graph.clock.step:g}" if graph.clock.discrete else ""
        self.heading(("Flows" if graph.axes else "Equations") + steps)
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

    def amounts(self, point: Equilibrium) -> None:
        """Print an equilibrium's values, without formulas."""
        for name, value in (point.totals if self.in_totals else point.values).items():
            self.line(
                f"total {name} = " if name in self.outline.arrays else f"{name} = ", format_number(value)
            )

    def results(self) -> None:
        """Print everything that stands between the equations and the table of parameters."""
        dfe = Equilibrium(self.examined)
        self.disease_free_verdict(dfe)
        self.amounts(dfe)
        self.r0_heading()
        self.line("New infections: ", ", ".join(Reproduction(self.examined).new_infections))
        self.seasons()
        self.section("An outbreak", passages.outbreak(self.examined))

    def disease_free_verdict(self, dfe: Equilibrium) -> None:
        if dfe.stable is None:
            self.heading(passages.no_verdict(self.examined).removesuffix("."))
        else:
            name = passages.disease_free_name(self.examined)
            self.heading(f"The {name} is {'stable' if dfe.stable else 'unstable'}")

    def r0_heading(self) -> None:
        self.heading(f"R0 = {format_number(self.examined.r0)}" if self.examined.has_r0 else "R0 is withheld")
        self.cautions(self.examined.doubts)

    def cautions(self, warnings: list[Diagnostic]) -> None:
        """Print warnings briefly.

        They follow in full on standard error, which this page's reader may not see.
        """
        for warning in warnings:
            self.line("Caution: ", f"{warning.message} ({warning.code})", "yellow")

    def critical_value(self, name: str) -> str:
        """Return the cell for the value of a parameter at which R0 is 1. Only a full analysis has one."""
        return ""

    def parameters(self) -> None:
        """Print the table of parameters, by falling size of the elasticity of R0."""
        study = self.examined
        if not study.graph.parameters or not study.has_r0:
            return
        self.heading("Parameters")
        titles = ("", "value", "elasticity of R0", "R0 = 1 at" if isinstance(study, FullAnalysis) else "", "")
        table = new_table(*titles, text_columns=(0, 4))
        declared = study.numerics.runner.program.graph.parameters
        for name, elasticity in sorted(study.elasticities.items(), key=lambda item: -abs(round(item[1], 9))):
            if name not in declared and self.in_totals:
                continue
            strength = (
                "" if math.isnan(elasticity) else f"{elasticity:+.6{'f' if abs(elasticity) > 1e-6 else 'g'}}"
            )
            is_array = name in self.outline.arrays
            table.add_row(
                Text(name),
                " × ".join(map(str, self.outline.shape(name))) + " values"
                if is_array
                else format_number(study.frozen.parameters[name]),
                strength if elasticity else "0",
                "" if is_array else self.critical_value(name),
                Text(printable(declared[name].description if name in declared else ""), style="dim"),
            )
        self.console.print(Padding(table, (0, 0, 0, 2), expand=False))
