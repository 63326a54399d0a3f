"""All that the analysis can say of one situation. Each part is worked out when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from compartc.analysis import bifurcation, newton
from compartc.analysis.diagram import Diagram, trace
from compartc.analysis.situation import Situation
from compartc.analysis.stability import Spectrum, spectrum
from compartc.analysis.thresholds import Response
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.simulate.trajectory import Vector
from compartc.spelling import did_you_mean
from compartc.symbolic import equilibria, reproduction
from compartc.symbolic.characteristic import Block, linearisation
from compartc.symbolic.expand import Expander
from compartc.symbolic.field import Budget, NoFormula
from compartc.symbolic.totals import Bound, total_bounds

T = TypeVar("T")

# For each formula, and for each numeric search.
SECONDS = 4.0
# Formulas for strata come at once or are too long to read.
_SECONDS_WITH_STRATA = 1.0
_MOST_ACTIVE = 120


class Study:
    def __init__(self, situation: Situation, parameter: str | None = None) -> None:
        """`parameter` is the one that the bifurcation varies."""
        self.situation, self.frozen = situation, situation.frozen
        self.graph, self.infection = situation.graph, situation.infection
        self._parameter = parameter
        self._seconds = _SECONDS_WITH_STRATA if situation.runner.outline.axes else SECONDS
        self._critical_values: dict[str, float | None] = {}
        # What has no formula, and why there is no bifurcation, in words.
        self.gave_up: dict[str, None] = {}
        self.no_bifurcation = ""
        if parameter is not None and parameter not in self.graph.parameters:
            hint = did_you_mean(parameter, self.graph.parameters)
            raise CompartcError(self.graph.fault("E504", None, f"there is no parameter `{parameter}`", hint))

    def attempt(self, what: str, derive: Callable[[Budget], T]) -> T | None:
        try:
            if len(self.infection.active) > _MOST_ACTIVE:
                raise NoFormula
            return derive(Budget(self._seconds))
        except (NoFormula, OverflowError, RecursionError):
            self.gave_up[what] = None
            return None

    # The disease-free state and R0

    @cached_property
    def dfe_formulas(self) -> equilibria.Formulas:
        found = self.attempt(
            "the disease-free state",
            lambda budget: equilibria.disease_free(self.frozen, budget, self.situation.near_dfe),
        )
        return found or equilibria.Formulas({})

    def expander_at_dfe(self, budget: Budget) -> Expander:
        return reproduction.at_disease_free(
            self.frozen, budget, self.dfe_formulas.values, self.situation.near_dfe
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
                return ex.exact(self.situation.named(self.situation.dfe)[node.subject])
            return ex.map_operands(node, known)

        return self.frozen.point(known(formula))

    def refuse_if_undefined(self) -> None:
        """A formula already meets the assumptions, and is quick. Without one, the numbers decide."""
        formula = self.r0_formula[0]
        if formula is None or not self.value_of(formula) > 0:
            _ = self.r0

    @cached_property
    def r0(self) -> float:
        """The number, from the generated module. A formula that disagrees with it is withdrawn."""
        situation = self.situation
        situation.refuse_meaningless_zero()
        formula = self.__dict__.get("r0_formula", (None,))[0]
        if formula and not math.isclose(self.value_of(formula), situation.r0, rel_tol=1e-7, abs_tol=1e-30):
            self.r0_formula, self.dfe_formulas, self.matrix_formulas = (None, []), equilibria.Formulas({}), {}
            self.gave_up |= dict.fromkeys(["the disease-free state", "R0"])
        return situation.r0

    @cached_property
    def dfe_spectrum(self) -> Spectrum:
        return spectrum(self.situation, self.situation.dfe, is_disease_free=True)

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
            solutions, is_complete = equilibria.endemic_points(self.frozen, Budget(self._seconds))
            points = list(map(np.array, solutions))
        except (NoFormula, OverflowError, RecursionError):
            points, is_complete = newton.search(self.situation, Budget(self._seconds)), False
        return sorted(points, key=lambda point: point[self.situation.infected].sum()), is_complete

    @property
    def endemic(self) -> list[Vector]:
        """In order of prevalence."""
        return self._endemic[0]

    @property
    def is_endemic_complete(self) -> bool:
        return self._endemic[1]

    def endemic_formulas(self, state: Vector) -> equilibria.Formulas:
        named = self.situation.named(state)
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
        return equilibria.Formulas({})

    def linearisation(self, state: Vector | None) -> tuple[reproduction.FormulaMatrix, list[Block]] | None:
        """At an endemic state, in terms of its compartments; or with None, at the disease-free one."""

        def derive(budget: Budget) -> tuple[reproduction.FormulaMatrix, list[Block]]:
            if state is None:
                return linearisation(self.expander_at_dfe(budget))
            named = self.situation.named(state)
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
        return Response(self.situation, self.r0_formula[0])

    def elasticity(self, name: str) -> float:
        """For an array, to all of its strata rising by the same share."""
        strata = [name] if name in self.graph.parameters else self.situation.runner.outline.strata(name)
        return sum(map(self._response.elasticity, strata))

    @cached_property
    def elasticities(self) -> dict[str, float]:
        found = {name: self.elasticity(name) for name in self.graph.parameters}
        outline = self.situation.runner.outline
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
        """One is left out if time ran out before its turn. Strata go last, else the strongest first."""
        budget = Budget(2 * self._seconds)
        declared = self.situation.runner.outline.parameters
        strongest = sorted(
            self.graph.parameters,
            key=lambda name: (name not in declared, -abs(np.nan_to_num(self.elasticities[name]))),
        )
        found = {name: self.critical_value(name) for name in strongest if not budget.is_spent}
        return {name: found[name] for name in self.graph.parameters if name in found}

    @cached_property
    def parameter(self) -> str | None:
        """Unless one was chosen: the parameter of transmission that raises R0 most, and can bring it to 1."""
        if self._parameter:
            return self._parameter
        graph, new = self.graph, self.infection.new_flows
        transmitting = graph.reads(*(graph.flows[k].rate for k in new))
        elsewhere = graph.reads(*(flow.rate for k, flow in enumerate(graph.flows) if k not in new))
        elsewhere |= graph.reads(*(item.initial for item in graph.compartments.values()))

        def rank(name: str) -> tuple[bool, float, bool]:
            is_only_transmission = name in transmitting and name not in elsewhere
            strength = round(np.nan_to_num(self.elasticities[name]), 6)
            return not is_only_transmission, -strength, not name.lower().startswith(("beta", "β"))

        ranked = sorted(graph.parameters, key=rank)
        strongest = sorted(ranked[8:], key=lambda name: -abs(np.nan_to_num(self.elasticities[name])))
        able = (name for name in (*ranked[:8], *strongest[:3]) if self.critical_value(name) is not None)
        return next(able, next(iter(ranked), None))

    @cached_property
    def bifurcation(self) -> bifurcation.Coefficients | None:
        name = self.parameter
        try:
            if name is None or (value := self.critical_value(name)) is None:
                raise bifurcation.NoBranch(
                    f"no value of `{name}` gives R0 = 1" if name else "there are no parameters"
                )
            if self.situation.imports:
                raise bifurcation.NoBranch(
                    "cases arise without infection, so R0 = 1 is not a sharp threshold"
                )
            return bifurcation.coefficients(self.situation.with_parameter(name, value), name)
        except bifurcation.NoBranch as reason:
            self.no_bifurcation = str(reason)
        except CompartcError:
            self.no_bifurcation = f"the disease-free state does not persist as `{name}` changes"
        return None

    @cached_property
    def diagram(self) -> Diagram:
        if self.parameter is None:
            message = "a bifurcation diagram needs a parameter to vary"
            raise CompartcError(
                self.graph.fault("E307", None, message, "declare the transmission rate with `param`")
            )
        return trace(
            self.situation,
            self.parameter,
            self.critical_value(self.parameter),
            self.bifurcation,
            self.endemic,
        )
