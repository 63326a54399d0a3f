"""An analysis and its parts, as users hold them. Formulas are SymPy expressions, or None."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.analysis.assumptions import assumptions
from compartc.analysis.equilibrium import EquilibriumAnalysis
from compartc.analysis.formulas import LabelledMatrix
from compartc.analysis.model_analysis import AnalysisPart, ModelAnalysis, analysis_time, with_infected
from compartc.analysis.numeric.routh_hurwitz import EIGENVALUE
from compartc.analysis.time_dependence import NeglectedChanges, neglected_changes
from compartc.api.warning_handling import warn
from compartc.diagnostics import CompartcError, Diagnostic, as_dicts, required
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.flows.as_equations import written_equations
from compartc.report import analysis_records as records
from compartc.report.analysis_records import Record
from compartc.simulate.hidden_defaults import inline_hidden_defaults
from compartc.simulate.provenance import entry, provenance
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values
from compartc.tables.parameters import Setting

if TYPE_CHECKING:
    import pandas
    import sympy
    from matplotlib.axes import Axes


class Analysis:
    """The equilibria, R0, stability and bifurcation of a model, which `Model.analyze` makes.

    Each part is worked out when it is first read. Formulas are SymPy expressions, or None. A part that is not
    sought for such a model is empty or None, or raises the error E307; `absent` says why.

    Attributes:
        r0: R0, with `value`, `formula`, `new_infections`, and the matrices `F`, `V` and `next_generation`.
    """

    def __init__(
        self,
        runner: Runner,
        values: Values,
        scenario: str | None,
        time: float | None,
        parameter: str | None,
        infected: list[str],
        cautions: list[Diagnostic],
        period: float | None = None,
        neglected: NeglectedChanges | None = None,
        scheduled: tuple[str, ...] = (),
    ) -> None:
        self._arguments = (
            runner,
            values,
            scenario,
            time,
            parameter,
            infected,
            cautions,
            period,
            neglected,
            scheduled,
        )
        self._outline = runner.outline
        self._values = values
        self._scenario = scenario
        self._cautions = cautions
        # The columns of a schedule, whose values at this time are among `values`.
        self._scheduled = scheduled
        runner, values = inline_hidden_defaults(with_infected(runner, infected), values)
        if neglected is None:
            graph = runner.program.graph
            neglected = neglected_changes(graph, values, analysis_time(graph, time))
        analysis = ModelAnalysis(
            runner, values, time, parameter=parameter, period=period, neglected=neglected
        )
        analysis.validate()
        self._analysis = analysis
        self.r0 = Reproduction(analysis)
        # `Model.analyze` issues the warnings about R0. A part that fails its check later warns as it is read.
        _ = analysis.r0_warnings
        warn(analysis.withheld)
        analysis.checks.listener = lambda warning: warn([warning])

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, self._arguments

    def __repr__(self) -> str:
        return f"<Analysis of {self._analysis.graph.name}: R0 = {self.r0.value:.6g}>"

    @property
    def infected(self) -> tuple[str, ...]:
        """Return the names of the infected compartments."""
        return self._analysis.numerics.infected_names

    @property
    def equations(self) -> dict[str, sympy.Expr]:
        """Return the rate of change of each compartment, with lets written out."""
        self._analysis.require(AnalysisPart.FORMULAS)
        graph = self._analysis.numerics.graph_as_typed
        try:
            return {name: _as_sympy(rate) for name, rate in written_equations(graph, open_lets=True).items()}
        except RecursionError:
            last = graph.lets[next(filter(graph.lets.__contains__, reversed(graph.order)))]
            message = "with their lets written out, the equations are nested too deeply"
            hint = '`to_dict()["equations"]` has them with the lets as names'
            raise CompartcError(graph.fault("E108", last.span, message, hint)) from None

    @cached_property
    def dfe(self) -> Equilibrium:
        """Return the disease-free equilibrium."""
        _ = self.r0.value  # raises if the model has none
        return Equilibrium(EquilibriumAnalysis(self._analysis, self._analysis.formulas))

    @cached_property
    def endemic(self) -> list[Equilibrium]:
        """Return the endemic equilibria, in order of prevalence."""
        analysis = self._analysis
        return [Equilibrium(EquilibriumAnalysis(analysis, analysis.formulas, x)) for x in analysis.endemic]

    @property
    def endemic_complete(self) -> bool:
        """Return whether it is proved that there are no other non-negative endemic equilibria."""
        return self._analysis.is_endemic_complete

    @property
    def bounds(self) -> list[Bound]:
        """Return the bound of each bounded population: its `compartments`, `value` and `formula`."""
        return [Bound(**vars(record)) for record in records.for_python(records.bounds(self._analysis))]

    @property
    def bifurcation(self) -> Bifurcation | None:
        """Return the bifurcation at R0 = 1, or None.

        It has `parameter`, `critical_value`, `a`, `b`, `direction`, `a_formula` and `backward_if`.
        """
        record = records.bifurcation(self._analysis, self._analysis.bifurcation)
        return Bifurcation(**vars(records.for_python(record))) if record else None

    @property
    def strains(self) -> list[Record]:
        """Return each infection that can persist alone, with `infected`, `r0` and `bifurcation`."""
        return records.for_python(records.strains(self._analysis))

    @property
    def folds(self) -> list[Record]:
        """Return the folds along the bifurcation's parameter, with `parameter`, `value`, `r0` and `state`."""
        return records.for_python(records.special_points(self._analysis, "fold"))

    @property
    def hopf(self) -> list[Record]:
        """Return the Hopf points, in the form of `folds`, with the cycles' `period` and `direction`."""
        return records.for_python(records.special_points(self._analysis, "Hopf"))

    @property
    def bistable(self) -> list[tuple[float, float]]:
        """Return the ranges of the bifurcation's parameter in which several equilibria are stable."""
        return records.bistable(self._analysis)

    @property
    def non_negative(self) -> Record | None:
        """Return the verdict on whether solutions stay non-negative, or None."""
        return records.for_python(records.non_negative(self._analysis))

    @property
    def bounded(self) -> Record | None:
        """Return the verdict on whether solutions stay bounded, or None."""
        return records.for_python(records.bounded(self._analysis))

    @property
    def periodic(self) -> Record | None:
        """Return the threshold of a model that repeats in time, or None.

        It has `period`, `value`, `elasticities` and `critical_values`.
        """
        return records.for_python(records.periodic(self._analysis))

    @property
    def noise(self) -> Record | None:
        """Return what the analysis knows of the noise, or None for a model without any.

        It has the `families` by name, and the `threshold` that white noise shifts or else the `reason` why
        there is none. The threshold has `value`, `formula`, `growth_rate` and `variance`.
        """
        return records.for_python(records.noise(self._analysis))

    @property
    def outbreak(self) -> Record:
        """Return `final_size`, `herd_immunity` and `minor_outbreak`: each None where it has no meaning."""
        return records.for_python(records.outbreak(self._analysis))

    @property
    def elasticities(self) -> dict[str, float]:
        """Return the elasticity of R0 to each parameter."""
        return dict(self._analysis.sensitivity.elasticities)

    @property
    def critical_values(self) -> dict[str, float | None]:
        """Return the value of each parameter at which R0 is 1, or None where none was found."""
        return dict(self._analysis.sensitivity.critical_values)

    @property
    def absent(self) -> dict[str, str]:
        """Return the reason for each part that is not sought for this model, such as "endemic"."""
        return {part.value: reason.message for part, reason in self._analysis.absent.items()}

    @property
    def assumptions(self) -> list[str]:
        """Return the assumptions that the results rest on, as sentences."""
        return assumptions(self._analysis)

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return what qualifies the results, and what was given up among the parts read so far."""
        return self._cautions + self._analysis.r0_warnings + self._analysis.unfinished

    def _provenance(self) -> list[dict[str, Any]]:
        """Return where each value came from, as the JSON lists it."""
        numerics, outline = self._analysis.numerics, self._outline
        # A small stratified model is analysed stratum by stratum.
        changed = numerics.frozen.changed
        whole = {name: value for name, value in changed.items() if name in outline.slices}
        strata = (Setting(name, value) for name, value in changed.items() if name not in whole)
        arrays = numerics.runner.settable.apply(strata, whole)
        entries = provenance(outline, self._scenario, self._values, numerics.parameters, arrays)
        return entries + [entry(name, np.nan, "schedule") for name in self._scheduled]

    def to_dict(self) -> dict[str, Any]:
        """Return the whole analysis, as `compartc analyze --json` prints it."""
        analysis = self._analysis
        parameters = analysis.numerics.parameters
        return {
            "model": analysis.graph.name,
            "scenario": self._scenario,
            "at": analysis.frozen.time,
            "parameters": {name: np.asarray(value).tolist() for name, value in parameters.items()},
            "provenance": self._provenance(),
            **records.for_json(records.findings(analysis)),
            "critical_values": self.critical_values,
            "absent": self.absent,
            "assumptions": self.assumptions,
            "warnings": as_dicts(self._outline.warnings, self.warnings),
        }

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the bifurcation diagram, on the Matplotlib axes `ax` or in a new figure. Return the axes."""
        from compartc.report.plots.bifurcation import plot_diagram

        self._analysis.require(AnalysisPart.BIFURCATION)
        return plot_diagram(self._analysis, ax)

    def to_pandas(self) -> pandas.DataFrame:
        """Return a DataFrame with each parameter's elasticity of R0, and the value at which R0 is 1."""
        columns = {"elasticity": self.elasticities, "critical_value": self.critical_values}
        return (
            required("pandas", "data").DataFrame(columns, dtype=float).rename_axis("parameter").reset_index()
        )

    def _repr_html_(self) -> str:
        from compartc.report.paper.document import analysis_fragment

        return analysis_fragment(self._analysis)

    def _complete(self) -> None:
        """Work out all but the critical values, so that `warnings` covers what is not shown too."""
        records.findings(self._analysis)

    def _print_summary(self, strata: bool) -> None:
        """Print the analysis on the terminal. With `strata`, each stratum is shown and not only totals."""
        from compartc.report.terminal.analysis import show_analysis

        show_analysis(self._analysis, self._scenario, strata)

    def _save_plot(self, path: Path) -> None:
        """Write the bifurcation diagram to a picture file."""
        from compartc.report.plots.bifurcation import save_diagram

        self._analysis.require(AnalysisPart.BIFURCATION)
        save_diagram(self._analysis, path)


