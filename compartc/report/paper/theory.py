"""The sections of the analysis: R0 step by step, equilibria, elasticities and the bifurcation."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from compartc.algebra.disease_free import Formulas
from compartc.algebra.factored import length
from compartc.algebra.statements import Display, Passage, starred
from compartc.analysis import caveats
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.results import Equilibrium, Matrix, Reproduction
from compartc.language import expressions as ex
from compartc.model.timeline import as_timed
from compartc.report import passages
from compartc.report.abbreviations import Abbreviations
from compartc.report.paper.page import LONGEST_PRINTED, Marked, Page
from compartc.report.plots import style
from compartc.report.plots.bifurcation import plot_diagram
from compartc.report.typeset import Typesetter

_LARGEST_MATRIX, _MOST_IN_A_MATRIX, _MOST_LISTED = 8, 130, 12


class Theory:
    def __init__(self, page: Page, examined: FullAnalysis | R0Analysis) -> None:
        symbols = examined.printed.symbols if isinstance(examined, FullAnalysis) else {}
        self._page, self._examined, self._short = page, examined, Abbreviations(examined.graph, symbols)
        self._polynomial: ex.Expr | None = None
        self._outline, self._r0 = examined.numerics.runner.outline, page.name("R0")
        # With strata, formulas for each would fill pages.
        self._study = examined if isinstance(examined, FullAnalysis) else None
        self._has_formulas = bool(self._study) and not self._outline.axes

    def _where(self, names: list[tuple[str, ex.Expr]]) -> None:
        if names:
            self._page.say("where")
            self._page.equations((self._page.typeset.name(name), formula, None) for name, formula in names)

    def tell(self, passage: Passage) -> None:
        names = self._short.introduce(passages.formulas_in(passage, 3 * LONGEST_PRINTED))
        self._page.tell(passage, self._short)
        self._where(names)

    def _state(self, point: Equilibrium, mark: str) -> None:
        page, values = self._page, point.totals
        solved = point._formulas if self._has_formulas else Formulas({})
        state, study = point._endemic_state, self._study
        if self._has_formulas and study and state is not None and (force := study.printed.force(state)):
            self.tell(passages.force(force, list(self._short.taken), force.polynomial == self._polynomial))
            self._polynomial, solved = force.polynomial, Formulas(force.formulas)
            values = {name: x for name, x in force.values.items() if name != force.variable} | values
            page.say("The equilibrium is")
        elif solved.root and solved.polynomial and length(solved.polynomial) <= LONGEST_PRINTED:
            self.tell([(starred(solved.root), " is a root of"), Display(ex.ZERO, "=", solved.polynomial)])
        formulas = {x: f for x, f in solved.values.items() if length(f) <= LONGEST_PRINTED / 3}
        names = self._short.introduce(formulas.values())
        page.typeset.marks = dict.fromkeys(values, mark)
        symbols = {name: page.typeset.name(name) for name in values}
        symbols |= {x: page.markup.sign("∑", True) + symbols[x] for x in values if x in self._outline.arrays}
        rows: list[tuple[str, ex.Expr | str | None, float | None]] = [
            (symbols[x], self._short(formulas[x]) if x in formulas else None, value)
            for x, value in values.items()
            if value
        ]
        empty = [symbols[name] for name, value in values.items() if not value]
        if empty:
            zeros = page.markup.sign("=").join([*empty[1:], page.typeset.number(0)])
            rows.append(
                (empty[0], zeros, None)
                if len(empty) <= _MOST_LISTED
                else (page.markup.word("all others"), None, 0.0)
            )
        page.equations(rows)
        self._where(names)
        page.typeset.marks = {}

    def _matrices(self, matrices: dict[str, Matrix]) -> None:
        page, rows = self._page, []
        formulas = {
            x: matrix._formulas for x, matrix in matrices.items() if self._has_formulas and matrix._formulas
        }
        names = self._short.introduce(
            ex.Minus((entry,)) for matrix in formulas.values() for row in matrix for entry in row
        )
        for symbol, matrix in matrices.items():
            entries = [list(map(self._short, row)) for row in formulas.get(symbol, [])]
            cells = [list(map(page.typeset, row)) for row in entries]
            if not entries or sum(length(entry) for row in entries for entry in row) > _MOST_IN_A_MATRIX:
                cells = [[page.typeset.number(value, 4) for value in row] for row in matrix.values.tolist()]
            rows.append(
                (page.markup.bold(symbol), page.markup.matrix(cells) if len(cells) > 1 else cells[0][0], None)
            )
        for row in rows:
            page.equations([row])
        self._where(names)

    def reproduction(self) -> None:
        page, study, r0 = self._page, self._study, Reproduction(self._examined, is_printed=True)
        markup, typeset, graph = page.markup, page.typeset, self._examined.graph
        page.say(
            "The derivation follows the next-generation method of van den Driessche and Watmough (2002)."
        )
        if graph.events or graph.inputs or "t" in graph.reads(*graph.dynamic_formulas()):
            page.say(
                "The model changes with time, and is taken as it is at ",
                page.equality("t", self._examined.frozen.time),
                ", but for events that depend on the state."
                if any(not as_timed(graph, x) for x in graph.events)
                else ".",
            )
        page.heading("The disease-free equilibrium", 2)
        page.say("Without infection, the model rests at")
        self._state(dfe := Equilibrium(self._examined, is_printed=True), markup.digits("0"))
        self.tell(passages.populations(study.printed, list(dfe._formulas.values.values())) if study else [])
        page.heading("New infections and transfers", 2)
        flows = [graph.flows[k] for k in self._examined.infection.new_flows]
        ends = (
            [markup.sign("+").join(typeset(x.place) for x in side) for side in (f.sources, f.targets)]
            for f in flows
        )
        arrows = list(dict.fromkeys(page.math(markup.sign("→").join(pair)) for pair in ends))
        listed = page.series(arrows) if len(arrows) <= _MOST_LISTED else f"{len(arrows)} flows"
        page.say(
            "New infections arise through ",
            listed,
            ". Every other flow into or out of an infected compartment is a transfer.",
        )
        inverse = markup.row(
            markup.bold("F"), markup.gap(), markup.scripts(markup.bold("V"), above=typeset.number(-1))
        )
        if study and len(study.infection.infected) <= _LARGEST_MATRIX:
            order = page.names(study.infection.infected)
            page.say(
                "Linearised at that state, over ",
                order,
                ", the new infections and the net outflow by transfers are",
            )
            self._matrices({"F": r0.F, "V": r0.V})
            page.heading("The next-generation matrix", 2)
            page.say(
                "An entry of ",
                page.math(markup.bold("K"), markup.sign("="), inverse),
                " is the number of new cases of one kind that a case of another causes:",
            )
            self._matrices({"K": r0.next_generation})
            page.say("Its spectral radius is the basic reproduction number:")
        else:
            count = len(self._examined.numerics.infected)
            page.say(
                f"Linearised at that state, they give two matrices of order {count:,}, and ",
                self._r0,
                " is the spectral radius of ",
                page.math(inverse),
                ":",
            )
        formula, parts = study.printed.r0_formula if study else (None, [])
        names = (
            self._short.introduce([formula, *(part.formula for part in parts)])
            if formula and length(formula) <= LONGEST_PRINTED
            else []
        )
        page.equations([(typeset.name("R0"), formula and self._short(formula), r0.value)])
        self._where(names)
        if study and formula and study.proviso:
            page.say("This formula holds only ", page.message(study.proviso), ".")
        for found in self._examined.doubts:
            page.say("Caution: ", page.message(f"{found.message}; {found.hint}."))
        if study and parts and len(parts) <= _MOST_LISTED and self._has_formulas:
            page.say("Its parts, by the compartments that infection passes through, are")
            labels = (typeset.name("R", map(typeset.name, part.compartments)) for part in parts)
            page.equations(
                (x, self._short(part.formula), study.printed.value_of(part.formula))
                for x, part in zip(labels, parts, strict=True)
            )
        if study and len(study.strains) > 1:
            page.heading("Each infection by itself", 2)
            self.tell(passages.strains(study))
        self._seasons()

    def _seasons(self) -> None:
        page = self._page
        if passage := passages.periodic(self._examined):
            page.heading("The periodic threshold", 2)
            self.tell(passage)
        if found := self._examined.beyond.periodic:
            page.say(
                "It is that of Bacaër and Guernaoui (2006) and Wang and Zhao (2008), on the periodic "
                "disease-free orbit."
            )
            rows = (
                (
                    page.name(x),
                    page.math(page.typeset.number(elasticity, 4)),
                    "" if critical is None else page.math(critical),
                )
                for x, (elasticity, critical) in found.responses.items()
                if abs(elasticity) > 0 or critical is not None
            )
            caption = page.text(
                "Elasticities of the periodic ", self._r0, ", and where each parameter alone brings it to 1."
            )
            page.table(caption, ["Parameter", "Elasticity", "Critical value"], rows, "lrr")

    def proofs(self) -> None:
        for title, passage in passages.proofs(self._study, not self._has_formulas) if self._study else ():
            self._page.heading(title, 2)
            self.tell(passage)

    def _stability(self, point: Equilibrium, subject: str) -> None:
        page, verdict = self._page, "stable" if point.stable else "unstable"
        if not self._study:
            page.say(
                f"{subject} is {verdict} to infection, since ",
                self._r0,
                f" is {'below' if point.stable else 'not below'} 1.",
            )
            return
        markup, is_discrete = page.markup, self._study.graph.clock.discrete
        roots = [
            page.math(
                page.typeset.number(z.real, 7 if is_discrete else 4),
                *([markup.sign("±"), page.typeset.number(z.imag, 4), markup.letter("i")] if z.imag else []),
            )
            for z in point.eigenvalues
            if z.imag >= 0
        ]
        is_single = len(point.eigenvalues) == 1
        which = f"The {'leading ' * (len(roots) > _MOST_LISTED)}eigenvalue{'s' * (not is_single)}"
        neutral = (
            f" A further {point._spectrum.neutral} at {int(is_discrete)} only shift a conserved total."
            * bool(point._spectrum.neutral)
        )
        which += f" of {'one step' if is_discrete else 'the Jacobian'}"
        which = (
            "The leading roots of the characteristic equation" if point._spectrum.kind == "delayed" else which
        )
        found = (f" {which} there {'is' if is_single else 'are'} ", page.series(roots[:_MOST_LISTED]), ".")
        page.say(
            f"{subject} is locally {verdict}.",
            *found * bool(roots),
            neutral.replace("1 at 0 only shift", "one at 0 only shifts"),
        )
        self.tell(passages.beyond_slopes(point))

    def equilibria(self) -> None:
        page, study, dfe = self._page, self._study, Equilibrium(self._examined, is_printed=True)
        self._stability(dfe, "The disease-free equilibrium")
        if not study:
            return
        if self._has_formulas and len(dfe.values) <= _LARGEST_MATRIX and not dfe._spectrum.kind:
            page.say("Over ", page.names(list(dfe.values)), ", that Jacobian is")
            self._matrices({"J": dfe.jacobian})
        for bound in study.printed.bounds if self._has_formulas else ():
            total = page.math(ex.add(list(map(ex.Name, bound.compartments))))
            page.say(
                "In the long run, ",
                total,
                " is at most ",
                page.math(bound.value)
                if ex.is_literal(bound.formula)
                else page.math(bound.formula, page.markup.sign("="), bound.value),
                ".",
            )
        count = {0: "no non-negative endemic equilibrium", 1: "one non-negative endemic equilibrium"}.get(
            len(study.endemic)
        )
        count = count or f"{len(study.endemic)} non-negative endemic equilibria"
        page.say(
            f"At these values, the model has {'exactly ' * bool(study.endemic)}{count}."
            if study.is_endemic_complete
            else f"A numerical search found {count}; there may be others."
        )
        for k, state in enumerate(study.endemic[:_MOST_LISTED], 1):
            point = Equilibrium(study, state, is_printed=True)
            page.heading(
                "The endemic equilibrium" if len(study.endemic) == 1 else f"Endemic equilibrium {k}", 2
            )
            self._state(point, page.markup.sign("*", is_prefix=True))
            self._stability(point, "It")
            self.tell(passages.invasion(study, state))

    def elasticities(self) -> None:
        page = self._page
        study = self._study
        declared = self._examined.numerics.runner.program.graph.parameters
        found = {
            x: value
            for x, value in self._examined.elasticities.items()
            if x in declared and not math.isnan(value)
        }
        names = sorted((x for x in found if abs(found[x]) > 1e-12), key=lambda x: -abs(round(found[x], 9)))
        if not names:
            page.say("At these values, all elasticities of ", self._r0, " are 0.")
            return
        idle = [name for name in found if name not in names]
        without = (
            [" At these values it is 0 for ", page.names(idle), "."] if 0 < len(idle) <= _MOST_LISTED else []
        )
        page.say(
            "An elasticity is the percentage by which ",
            self._r0,
            " changes when a parameter rises by 1%.",
            *without,
        )
        critical = study.critical_values if study else {}
        rows = (
            (
                page.name(x),
                declared[x].description,
                page.math(page.typeset.number(found[x], 4)),
                ""
                if (value := critical.get(x)) is None
                else page.text(
                    page.math(value), " (out of range)" * bool(study and study.is_out_of_range(x, value))
                ),
            )
            for x in names
        )
        titles = ["Parameter", "Meaning", "Elasticity", page.text("Value at ", page.equality("R0", 1))]
        page.table(
            page.text(
                "Elasticities of ", self._r0, ", and the value at which each parameter alone brings it to 1."
            ),
            titles,
            rows,
            "lprr",
        )
        if len(names) > 2:
            page.figure(
                "elasticities",
                functools.partial(_draw_bars, page.for_plots, {x: found[x] for x in names[:20]}),
                "The elasticities of ",
                self._r0,
                ".",
            )

    def bifurcation(self) -> None:
        page, study = self._page, self._study
        if not study:
            page.say("It is not sought for a model with so many states.")
            return
        branching, one = study.branching, page.equality("R0", 1)
        local, name = branching.local, branching.parameter
        if not (local and name and branching.threshold):
            opening = "There is no bifurcation at " if branching.threshold else "No bifurcation was found at "
            page.say(opening, one, ": ", page.message(branching.reason), ".")
            if not (name and study.endemic):
                return
        else:
            meaning = {
                "forward": " Near it, an endemic state exists only above the threshold.",
                "backward": " Endemic states exist below the threshold, so "
                "reaching it may not end an epidemic.",
            }.get(local.direction, "")
            coefficients = page.equality("a", local.a), " and ", page.equality("b", local.b)
            page.say(
                "At ",
                page.equality(name, branching.threshold.value),
                ", ",
                *(
                    ["the infection in ", page.names(strain), " has the reproduction number 1"]
                    if (strain := list(branching.threshold.strain))
                    else [one]
                ),
                ". The coefficients of Castillo-Chavez and Song (2004) are ",
                *coefficients,
                f", so the bifurcation is {local.direction}.{meaning}",
            )
            self.tell(passages.direction(study, branching) if self._has_formulas else [])
        self.tell([*passages.branch(study), *passages.searched(study)])
        page.figure(
            "bifurcation",
            functools.partial(_draw_bifurcation, page.for_plots, study),
            "Equilibria as ",
            page.name(name or ""),
            " varies.",
        )

    def assumptions(self) -> Iterable[Marked]:
        yield from map(self._page.message, caveats.assumptions(self._examined))
        yield from (self._page.message(f"Note that {x.message}.") for x in caveats.unfinished(self._examined))


def _draw_bars(typeset: Typesetter, values: dict[str, float], figure: Figure) -> None:
    ax = style.panels(figure, 1, 1, 0.24 * len(values))[0, 0]
    colours = [style.COLOURS[2 if value > 0 else 0] for value in values.values()]
    ax.barh(np.arange(len(values)), list(values.values()), color=colours, height=0.7)
    ax.set_yticks(
        np.arange(len(values)),
        [f"${typeset.name(name)}$" for name in values],
        math_fontfamily="stix",
        fontsize=12,
    )
    ax.set(xlabel="elasticity", ylim=(len(values) - 0.4, -0.6))
    ax.axvline(0, color="0.3", linewidth=0.8)
    style.dress(ax)


def _draw_bifurcation(typeset: Typesetter, study: FullAnalysis, figure: Figure) -> None:
    ax = plot_diagram(study, style.panels(figure, 1, 1, 3.0)[0, 0])
    ax.set_title("", loc="left")
    ax.set_ylabel("infected at equilibrium")
    ax.set_xlabel(f"${typeset.name(study.branching.parameter or '')}$", math_fontfamily="stix", fontsize=13)
