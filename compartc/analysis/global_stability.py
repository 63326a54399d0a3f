"""What holds for all solutions: proved by a certificate, false by a counter-example, or else unknown."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from compartc.analysis.exact.proofs import invariance
from compartc.analysis.exact.proofs.perron import disease_free_stability
from compartc.analysis.exact.proofs.system import RationalSystem
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem, prove_in_symbols_or_numbers
from compartc.analysis.exact.proofs.volterra import endemic_stability
from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.exact.statements import Sentence, in_words, series
from compartc.analysis.numeric.stability import Spectrum, spectrum
from compartc.language import expressions as ex
from compartc.model.capabilities import Operation, objection
from compartc.model.evaluate import Point, evaluate
from compartc.model.graph import Event
from compartc.model.timeline import as_timed
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.analysis.model_analysis import ModelAnalysis

_SHARE_OF_WORK = 0.1


class ProofResult(NamedTuple):
    """The result of trying to prove a property of all solutions.

    `verdict` is "proved", "false" or "unknown", at the present values.
    """

    verdict: str
    reason: Sentence
    # There may be a theorem even though its hypothesis is not met.
    theorem: Theorem | None = None
    hypothesis: ex.Expr | None = None
    # The parameters that events change, to values that the theorem may not cover.
    changed: tuple[str, ...] = ()

    @property
    def condition(self) -> Sentence:
        """Return the conditions under which the theorem holds, or nothing if there is no theorem."""
        if not self.theorem:
            return ()
        first = (self.hypothesis, ", ") if self.hypothesis else ()
        names = series([ex.Name(x) for x in self.changed]) if self.changed else ()
        parameter_conditions = self.theorem.parameter_conditions
        if parameter_conditions is None:
            until = (", and so only until an event changes ", *names) if names else ()
            return (*first, "at these values", *until)
        kept = (", and so only while the events that change ", *names, " keep to that") if names else ()
        restrictions = (" with ", *series(parameter_conditions)) if parameter_conditions else ()
        return (*first, "for all positive parameters", *restrictions, *kept)

    @property
    def is_general(self) -> bool:
        """Return whether the theorem holds for a region of parameters, and not just at their values."""
        return self.theorem is not None and self.theorem.parameter_conditions is not None


class GlobalProofs:
    """Proofs of non-negativity, boundedness and global stability, each tried when first asked for.

    The arguments themselves are in `exact/proofs`. This class tries them, and tests what they prove against
    the numbers.
    """

    def __init__(self, analysis: ModelAnalysis) -> None:
        self._analysis = analysis
        # With the lets written out, terms can cancel.
        self._formulas = analysis.expanded_formulas
        self._numerics = self._formulas.numerics
        self._graph = self._formulas.graph
        self._initial = analysis.frozen.initial
        # Why the theorems do not cover this kind of model, or "". A counter-example may still refute.
        refused = objection(Operation.PROOFS, self._numerics.runner.outline.features)
        self._objection = refused.message if refused else ""

    def _proof(self, prove: Callable[[Budget, bool], Theorem], premises: list[ProofResult]) -> ProofResult:
        """Try a proof that needs the results in `premises`: in symbols, or else at the present values.

        `prove(budget, as_numbers)` returns a theorem, or raises `ProofObstacle`.
        """
        if self._objection:
            return ProofResult("unknown", (self._objection,))
        for premise in premises:
            if premise.verdict != "proved":
                return ProofResult("unknown", premise.reason)
        try:
            theorem = self._formulas.attempt(
                lambda budget: prove_in_symbols_or_numbers(lambda as_numbers: prove(budget, as_numbers)),
                share=_SHARE_OF_WORK,
            )
        except ProofObstacle as obstacle:
            return ProofResult("unknown", obstacle.args)
        if not theorem:
            return ProofResult("unknown", ("the algebra did not fit its budget",))
        if not all(premise.is_general for premise in premises):
            theorem = theorem._replace(parameter_conditions=None)
        for condition in theorem.parameter_conditions or ():
            if not self._holds(condition):
                return self._withheld(
                    f"its condition `{in_words((condition,))}` is false at these values", theorem
                )
        return ProofResult("proved", theorem.summary, theorem)

    def _holds(self, condition: ex.Expr) -> bool:
        """Return whether a condition on the parameters and R0 is true here, but for rounding."""
        assert isinstance(condition, ex.Compare)
        values = self._formulas.frozen.point.values

        def value_of(formula: ex.Expr) -> float:
            return evaluate(formula, values.__getitem__, lambda _: self._numerics.r0)

        return bool(value_of(condition)) or math.isclose(*map(value_of, condition.operands), rel_tol=1e-9)

    def _withheld(self, evidence: str, theorem: Theorem) -> ProofResult:
        """Warn that the evidence contradicts a theorem, and return "unknown"."""
        result = f"the proof that {in_words(theorem.summary)}"
        self._formulas.checks.confirm(False, result, "it should hold here", evidence)
        return ProofResult("unknown", (f"a proof is withheld, as {evidence}",))

    def _confirmed(self, result: ProofResult, counterexamples: Iterator[Sentence]) -> ProofResult:
        """Return a proof of global stability unless its hypothesis is false, or the numbers refute it."""
        if result.verdict != "proved" or not result.theorem:
            return result
        if result.hypothesis and not self._holds(result.hypothesis):
            return self._withheld(
                f"it needs {in_words((result.hypothesis,))}, and R0 is {self._numerics.r0:.7g}",
                result.theorem,
            )
        if example := next(counterexamples, None):
            return self._withheld(in_words(example), result.theorem)
        return result

    @cached_property
    def non_negative(self) -> ProofResult:
        """Return whether no compartment can fall below 0."""
        frozen = self._formulas.frozen
        rounding = 1e-12 * sum(np.abs(value).sum() for value in self._initial.values())
        for name, value in self._initial.items():
            if np.min(value) < -rounding:
                return ProofResult("false", (ex.Name(name), " starts below 0"))
        result = self._proof(
            lambda budget, as_numbers: invariance.non_negative(frozen, budget, as_numbers), []
        )._replace(changed=self._changed_later)
        is_open = not (result.theorem or self._objection)
        example = next(self._positivity_counterexamples(), None) if is_open else None
        return ProofResult("false", example) if example else result

    def _positivity_counterexamples(self) -> Iterator[Sentence]:
        """Yield descriptions of states in which an empty compartment falls."""
        frozen, graph = self._formulas.frozen, self._graph
        start = self._numerics.named(self._numerics.dfe)
        size = sum(start.values()) or 1.0
        empty = dict.fromkeys(graph.compartments, 0.0)
        changes = [(x.changes, x.rate) for x in graph.flows]
        point_of = cache(lambda state: frozen.at(empty | dict(state)))
        for name in graph.compartments:
            terms = [(change[name], rate) for change, rate in changes if name in change]
            read = graph.reads(*(rate for _, rate in terms))
            alone = ({x: k * size} for k in (1, 1000) for x in start if x in read)
            for trial in (start, dict.fromkeys(start, size / len(start)), *alone, {}):
                state = tuple((x, v) for x, v in trial.items() if v and x != name)
                # Close by too, or the fall may be rounding within one rate.
                nearby = (tuple((x, k * v) for x, v in state) for k in (1, 1 - 1e-6, 1 + 1e-6))
                if all(_rate_of_decline(point_of(x), terms) for x in nearby):
                    filled = [ex.Compare((ex.Name(x), _rounded(v)), "==") for x, v in state]
                    where = (*series(filled), ", and all else is 0") if filled else ("all are 0",)
                    yield (
                        ex.Name(name),
                        " falls below 0, at the rate ",
                        _rate_of_decline(point_of(state), terms),
                        ", from where ",
                        *where,
                    )

    @cached_property
    def bounded(self) -> ProofResult:
        """Return whether all solutions are bounded."""
        frozen = self._formulas.frozen
        return self._proof(
            lambda budget, as_numbers: invariance.bounded(frozen, budget, as_numbers), [self.non_negative]
        )._replace(changed=self._changed_later)

    @cached_property
    def _changed_later(self) -> tuple[str, ...]:
        """Return the parameters of the flows that an event may yet set."""
        graph, numerics = self._numerics.runner.program.graph, self._numerics
        now = Point(graph, numerics.frozen.time, numerics.parameters)
        read = graph.rests_on(*graph.rates)

        def is_past(event: Event) -> bool:
            timed = None if event.period else as_timed(graph, event)
            return bool(timed and np.max(now.everywhere(timed.trigger)) <= numerics.frozen.time)

        assigned = (x.target for event in graph.own_events if not is_past(event) for x in event.assignments)
        return tuple(x for x in dict.fromkeys(assigned) if x in graph.parameters and x in read)

    @cached_property
    def _neglected_changes(self) -> Sentence:
        """Return why the equations with time frozen do not decide the long run, if they do not."""
        graph = self._graph
        if seasons := [x.message for x in self._numerics.assumption_warnings if x.code == "W305"]:
            return (seasons[0],)
        events = self._numerics.runner.program.graph.events
        triggered = [event for event in events if not as_timed(graph, event)]
        if triggered:
            return (f"`{graph.source.excerpt(triggered[0].span)}` depends on the state, and is not applied",)
        return ()

    def _stability(
        self, methods: list[Callable[[RationalSystem], Theorem]], premises: list[ProofResult]
    ) -> ProofResult:
        """Try each method of proving global stability in turn, unless R0 is withheld.

        If none succeeds, the result is that of the first.
        """
        if not self._numerics.is_r0_confirmed and not self._objection:
            return ProofResult("unknown", ("R0 is withheld",))
        frozen, dfe = self._formulas.frozen, self._formulas.dfe_formulas.values

        def try_method(prove: Callable[[RationalSystem], Theorem]) -> ProofResult:
            return self._proof(
                lambda budget, as_numbers: prove(RationalSystem(frozen, budget, as_numbers, dfe)), premises
            )

        failures = []
        for result in map(try_method, methods):
            if result.theorem and result.theorem.applies:
                return result
            failures.append(result)
        return failures[0]

    def _note_frozen_time(self, result: ProofResult) -> ProofResult:
        """Return the result with the time added to its reason, if the model changes in a run."""
        if not self._numerics.runner.program.graph.changes_in_a_run or result.verdict == "unknown":
            return result
        return result._replace(
            reason=(*result.reason, f", in the model as it is at t = {self._formulas.frozen.time:g}")
        )

    @cached_property
    def disease_free(self) -> ProofResult:
        """Return whether the disease-free state attracts all solutions."""
        if self._neglected_changes:
            return ProofResult("unknown", self._neglected_changes)
        result = self._stability([disease_free_stability], [self.non_negative, self.bounded])
        if result.theorem and not result.theorem.applies:
            result = ProofResult(
                "unknown", ("R0 is not below 1",), result.theorem if result.is_general else None
            )
        result = result._replace(hypothesis=ex.Compare((ex.R0, ex.ONE), "<"))
        result = self._confirmed(result, self._against_disease_free())
        if result.verdict != "proved":
            example = next(self._against_disease_free(), None)
            if example:
                result = result._replace(verdict="false", reason=example)
        return self._note_frozen_time(result)

    def _against_disease_free(self) -> Iterator[Sentence]:
        """Yield reasons why the disease-free state is not globally stable."""
        numerics = self._numerics
        if numerics.has_imports:
            yield ("cases arise without infection, so it is no equilibrium",)
        if not numerics.is_at_rest:
            return
        at_dfe = spectrum(numerics, numerics.dfe, is_disease_free=True)
        if _is_unstable(at_dfe):
            yield ("it is unstable",)
        for k, state in enumerate(self._analysis.endemic, 1):
            yield self._endemic_counterexample(k, state)
        if at_dfe.n_neutral > len(numerics.conservation_laws) and self._has_neighbouring_dfe():
            yield ("other states without infection are at rest too, as after an outbreak",)

    def _endemic_counterexample(self, k: int, state: Vector) -> Sentence:
        return (
            f"endemic equilibrium {k}, with ",
            float(state[self._numerics.infected].sum()),
            " infected, stays where it is",
        )

    def _has_neighbouring_dfe(self) -> bool:
        """Return whether another disease-free equilibrium lies along the Jacobian's null vector."""
        numerics = self._numerics
        dfe = numerics.dfe
        uninfected = np.setdiff1d(np.arange(len(numerics.names)), numerics.infected)
        system = np.vstack([numerics.jacobian(dfe), numerics.conservation_laws])[:, uninfected]
        for sign in (0.1, -0.1):
            state = np.array(dfe)
            state[uninfected] += sign * dfe.max() * np.linalg.svd(system)[2][-1]
            sizes = np.abs(numerics.jacobian(state)) @ np.abs(state)
            if (
                state.min() >= -1e-14 * dfe.max()
                and (np.abs(numerics.rates(state)) <= 1e-13 * sizes.max()).all()
            ):
                return True
        return False

    @cached_property
    def of_any_positive_state(self) -> ProofResult:
        """Return whether any positive equilibrium is globally stable.

        The proof does not need the equilibrium's values, nor that there is one.
        """
        result = self._stability([endemic_stability], [self.non_negative])
        above = ex.Compare((ex.R0, ex.ONE), ">")
        return (
            result._replace(hypothesis=above) if result.theorem and not self._numerics.has_imports else result
        )

    def endemic(self, state: Vector) -> ProofResult:
        """Return whether `state` attracts every solution that starts with all compartments positive."""
        if self._neglected_changes:
            return ProofResult("unknown", self._neglected_changes)
        if example := next(self._against_endemic(state), None):
            return self._note_frozen_time(ProofResult("false", example))
        if empty := [name for name, value in self._numerics.named(state).items() if not value]:
            return ProofResult(
                "unknown",
                ("Volterra functions need every compartment positive, and ", ex.Name(empty[0]), " is 0"),
            )
        return self._note_frozen_time(self._confirmed(self.of_any_positive_state, iter(())))

    def _against_endemic(self, state: Vector) -> Iterator[Sentence]:
        """Yield reasons why an endemic equilibrium is not globally stable."""
        numerics = self._numerics
        if _is_unstable(spectrum(numerics, state)):
            yield ("it is unstable",)
        for k, other in enumerate(self._analysis.endemic, 1):
            if not np.array_equal(other, state) and (other.all() or spectrum(numerics, other).is_stable):
                yield self._endemic_counterexample(k, other)
        if numerics.is_dfe_at_rest and spectrum(numerics, numerics.dfe).is_stable:
            yield ("the disease-free state is stable too",)


def _is_unstable(at_equilibrium: Spectrum) -> bool:
    """Return whether a growth rate is positive by more than rounding explains."""
    return bool(
        at_equilibrium.growth_rates.max(initial=-np.inf)
        > 1e-11 * np.abs(at_equilibrium.eigenvalues).max(initial=0.0)
    )


def _rate_of_decline(point: Point, flows: list[tuple[float, ex.Expr]]) -> float:
    """Return how fast these multiples of rates lower a compartment, or 0 if they do not."""
    terms = [change * point(rate) for change, rate in flows]
    return -sum(terms) if sum(terms) < -1e-9 * sum(map(abs, terms)) else 0.0


def _rounded(value: float) -> ex.Expr:
    return ex.exact(float(f"{value:.6g}"))
