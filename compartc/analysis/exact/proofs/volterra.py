"""Global stability of a positive equilibrium, by a sum of Volterra functions.

Let h(z) = z - 1 - log(z), which is positive but at z = 1, and let L add up c x* h(x / x*) over the
compartments x. Write each term of an equation as its value at the equilibrium times a ratio m. As the
terms of an equation add up to 0 there, L' is exactly the sum of c * value * (h(m) - h(m x* / x)).
The weights c make the positive parts cancel. For the infected they solve the equations of the weighted
graph of Shuai and van den Driessche (2013), whose solution is Kirchhoff's sum over trees.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable

import flint

from compartc.analysis.exact.linear_algebra import null_space, solve_linear
from compartc.analysis.exact.proofs.system import RationalSystem, TotalBound
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem
from compartc.analysis.exact.rational_functions import ExactNumber, RationalFunction, depends_on
from compartc.analysis.exact.statements import Display, Passage, names, series, starred
from compartc.analysis.exact.symbols import unused
from compartc.language import expressions as ex

# A ratio m, known by the factors of its term that depend on the state: each as text, with its power.
Ratio = frozenset[tuple[str, int]]


def endemic_stability(system: RationalSystem) -> Theorem:
    """Prove global stability among all positive states, or else those whose totals have settled."""
    try:
        return _VolterraFunction(system, []).theorem()
    except ProofObstacle as obstacle:
        try:
            totals = system.fix_settled_totals()
        except ProofObstacle:
            raise obstacle from None
        if not totals:
            raise
        return _VolterraFunction(system, totals).theorem()


class _VolterraFunction:
    """The construction of L, and the check that it decreases.

    In a coefficient, a compartment's generator stands for its value at the equilibrium.

    Attributes:
        _members: The compartments in L: all that new infections depend on.
        _entry: The first compartment that new infections enter. Its weight is 1.
        _ratio_of: The ratio x / x* of each member.
        _terms: The terms of each member's equation, by their ratios.
        _factors: The polynomial that each factor's text stands for.
        _saturated: The ratios that have been bounded by that of a member, each with that member.
    """

    def __init__(self, system: RationalSystem, totals: list[TotalBound]) -> None:
        self._system = system
        self._field = system.field
        self._totals = totals
        self._factors: dict[str, RationalFunction] = {}
        infection, graph = system.frozen.infection, system.graph
        entries = [x for k in infection.new_flows for x in graph.flows[k].ends(1) if x in infection.infected]
        if not entries:
            raise ProofObstacle("no flow is a new infection")
        self._entry = entries[0]
        self._members = self._upstream(entries)
        self._ratio_of = {name: self._ratio_in(system(ex.Name(name))) for name in self._members}
        self._terms: dict[str, dict[Ratio, RationalFunction]] = {
            name: defaultdict(lambda: system.field.zero) for name in self._members
        }
        for flow in graph.flows:
            for name, change in flow.changes.items():
                if name not in self._members:
                    continue
                for term in self._summands(flow.rate):
                    if term:
                        self._terms[name][self._ratio_in(term)] += self._field.number(change) * term
        # For each ratio m, what each compartment's weight is multiplied by in the coefficient of h(m).
        self._multipliers: dict[Ratio, dict[str, RationalFunction]] = defaultdict(
            lambda: dict.fromkeys(self._members, system.field.zero)
        )
        for name, terms in self._terms.items():
            for ratio, value in terms.items():
                self._multipliers[ratio][name] += value
                self._multipliers[_quotient(ratio, self._ratio_of[name])][name] -= value
        self._multipliers.pop(frozenset(), None)  # h(1) is 0
        self._saturated = self._merge_saturation()

    def _upstream(self, entries: list[str]) -> list[str]:
        """Return the compartments that new infections depend on, directly or not."""
        system = self._system
        upstream = list(dict.fromkeys(entries))
        for name in upstream:  # a breadth-first search: the list grows as it is read
            upstream += [
                x
                for x, i in system.generator_of.items()
                if x not in upstream and system.equations[name].depends_on([i])
            ]
        return [name for name in system.active if name in upstream]

    def _summands(self, formula: ex.Expr) -> list[RationalFunction]:
        """Return the terms of a formula, with sums that depend on the state multiplied out."""
        system = self._system
        whole = self._system.rate_of(formula)
        if not whole.depends_on(system.unknowns):
            return [whole]
        match formula:
            case ex.Name(name) if name in system.graph.lets:
                return self._summands(system.graph.lets[name].value)
            case ex.Sum(terms):
                return [summand for term in terms for summand in self._summands(term)]
            case ex.Minus((operand,)):
                return [-summand for summand in self._summands(operand)]
            case ex.Product() as product:
                coefficient = self._field.one / math.prod(
                    map(system, product.denominators), start=self._field.one
                )
                choices = itertools.product(*map(self._summands, product.numerators))
                return [math.prod(choice, start=coefficient) for choice in choices]
        return [whole]

    def _ratio_in(self, term: RationalFunction) -> Ratio:
        """Return a term's factors that depend on the state. Each must have a fixed sign."""
        powers = Counter[str]()
        for side, polynomial in ((1, term.numerator), (-1, term.denominator)):
            self._field.budget.check(polynomial, 40)
            for factor, power in polynomial.factor()[1]:
                if depends_on(factor, self._system.unknowns):
                    value = self._factors[str(factor)] = self._field.from_polynomial(factor)
                    if not self._system.signs(value):
                        raise ProofObstacle("the term ", self._field.formula(term), " may change its sign")
                    powers[str(factor)] += side * int(power)
        return frozenset(powers.items())

    def _product_of(self, ratio: Ratio) -> RationalFunction:
        """Return the product of a ratio's factors."""
        return math.prod(
            (self._factors[text] ** power for text, power in sorted(ratio)), start=self._field.one
        )

    def _merge_saturation(self) -> dict[Ratio, str]:
        """Bound each saturating term by a linear one, and return the compartment of each.

        If g(x) rises and g(x) / x falls, g / g* lies between 1 and x / x*, so its h is the smaller.
        """
        system = self._system
        merged = {}
        for ratio, multipliers in list(self._multipliers.items()):
            g = self._product_of(ratio)
            read = [name for name in self._members if g.depends_on([system.generator_of[name]])]
            if (
                len(read) == 1
                and ratio != self._ratio_of[read[0]]
                and all(map(system.signs.is_nonnegative, multipliers.values()))
            ):
                x = system(ex.Name(read[0]))
                i = system.generator_of[read[0]]
                if system.signs(g.derivative(i) / g) == 1 == system.signs((x / g).derivative(i) * g):
                    merged[ratio] = read[0]
                    own = self._multipliers[self._ratio_of[read[0]]]
                    own |= {
                        name: own[name] + multiplier
                        for name, multiplier in self._multipliers.pop(ratio).items()
                    }
        return merged

    def _weights(self) -> dict[str, RationalFunction]:
        """Return the weight c of each compartment, such that the positive parts of L' cancel."""
        field, signs, susceptible = self._field, self._system.signs, self._system.frozen.infection.susceptible
        unit = [*(field.one if name == self._entry else field.zero for name in self._members), -field.one]
        contacts = [
            multipliers
            for ratio, multipliers in self._multipliers.items()
            if ratio not in self._ratio_of.values()
            and any(signs(multiplier) not in (0, -1) for multiplier in multipliers.values())
        ]
        stages = [
            self._multipliers[ratio]
            for x, ratio in self._ratio_of.items()
            if x not in (self._entry, *susceptible)
        ]
        rows = [unit, *([*multipliers.values(), field.zero] for multipliers in (*contacts, *stages))]
        return dict(zip(self._members, solve_linear(rows), strict=True))

    def theorem(self) -> Theorem:
        """Return the theorem, or raise ProofObstacle if L is not shown to be a Lyapunov function."""
        system = self._system
        field = self._field
        weights = self._weights()
        coefficients = {
            ratio: sum((weights[name] * multiplier for name, multiplier in multipliers.items()), field.zero)
            for ratio, multipliers in self._multipliers.items()
        }
        # The equations of the infected are 0 at the equilibrium, so any sum of them may be taken off.
        infected = (name for name in self._members if name in system.frozen.infection.infected)
        coefficients[self._ratio_of[self._entry]] -= sum(
            (weights[x] * system.equations[x] for x in infected), field.zero
        )
        for ratio, coefficient in coefficients.items():
            if not system.signs.is_nonnegative(-coefficient):
                raise ProofObstacle(
                    "the derivative of the Volterra function keeps the term ",
                    self._h_term(ratio, coefficient),
                    ", which may be positive",
                )
        for name, weight in weights.items():
            if system.signs(weight) != 1:
                raise ProofObstacle("the graph gives ", ex.Name(name), " no positive weight")
        negative_terms = {ratio: -coefficient for ratio, coefficient in coefficients.items() if coefficient}
        self._require_lasalle(negative_terms)
        downstream = {name: rate for name, rate in system.equations.items() if name not in self._members}
        system.require_convergence(downstream)
        function = ex.add([self._weighted(weight, _volterra_term(name)) for name, weight in weights.items()])
        summary = ("a sum of Volterra functions falls until the equilibrium is reached",)
        return Theorem(
            summary,
            self._argument(weights, negative_terms, list(downstream)),
            system.parameter_conditions,
            function,
        )

    def _exponents(self, ratio: Ratio) -> list[ExactNumber] | None:
        """Return the power of each x / x* in a ratio, or None if it is no product of those.

        A saturating factor is left out: it is 1 where its x / x* is.
        """
        powers = dict(ratio)
        singles = [next(iter(own))[0] for own in self._ratio_of.values()]
        allowed = {*singles, *(text for saturating in self._saturated for text, _ in saturating)}
        return [flint.fmpq(powers.get(text, 0)) for text in singles] if powers.keys() <= allowed else None

    def _require_lasalle(self, negative_terms: Iterable[Ratio]) -> None:
        """Raise ProofObstacle unless only the equilibrium stays where L' is 0."""
        ratios = [*negative_terms, *(self._ratio_of[name] for name in self._saturated.values())]
        known = [[flint.fmpq(0)] * len(self._members), *filter(None, map(self._exponents, ratios))]
        while free := list(null_space(known)):
            still = (x for k, x in enumerate(self._members) if not any(direction[k] for direction in free))
            candidates = (self._ratio_forced_to_one(name, free) for name in still)
            forced = next(filter(None, candidates), None)
            if not forced:
                raise ProofObstacle("the Volterra function may stop falling away from the equilibrium")
            known.append(forced)

    def _ratio_forced_to_one(self, name: str, free: list[list[ExactNumber]]) -> list[ExactNumber] | None:
        """Return the exponents of a ratio that must be 1 if this compartment is constant, or None.

        `free` spans the directions in which log(x / x*) can still move. If all the compartment's terms that
        can move do so together, they too are constant.
        """
        moving = {}
        for ratio, value in self._terms[name].items():
            if (exponents := self._exponents(ratio)) is None:
                return None
            motion = tuple(sum(a * b for a, b in zip(exponents, x, strict=True)) for x in free)
            if value and any(motion):
                moving[motion, self._system.signs(value)] = exponents
        return next((x for (_, sign), x in moving.items() if sign and len(moving) == 1), None)

    def _at_equilibrium(self, value: RationalFunction) -> ex.Expr:
        """Return a value as a formula in starred compartments."""
        return ex.substitute(
            self._field.formula(value), {name: starred(name) for name in self._system.active}
        )

    def _weighted(self, coefficient: RationalFunction, formula: ex.Expr) -> ex.Expr:
        return (
            formula
            if coefficient == self._field.one
            else ex.multiply([self._at_equilibrium(coefficient), formula])
        )

    def _h_term(self, ratio: Ratio, coefficient: RationalFunction) -> ex.Expr:
        """Return the formula coefficient * h(m), for this ratio m."""
        above, below = list[ex.Expr](), list[ex.Expr]()
        for text, power in sorted(
            ratio, key=lambda item: self._factors[item[0]].numerator.degrees(), reverse=True
        ):
            factor = self._field.formula(self._factors[text])
            at_equilibrium = self._at_equilibrium(self._factors[text])
            above += [at_equilibrium if power < 0 else factor] * abs(power)
            below += [at_equilibrium if power > 0 else factor] * abs(power)
        return self._weighted(coefficient, ex.Call((ex.multiply(above, [ex.multiply(below)]),), "h"))

    def _argument(
        self,
        weights: dict[str, RationalFunction],
        negative_terms: dict[Ratio, RationalFunction],
        downstream: list[str],
    ) -> Passage:
        """Return the proof in words. `negative_terms` holds the coefficient of each h(m) in -L'."""
        system = self._system
        symbol = unused("L", self._system.graph.names)
        z = ex.Name("z")
        function = [
            self._h_term(self._ratio_of[x], weight * system(ex.Name(x))) for x, weight in weights.items()
        ]
        h = ex.Compare(
            (ex.Call((z,), "h"), ex.add([z, ex.Minus((ex.ONE,)), ex.Minus((ex.Call((z,), "log"),))])), "=="
        )
        within = (" with ", *series(map(system.stated, self._totals))) if self._totals else ()
        follows = (
            (" The linear equations of ", *names(downstream), " then come to rest too.") if downstream else ()
        )
        return [
            ("The positive states", *within, " form an invariant set. A star marks the equilibrium."),
            (
                "With ",
                h,
                ", which is positive but at 1, and with weights from the graph of the infection, let",
            ),
            Display(ex.Name(symbol), "=", ex.add(function)),
            ("The equations of the equilibrium then give",),
            Display(
                ex.Name(f"{symbol}'"),
                "<=" if self._saturated else "=",
                ex.add([ex.Minus((self._h_term(*item),)) for item in negative_terms.items()]),
            ),
            (
                "Only the equilibrium stays where that is 0. By LaSalle's invariance principle, it attracts "
                "every solution in the set, and so is the only one there.",
                *follows,
            ),
        ]


def _quotient(ratio: Ratio, divisor: Ratio) -> Ratio:
    """Return the quotient of two ratios."""
    powers = Counter(dict(ratio))
    powers.subtract(dict(divisor))
    return frozenset((text, power) for text, power in powers.items() if power)


def _volterra_term(name: str) -> ex.Expr:
    """Return the formula x - x* - x* log(x / x*) for a compartment x."""
    x = ex.Name(name)
    at_equilibrium = starred(name)
    return ex.add(
        [
            x,
            ex.Minus((at_equilibrium,)),
            ex.Minus((ex.multiply([at_equilibrium, ex.Call((ex.multiply([x], [at_equilibrium]),), "log")]),)),
        ]
    )