class Reproduction:
    """The basic reproduction number, and the matrices of the next-generation method."""

    def __init__(self, analysis: ModelAnalysis) -> None:
        self._analysis = analysis

    def __repr__(self) -> str:
        value, formula = self.value, self._analysis.formulas.r0_formula
        return f"<R0 = {value:.6g}: {show(formula) if formula else 'no formula'}>"

    @property
    def value(self) -> float:
        """Return R0, or NaN if it is withheld because the growth rate contradicts it."""
        return self._analysis.r0

    @property
    def formula(self) -> sympy.Expr | None:
        """Return R0 in terms of the parameters, or None if no formula was found."""
        return _as_sympy(self._analysis.formulas.r0_formula)

    @property
    def new_infections(self) -> list[str]:
        """Return the labels of the flows that count as new infections."""
        return self._analysis.new_infections

    @property
    def F(self) -> Matrix:
        """Return the Jacobian of new infections in the infected states, at the disease-free state."""
        return self._matrix("F")

    @property
    def V(self) -> Matrix:
        """Return the Jacobian of the infected states' other net outflows, at the disease-free state."""
        return self._matrix("V")

    @property
    def next_generation(self) -> Matrix:
        """Return K = F V⁻¹, whose spectral radius is R0."""
        return self._matrix("K")

    def _matrix(self, letter: str) -> Matrix:
        self._analysis.require(AnalysisPart.NEXT_GENERATION)
        return Matrix(self._analysis.formulas.next_generation_matrices[letter])


