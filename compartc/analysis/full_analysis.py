"""All that the analysis can say of a small model. Each part is worked out when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from compartc.algebra import equilibria, reproduction
from compartc.algebra.characteristic import Block, linearisation
from compartc.algebra.disease_free import Formulas, disease_free
from compartc.algebra.expand import Expander
from compartc.algebra.field import Budget, NoFormula
from compartc.algebra.frozen import Frozen
from compartc.algebra.totals import Bound, total_bounds
from compartc.analysis import bifurcation, newton
from compartc.analysis.diagram import Diagram, trace
from compartc.analysis.idle import Basis, basis_of
from compartc.analysis.numerics import Numerics
from compartc.analysis.plain import is_beyond_doubt
from compartc.analysis.stability import Spectrum, spectrum
from compartc.analysis.thresholds import Response
from compartc.analysis.transmission import transmission_parameters
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.simulate.trajectory import Vector
from compartc.spelling import did_you_mean, listed

T = TypeVar("T")

# The budget of each formula. Those for strata come at once, or are too long to read.
WORK, _WORK_WITH_STRATA = 3e6, 6e5
# The budgets of the numeric searches.
_WORK_OF_NEWTON, _WORK_OF_THRESHOLDS, _WORK_OF_DIAGRAM = 8e6, 8e6, 3e7
_MOST_ACTIVE = 120


class Threshold(NamedTuple):
    parameter: str
    value: float
    # The infected states of the strain whose own reproduction number is 1 there, if R0 is not.
    strain: tuple[str, ...] = ()


class FullAnalysis:
    def __init__(self, numerics: Numerics, parameter: str | None = None) -> None:
        """`parameter` is the one that the bifurcation varies."""
        self.numerics, self.frozen = numerics, numerics.frozen
        self.graph, self.infection = numerics.graph, numerics.infection
        self._parameter = parameter
        self._work = _WORK_WITH_STRATA if numerics.runner.outline.axes else WORK
        self._critical_values: dict[str, float | None] = {}
        # What has no formula, what the budget did not stretch to, and why there is no bifurcation, in words.
        self.gave_up: dict[str, None] = {}
        self.cut_short: dict[str, None] = {}
        self.no_bifurcation = ""
        if parameter is not None and parameter not in self.graph.parameters:
            hint = did_you_mean(parameter, self.graph.parameters)
            raise CompartcError(self.graph.fault("E504", None, f"there is no parameter `{parameter}`", hint))

    def attempt(self, what: str, derive: Callable[[Budget], T]) -> T | None:
        try:
            if len(self.infection.active) > _MOST_ACTIVE:
                raise NoFormula
            return derive(Budget(self._work))
        except (NoFormula, OverflowError, RecursionError):
            self.gave_up[what] = None
            return None

    # The disease-free state and R0

    @cached_property
    def _basis(self) -> Basis:
        def derive(frozen: Frozen, numbers: Numerics) -> Formulas:
            found = self.attempt(what, lambda budget: disease_free(frozen, budget, numbers.near_dfe))
            return found or Formulas({})

        what = "the disease-free state"
        basis = basis_of(self.numerics, derive)
        if basis.dfe.values:
            self.gave_up.pop(what, None)
        return basis

    @cached_property
    def dfe_formulas(self) -> Formulas:
        return self._basis.dfe

    @property
    def proviso(self) -> str:
        """What the formulas at the disease-free state take for granted, if anything."""
        flows = self._basis.without
        return f"while {listed(flows)} {'is' if len(flows) == 1 else 'are'} 0" if flows else ""

    def expander_at_dfe(self, budget: Budget) -> Expander:
        return reproduction.at_disease_free(
            self._basis.frozen, budget, self.dfe_formulas.values, self.numerics.near_dfe
        )

    @cached_property
    def r0_formula(self) -> tuple[ex.Expr | None, list[reproduction.Part]]:
        return self.attempt(
            "R0", lambda budget: reproduction.Reproduction(self.expander_at_dfe(budget)).r0()
        ) or (None, [])

    @cached_property
    def matrix_formulas(self) -> dict[str, reproduction.FormulaMatrix]:
        """F, V and K = F V⁻¹, as far as they can be had."""
        derived = self.attempt(
            "F and V", lambda budget: reproduction.Reproduction(self.expander_at_dfe(budget))
        )
        if derived is None:
            return {}
        matrices = dict(zip("FV", self.attempt("F and V", lambda _: derived.matrices()) or (), strict=False))
        product = self.attempt("the next-generation matrix", lambda _: derived.next_generation())
        return matrices | ({"K": product} if product else {})

    def value_of(self, formula: ex.Expr) -> float:
        """A formula's value. It may use `dfe(X)`."""

        def known(node: ex.Expr) -> ex.Expr:
            if isinstance(node, ex.Summary) and node.subject:
                return ex.exact(self.numerics.named(self.numerics.dfe)[node.subject])
            return ex.map_operands(node, known)

        return self.frozen.point(known(formula))

    def refuse_if_undefined(self) -> None:
        """A formula already meets the assumptions, and is quick. Without one, the numbers decide."""
        formula = self.r0_formula[0]
        if formula is None or not self.value_of(formula) > 0:
            _ = self.r0

    @property
    def doubts(self) -> list[Diagnostic]:
        """Whoever wants only formulas is spared the module, where those leave no room for doubt."""
        formulas, numerics = self.dfe_formulas.values, self.numerics
        is_plain = not numerics.has_numbers and formulas and is_beyond_doubt(self.frozen, formulas)
        return [] if is_plain else numerics.doubts

    @cached_property
    def r0(self) -> float:
        """The number, from the generated module. A formula that disagrees with it is withdrawn."""
        numerics = self.numerics
        formula = self.__dict__.get("r0_formula", (None,))[0]
        if (
            formula and not math.isclose(self.value_of(formula), numerics.r0, rel_tol=1e-7, abs_tol=1e-30)
        ) or not self._is_dfe_right():
            self.r0_formula, self.dfe_formulas, self.matrix_formulas = (None, []), Formulas({}), {}
            self.gave_up |= dict.fromkeys(["the disease-free state", "R0"])
        return numerics.r0

    def _is_dfe_right(self) -> bool:
        formulas, state = self.__dict__.get("dfe_formulas", Formulas({})).values, self.numerics.dfe
        values = self.numerics.named(state)
        slack = 1e-12 * np.abs(state).max()
        return all(
            math.isclose(self.frozen.point(f), values[x], rel_tol=1e-7, abs_tol=slack)
            for x, f in formulas.items()
        )

    @cached_property
    def dfe_spectrum(self) -> Spectrum:
        return spectrum(self.numerics, self.numerics.dfe, is_disease_free=True)

    @cached_property
    def bounds(self) -> list[Bound]:
        return (
            self.attempt("a bound on the population", lambda budget: total_bounds(self.frozen, budget)) or []
        )

    # Endemic equilibria

    @cached_property
    def _endemic(self) -> tuple[list[Vector], bool]:
        _ = self.r0
        try:
            if len(self.infection.active) > _MOST_ACTIVE:
                raise NoFormula
            solutions, is_complete = equilibria.endemic_points(self.frozen, Budget(self._work))
            points = list(map(np.array, solutions))
        except (NoFormula, OverflowError, RecursionError):
            points, is_complete = newton.search(self.numerics, budget := Budget(_WORK_OF_NEWTON)), False
            self.cut_short |= {"the search for endemic equilibria": None} if budget.is_spent else {}
        return sorted(points, key=lambda point: point[self.numerics.infected].sum()), is_complete

    @property
    def endemic(self) -> list[Vector]:
        """In order of prevalence."""
        return self._endemic[0]

    @property
    def is_endemic_complete(self) -> bool:
        return self._endemic[1]

    def endemic_formulas(self, state: Vector) -> Formulas:
        named = self.numerics.named(state)
        found = self.attempt(
            "an endemic state", lambda budget: equilibria.endemic_formulas(self.frozen, budget, named)
        )
        point = self.frozen.at(named)
        is_right = found and all(
            math.isclose(point(f), named[x], rel_tol=1e-5) for x, f in found.values.items()
        )
        if found and is_right:
            return found
        self.gave_up["an endemic state"] = None
        return Formulas({})

    def linearisation(self, state: Vector | None) -> tuple[reproduction.FormulaMatrix, list[Block]] | None:
        """At an endemic state, in terms of its compartments; or with None, at the disease-free one."""

        def derive(budget: Budget) -> tuple[reproduction.FormulaMatrix, list[Block]]:
            if state is None:
                return linearisation(self.expander_at_dfe(budget))
            named = self.numerics.named(state)
            expand = Expander(self.frozen, budget, lambda: named)
            for name, value in named.items():
                expand.bind(
                    name, expand.field.generator(ex.Name(name), value) if value else expand.field.zero
                )
            return linearisation(expand)

        return self.attempt("a Jacobian", derive)

    # Parameters

    @cached_property
    def _response(self) -> Response:
        _ = self.r0_formula, self.r0
        return Response(self.numerics, None if self.proviso else self.r0_formula[0])

    def elasticity(self, name: str) -> float:
        """For an array, to all of its strata rising by the same share."""
        strata = [name] if name in self.graph.parameters else self.numerics.runner.outline.strata(name)
        return sum(map(self._response.elasticity, strata))

    @cached_property
    def elasticities(self) -> dict[str, float]:
        found = {name: self.elasticity(name) for name in self.graph.parameters}
        outline = self.numerics.runner.outline
        arrays = [name for name in outline.parameters if name not in found]
        return {
            name: round(sum(map(found.__getitem__, outline.strata(name))), 9) + 0.0 for name in arrays
        } | found

    def critical_value(self, name: str) -> float | None:
        if name not in self._critical_values:
            self._critical_values[name] = self._response.critical_value(name)
        return self._critical_values[name]

    @cached_property
    def critical_values(self) -> dict[str, float | None]:
        return self._critical_values_through(set(self.graph.parameters))

    @cached_property
    def chief_critical_values(self) -> dict[str, float | None]:
        """Enough for a page without strata, which still says whether any lies outside its range."""
        declared = self.numerics.runner.outline.parameters
        return self._critical_values_through(
            {name for name, item in self.graph.parameters.items() if name in declared or item.bounds}
        )

    def _critical_values_through(self, wanted: set[str]) -> dict[str, float | None]:
        """As many as the budget allows, up to the last wanted. Strata go last, else the strongest first."""
        declared, response = self.numerics.runner.outline.parameters, self._response
        found: dict[str, float | None] = {}
        strongest = sorted(
            self.graph.parameters,
            key=lambda name: (name not in declared, -abs(np.nan_to_num(self.elasticities[name]))),
        )
        budget = Budget(_WORK_OF_THRESHOLDS)
        for name in strongest:
            if wanted <= found.keys():
                break
            if budget.is_spent:
                self.cut_short[f"the critical values of {len(strongest) - len(found):,} parameters"] = None
                break
            found[name] = self.critical_value(name)
            budget.spend(response.work_for[name])
        return {name: found[name] for name in self.graph.parameters if name in found}

    def is_out_of_range(self, name: str, value: float | None) -> bool:
        low, high = self.graph.parameters[name].bounds or (-math.inf, math.inf)
        return value is not None and not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high)

    @cached_property
    def _candidates(self) -> list[str]:
        """Unless one was chosen: those of the leading infection's transmission, the strongest first."""
        if self._parameter:
            return [self._parameter]
        _, names = self.r0, self.numerics.infected_names
        leading = [names[k] for k in self.numerics.strains[0]] if self.numerics.strains else names

        def rank(name: str) -> tuple[float, bool]:
            strength = round(np.nan_to_num(self.elasticities[name]), 6)
            return -strength, not name.lower().startswith(("beta", "β"))

        groups = transmission_parameters(self.graph, self.infection, leading)
        return [name for group in groups for name in sorted(group, key=rank)[:8]]

    @cached_property
    def threshold(self) -> Threshold | None:
        """Where another strain keeps R0 above 1, it is the threshold of the strain in question."""
        for name in self._candidates:
            if (value := self.critical_value(name)) is not None:
                return Threshold(name, value)
            strains, names = self.numerics.strains, self.numerics.infected_names
            for strain in strains[: None if self._parameter else 1] if len(strains) > 1 else ():
                if (value := self._response.critical_value(name, strain)) is not None:
                    return Threshold(name, value, tuple(names[k] for k in strain))
        return None

    @property
    def parameter(self) -> str | None:
        """The one that the bifurcation varies."""
        return self.threshold.parameter if self.threshold else next(iter(self._candidates), None)

    @cached_property
    def bifurcation(self) -> bifurcation.Coefficients | None:
        name = self.parameter
        try:
            if name is None:
                raise bifurcation.NoBranch("no parameter belongs to transmission alone")
            if self.threshold is None:
                others = " alone" * (len(self._candidates) > 1)
                raise bifurcation.NoBranch(
                    f"no value of `{name}`{others} gives R0 = 1: choose another parameter"
                )
            if self.numerics.has_imports:
                raise bifurcation.NoBranch(
                    "cases arise without infection, so R0 = 1 is not a sharp threshold"
                )
            if not self.numerics.is_at_rest:
                raise bifurcation.NoBranch("the population does not come to rest")
            return bifurcation.coefficients(self.numerics.with_parameter(name, self.threshold.value), name)
        except bifurcation.NoBranch as reason:
            self.no_bifurcation = str(reason)
        except CompartcError:
            self.no_bifurcation = f"the disease-free state does not persist as `{name}` changes"
        return None

    @cached_property
    def diagram(self) -> Diagram:
        if self.parameter is None:
            message = "a bifurcation diagram needs a parameter to vary"
            hint = "declare the transmission rate with `param`, or choose one with `--parameter`"
            raise CompartcError(self.graph.fault("E307", None, message, hint))
        critical, budget = self.threshold and self.threshold.value, Budget(_WORK_OF_DIAGRAM)
        found = trace(self.numerics, self.parameter, critical, self.bifurcation, self.endemic, budget)
        self.cut_short |= {"the ends of the bifurcation diagram's branches": None} if budget.is_spent else {}
        return found
