"""An analysis, as users hold it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.analysis import assumptions as caveats
from compartc.analysis import records
from compartc.analysis.depth import analysis_time, examine, with_infected
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.records import Record
from compartc.analysis.results import Bifurcation, Bound, Equilibrium, Reproduction, as_sympy, in_full
from compartc.analysis.time_dependence import LaterChanges, changes_missed_at
from compartc.api.arguments import warn
from compartc.diagnostics import CompartcError, Diagnostic, as_dicts, required
from compartc.language.printer import show
from compartc.model.flows.as_equations import written_equations
from compartc.simulate.folded import folded
from compartc.simulate.provenance import entry, provenance
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values
from compartc.tables.parameters import Setting

if TYPE_CHECKING:
    import pandas
    import sympy
    from matplotlib.axes import Axes

_OF_SMALL_MODELS = ("strains", "folds", "hopf", "bistable", "non_negative", "bounded")


class Analysis:
    """The equilibria, R0, stability and bifurcation of a model, which `Model.analyze` makes.

    Each part is worked out when it is first read. Formulas are SymPy expressions, or None. Parts that are not
    available for a large model are empty or None, or raise the error E307.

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
        unseen: LaterChanges | None = None,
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
            unseen,
            scheduled,
        )
        # The columns of a schedule, whose values at this time are among `values`.
        self._scheduled = scheduled
        self._outline, self._values, self._cautions = runner.outline, values, cautions
        folded_runner, folded_values = folded(with_infected(runner, infected), values)
        if unseen is None:
            unseen = changes_missed_at(
                folded_runner.program.graph, folded_values, analysis_time(folded_runner.program.graph, time)
            )
        examined = examine(folded_runner, folded_values, time, parameter, period, unseen)
        examined.refuse_if_undefined()
        examined.beyond.check_period()
        self._examined, self._scenario = examined, scenario
        self._full = examined if isinstance(examined, FullAnalysis) else None
        self.r0 = Reproduction(examined)
        # `Model.analyze` warns of the doubts. A part that fails its check later warns as it is read.
        _ = examined.doubts
        warn(caveats.withheld(examined))
        examined.numerics.checks.listener = lambda found: warn([found])

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, self._arguments

    def __repr__(self) -> str:
        return f"<Analysis of {self._examined.graph.name}: R0 = {self.r0.value:.6g}>"

    @property
    def infected(self) -> tuple[str, ...]:
        """Return the names of the infected compartments."""
        return self._examined.numerics.infected_names

    @property
    def equations(self) -> dict[str, sympy.Expr]:
        """Return the rate of change of each compartment, with lets written out."""
        graph = in_full(self._examined, "each equation").numerics.as_typed
        try:
            return {name: as_sympy(rate) for name, rate in written_equations(graph, open_lets=True).items()}
        except RecursionError:
            last = graph.lets[next(filter(graph.lets.__contains__, reversed(graph.order)))]
            message = "with their lets written out, the equations are nested too deeply"
            hint = '`to_dict()["equations"]` has them with the lets as names'
            raise CompartcError(graph.fault("E108", last.span, message, hint)) from None

    @cached_property
    def dfe(self) -> Equilibrium:
        """Return the disease-free equilibrium."""
        _ = self.r0.value
        return Equilibrium(self._examined)

    @cached_property
    def endemic(self) -> list[Equilibrium]:
        """Return the endemic equilibria, in order of prevalence."""
        return [Equilibrium(self._full, state) for state in self._full.endemic] if self._full else []

    @property
    def endemic_complete(self) -> bool:
        """Return whether it is proved that there are no other non-negative endemic equilibria."""
        return bool(self._full and self._full.is_endemic_complete)

    @property
    def bounds(self) -> list[Bound]:
        """Return the bound of each bounded population: its `compartments`, `value` and `formula`."""
        bounds = self._full.bounds if self._full else []
        return [Bound(names, value, as_sympy(formula)) for names, formula, value in bounds]

    @property
    def bifurcation(self) -> Bifurcation | None:
        """Return the bifurcation at R0 = 1, or None.

        It has `parameter`, `critical_value`, `a`, `b`, `direction`, `a_formula` and `backward_if`.
        """
        record = self._full and records.bifurcation(self._full, self._full.bifurcation)
        return Bifurcation(**vars(records.for_python(record))) if record else None

    def _of_small_models(self, name: str) -> Any:
        """Return a part that only a full analysis has. For a larger model it is empty or None."""
        study = self._full
        if not study:
            return None if name in ("non_negative", "bounded") else []
        if name == "strains":
            return records.strains(study)
        if name == "bistable":
            return study.followed.bistable if study.followed else []
        if name in ("hopf", "folds"):
            return records.special_points(study, "Hopf" if name == "hopf" else "fold")
        return records.proof(study, getattr(study.verdicts, name))

    @property
    def strains(self) -> list[Record]:
        """Return each infection that can persist alone, with `infected`, `r0` and `bifurcation`."""
        return records.for_python(self._of_small_models("strains"))

    @property
    def folds(self) -> list[Record]:
        """Return the folds along the bifurcation's parameter, with `parameter`, `value`, `r0` and `state`."""
        return records.for_python(self._of_small_models("folds"))

    @property
    def hopf(self) -> list[Record]:
        """Return the Hopf points, in the form of `folds`, with the cycles' `period` and `direction`."""
        return records.for_python(self._of_small_models("hopf"))

    @property
    def bistable(self) -> list[tuple[float, float]]:
        """Return the ranges of the bifurcation's parameter in which several equilibria are stable."""
        return list(self._of_small_models("bistable"))

    @property
    def non_negative(self) -> Record | None:
        """Return the verdict on whether solutions stay non-negative, or None."""
        return records.for_python(self._of_small_models("non_negative"))

    @property
    def bounded(self) -> Record | None:
        """Return the verdict on whether solutions stay bounded, or None."""
        return records.for_python(self._of_small_models("bounded"))

    @property
    def periodic(self) -> Record | None:
        """Return the threshold of a model that repeats in time, or None.

        It has `period`, `value`, `elasticities` and `critical_values`.
        """
        return records.for_python(records.periodic(self._examined))

    @property
    def outbreak(self) -> Record:
        """Return `final_size`, `herd_immunity` and `minor_outbreak`: each None where it has no meaning."""
        return records.for_python(records.outbreak(self._examined))

    @property
    def elasticities(self) -> dict[str, float]:
        """Return the elasticity of R0 to each parameter."""
        return dict(self._examined.elasticities)

    @property
    def critical_values(self) -> dict[str, float | None]:
        """Return the value of each parameter at which R0 is 1, or None where none was found."""
        return dict(self._full.critical_values) if self._full else {}

    @property
    def assumptions(self) -> list[str]:
        """Return the assumptions that the results rest on, as sentences."""
        return caveats.assumptions(self._examined)

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return what qualifies the results, and what was given up among the parts read so far."""
        return self._cautions + self._examined.doubts + caveats.unfinished(self._examined)

    def _provenance(self) -> list[dict[str, Any]]:
        """Return where each value came from, as the JSON lists it."""
        numerics, outline = self._examined.numerics, self._outline
        # A small stratified model is analysed stratum by stratum.
        changed = numerics.frozen.changed
        whole = {name: value for name, value in changed.items() if name in outline.slices}
        strata = (Setting(name, value) for name, value in changed.items() if name not in whole)
        arrays = numerics.runner.settable.check(strata, whole)
        entries = provenance(outline, self._scenario, self._values, numerics.parameters, arrays)
        return entries + [entry(name, np.nan, "schedule") for name in self._scheduled]

    def _findings(self) -> dict[str, Any]:
        """Work out and return the JSON's entries, up to the critical values."""
        study = self._examined
        return {
            "model": study.graph.name,
            "scenario": self._scenario,
            "at": study.frozen.time,
            "parameters": {
                name: np.asarray(value).tolist() for name, value in study.numerics.parameters.items()
            },
            "provenance": self._provenance(),
            "infected": list(self.infected),
            "equations": {
                name: show(rate) for name, rate in written_equations(study.numerics.as_typed).items()
            }
            if self._full
            else None,
            "r0": self.r0._to_dict(),
            "dfe": self.dfe._to_dict(),
            "bounds": [
                {"compartments": b.compartments, "value": b.value, "formula": show(b.formula)}
                for b in (self._full.bounds if self._full else [])
            ],
            "endemic": [point._to_dict() for point in self.endemic],
            "endemic_complete": self.endemic_complete,
            "bifurcation": records.for_json(
                self._full and records.bifurcation(self._full, self._full.bifurcation)
            ),
            **{name: records.for_json(self._of_small_models(name)) for name in _OF_SMALL_MODELS},
            "periodic": records.for_json(records.periodic(study)),
            "outbreak": records.for_json(records.outbreak(study)),
            "symbols": records.for_json(records.symbols(self._full)) if self._full else {},
            "elasticities": self.elasticities,
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the whole analysis, as `compartc analyze --json` prints it."""
        return self._findings() | {
            "critical_values": self.critical_values,
            "assumptions": self.assumptions,
            "warnings": as_dicts(self._outline.warnings, self.warnings),
        }

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the bifurcation diagram, on the Matplotlib axes `ax` or in a new figure. Return the axes."""
        from compartc.report.plots.bifurcation import plot_diagram

        return plot_diagram(in_full(self._examined, "the bifurcation diagram"), ax)

    def to_pandas(self) -> pandas.DataFrame:
        """Return a DataFrame with each parameter's elasticity of R0, and the value at which R0 is 1."""
        columns = {"elasticity": self.elasticities, "critical_value": self.critical_values}
        return (
            required("pandas", "data").DataFrame(columns, dtype=float).rename_axis("parameter").reset_index()
        )

    def _repr_html_(self) -> str:
        from compartc.report.paper.document import analysis_fragment

        return analysis_fragment(self._examined)