class Matrix:
    """A square matrix over the compartments `names`, as `values` and perhaps as a `formula`."""

    def __init__(self, matrix: LabelledMatrix) -> None:
        self.names = tuple(matrix.names)
        self.values = matrix.values.copy()
        self._formulas = matrix.formulas

    @property
    def formula(self) -> sympy.Matrix | None:
        """Return the matrix in symbols, or None if no formulas were found."""
        import sympy

        if not self._formulas:
            return None
        return sympy.Matrix([[_as_sympy(entry) for entry in row] for row in self._formulas])


class Equilibrium:
    """A disease-free or endemic equilibrium, with its formulas and its stability."""

    def __init__(self, point: EquilibriumAnalysis) -> None:
        self._point = point

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.totals.items())
        if self.stable is None:
            return f"<State without infection: {values}>"
        return f"<{'Stable' if self.stable else 'Unstable'} equilibrium: {values}>"

    @property
    def values(self) -> dict[str, float]:
        """Return the size of each compartment, stratum by stratum."""
        return self._point.values

    @property
    def totals(self) -> dict[str, float]:
        """Return the size of each compartment, summed over its strata."""
        return self._point.totals

    @property
    def formulas(self) -> dict[str, sympy.Expr | None]:
        """Return the formula of each compartment, or None for one that has none."""
        return {name: _as_sympy(self._point.formulas.values.get(name)) for name in self.values}

    @property
    def polynomial(self) -> tuple[str, sympy.Expr] | None:
        """Return a compartment without a formula and the polynomial that it is a root of, or None."""
        solved = self._point.formulas
        return (solved.root, _as_sympy(solved.polynomial)) if solved.root else None

    @property
    def force(self) -> Record | None:
        """Return an endemic equilibrium in terms of the force of infection, or None.

        It is None too if the equilibrium has explicit formulas.
        """
        return records.for_python(records.force(self._point))

    @property
    def stable(self) -> bool | None:
        """Return whether it is locally stable.

        It is None where the disease-free state is no equilibrium, or the verdict is withheld.
        """
        return self._point.is_stable

    @property
    def eigenvalues(self) -> list[complex]:
        """Return the eigenvalues, the leading one first, without those that only shift a conserved total.

        With delays, they are the rightmost roots of the characteristic equation.
        """
        return self._point.spectrum.eigenvalues.tolist()

    @property
    def jacobian(self) -> Matrix:
        """Return the Jacobian. In discrete time it is that of one step."""
        return Matrix(self._point.jacobian)

    @property
    def characteristic_polynomial(self) -> sympy.Expr:
        """Return it factored, in the symbol λ, with a prime added if the spec has a λ of its own."""
        import sympy

        analysis, factors = self._point.analysis, self._point.characteristic_factors
        if not factors:
            raise analysis.checks.refusal(self._point.polynomial_description)
        name = EIGENVALUE.name
        while name in analysis.graph.parameters or name in analysis.graph.compartments:
            name += "'"
        return sympy.Mul(*(_as_sympy(factor.polynomial(ex.Name(name))) for factor in factors))

    @property
    def global_stability(self) -> Record:
        """Return whether it is proved to attract all solutions.

        The record has `verdict`, `condition`, `lyapunov`, `reason` and `argument`.
        """
        return records.for_python(records.proof(self._point.analysis, self._point.global_stability))

    @property
    def invasion(self) -> list[Record]:
        """Return `infected`, `value` and `formula` for each strain that an endemic equilibrium lacks."""
        return records.for_python(records.invasion(self._point))

    @property
    def critical_delays(self) -> list[Record]:
        """Return the lengths of the delays at which stability changes.

        Each record has `delay`, `value`, `period`, `stable_below` and `searched`.
        """
        return records.critical_delays(self._point)


@dataclass(frozen=True)
class Bifurcation:
    """The bifurcation at R0 = 1, with the coefficients a and b of Castillo-Chavez and Song (2004).

    `backward_if` is the condition on the parameters under which its `direction` is backward.
    """

    parameter: str
    critical_value: float
    a: float
    b: float
    direction: str
    a_formula: sympy.Expr | None = None
    backward_if: sympy.Basic | None = None


@dataclass(frozen=True)
class Bound:
    """An upper bound on the total of some compartments."""

    compartments: list[str]
    value: float
    formula: sympy.Expr


def _as_sympy(formula: ex.Expr | None) -> sympy.Expr | None:
    from compartc.analysis.exact.export import to_sympy

    return None if formula is None else to_sympy(formula)
