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

from compartc.analysis.exact.field import Exact, Rational, reads
from compartc.analysis.exact.linear_algebra import null_space, solve_linear
from compartc.analysis.exact.proofs.system import RationalSystem, TotalBound
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem
from compartc.analysis.exact.statements import Display, Passage, names, series, starred
from compartc.analysis.exact.symbols import unused
from compartc.language import expressions as ex

# The factors of a term that read the state, as text, each with its power.
Shape = frozenset[tuple[str, int]]


def endemic_stability(system: RationalSystem) -> Theorem:
    """Prove global stability among all positive states, or else those whose totals have settled."""
    try:
        return _VolterraFunction(system, []).theorem()
    except ProofObstacle as obstacle:
        try:
            totals = system.meet_totals()
        except ProofObstacle:
            raise obstacle from None
        if not totals:
            raise
        return _VolterraFunction(system, totals).theorem()


class _VolterraFunction:
    """The construction of L, and the check that it decreases.

    In a coefficient, a compartment's generator stands for its value at the equilibrium. A ratio m is known by
    its `Shape`.
    """

    def __init__(self, system: RationalSystem, totals: list[TotalBound]) -> None:
        self._system, self._field, self._totals = system, system.field, totals
        self._factors: dict[str, Rational] = {}
        infection, graph = system.frozen.infection, system.graph
        entries = [x for k in infection.new_flows for x in graph.flows[k].ends(1) if x in infection.infected]
        if not entries:
            raise ProofObstacle("no flow is a new infection")
        self._first, self._kept = entries[0], self._upstream(entries)
        self._own = {name: self._shape(system(ex.Name(name))) for name in self._kept}
        self._terms: dict[str, dict[Shape, Rational]] = {
            name: defaultdict(lambda: system.field.zero) for name in self._kept
        }
        for flow in graph.flows:
            for name in filter(self._terms.__contains__, flow.changes):
                for term in filter(None, self._summands(flow.rate)):
                    self._terms[name][self._shape(term)] += self._field.number(flow.changes[name]) * term
        # For each ratio m, what each compartment's weight is multiplied by in the coefficient of h(m).
        self._parts: dict[Shape, dict[str, Rational]] = defaultdict(
            lambda: dict.fromkeys(self._kept, system.field.zero)
        )
        for name, terms in self._terms.items():
            for shape, value in terms.items():
                self._parts[shape][name] += value
                self._parts[_over(shape, self._own[name])][name] -= value
        self._parts.pop(frozenset(), None)
        self._saturated = self._merge_saturation()

    def _upstream(self, entries: list[str]) -> list[str]:
        """Return the compartments that new infections depend on, directly or not."""
        system, upstream = self._system, list(dict.fromkeys(entries))
        for name in upstream:  # it grows
            upstream += [
                x for x, i in system.places.items() if x not in upstream and system.equations[name].reads([i])
            ]
        return [name for name in system.active if name in upstream]

    def _summands(self, formula: ex.Expr) -> list[Rational]:
        """Return the terms of a formula, with sums that depend on the state multiplied out."""
        system, whole = self._system, self._system.rate_of(formula)
        match formula if whole.reads(system.unknowns) else None:
            case ex.Name(name) if name in system.graph.lets:
                return self._summands(system.graph.lets[name].value)
            case ex.Sum(terms):
                return [part for term in terms for part in self._summands(term)]
            case ex.Minus((operand,)):
                return [-part for part in self._summands(operand)]
            case ex.Product() as product:
                scale = self._field.one / math.prod(map(system, product.denominators), start=self._field.one)
                choices = itertools.product(*map(self._summands, product.numerators))
                return [math.prod(choice, start=scale) for choice in choices]
        return [whole]

    def _shape(self, term: Rational) -> Shape:
        """Return a term's factors that depend on the state. Each must have a fixed sign."""
        powers = Counter[str]()
        for side, polynomial in ((1, term.top), (-1, term.bottom)):
            self._field.budget.check(polynomial, 40)
            for factor, power in polynomial.factor()[1]:
                if reads(factor, self._system.unknowns):
                    value = self._factors[str(factor)] = self._field.of(factor)
                    if not self._system.signs(value):
                        raise ProofObstacle("the term ", self._field.formula(term), " may change its sign")
                    powers[str(factor)] += side * int(power)
        return frozenset(powers.items())

    def _value(self, shape: Shape) -> Rational:
        """Return the product of a shape's factors."""
        return math.prod(
            (self._factors[text] ** power for text, power in sorted(shape)), start=self._field.one
        )

    def _merge_saturation(self) -> dict[Shape, str]:
        """Bound each saturating term by a linear one, and return the compartment of each.

        If g(x) rises and g(x) / x falls, g / g* lies between 1 and x / x*, so its h is the smaller.
        """
        system, merged = self._system, {}
        for shape, parts in list(self._parts.items()):
            g = self._value(shape)
            read = [name for name in self._kept if g.reads([system.places[name]])]
            if (
                len(read) == 1
                and shape != self._own[read[0]]
                and all(map(system.signs.is_nonnegative, parts.values()))
            ):
                x, i = system(ex.Name(read[0])), system.places[read[0]]
                if system.signs(g.slope(i) / g) == 1 == system.signs((x / g).slope(i) * g):
                    merged[shape] = read[0]
                    own = self._parts[self._own[read[0]]]
                    own |= {name: own[name] + part for name, part in self._parts.pop(shape).items()}
        return merged

    def _weights(self) -> dict[str, Rational]:
        """Return the weight c of each compartment, such that the positive parts of L' cancel."""
        field, signs, susceptible = self._field, self._system.signs, self._system.frozen.infection.susceptible
        unit = [*(field.one if name == self._first else field.zero for name in self._kept), -field.one]
        contacts = [
            parts
            for shape, parts in self._parts.items()
            if shape not in self._own.values() and any(signs(part) not in (0, -1) for part in parts.values())
        ]
        stages = [
            self._parts[shape] for x, shape in self._own.items() if x not in (self._first, *susceptible)
        ]
        rows = [unit, *([*parts.values(), field.zero] for parts in (*contacts, *stages))]
        return dict(zip(self._kept, solve_linear(rows), strict=True))

    def theorem(self) -> Theorem:
        """Return the theorem, or raise an Obstacle if L is not shown to be a Lyapunov function."""
        system, field, weights = self._system, self._field, self._weights()
        scales = {
            shape: sum((weights[name] * part for name, part in parts.items()), field.zero)
            for shape, parts in self._parts.items()
        }
        # The equations of the infected are 0 at the equilibrium, so any sum of them may be taken off.
        infected = (name for name in self._kept if name in system.frozen.infection.infected)
        scales[self._own[self._first]] -= sum(
            (weights[x] * system.equations[x] for x in infected), field.zero
        )
        for shape, scale in scales.items():
            if not system.signs.is_nonnegative(-scale):
                raise ProofObstacle(
                    "the derivative of the Volterra function keeps the term ",
                    self._shown(shape, scale),
                    ", which may be positive",
                )
        for name, weight in weights.items():
            if system.signs(weight) != 1:
                raise ProofObstacle("the graph gives ", ex.Name(name), " no positive weight")
        falling = {shape: -scale for shape, scale in scales.items() if scale}
        self._require_lasalle(falling)
        downstream = {name: rate for name, rate in system.equations.items() if name not in self._kept}
        system.require_settling(downstream)
        function = ex.add([self._weighted(weight, _volterra(name)) for name, weight in weights.items()])
        summary = ("a sum of Volterra functions falls until the equilibrium is reached",)
        return Theorem(summary, self._argument(weights, falling, list(downstream)), system.limits, function)

    def _exponents(self, shape: Shape) -> list[Exact] | None:
        """Return the power of each x / x* in a ratio, or None if it is no product of those.

        A saturating factor is left out: it is 1 where its x / x* is.
        """
        powers, singles = dict(shape), [next(iter(own))[0] for own in self._own.values()]
        allowed = {*singles, *(text for saturating in self._saturated for text, _ in saturating)}
        return [flint.fmpq(powers.get(text, 0)) for text in singles] if powers.keys() <= allowed else None

    def _require_lasalle(self, falling: Iterable[Shape]) -> None:
        """Raise an Obstacle unless only the equilibrium stays where L' is 0."""
        shapes = [*falling, *(self._own[name] for name in self._saturated.values())]
        known = [[flint.fmpq(0)] * len(self._kept), *filter(None, map(self._exponents, shapes))]
        while free := list(null_space(known)):
            still = (x for k, x in enumerate(self._kept) if not any(direction[k] for direction in free))
            candidates = (self._forced(name, free) for name in still)
            forced = next(filter(None, candidates), None)
            if not forced:
                raise ProofObstacle("the Volterra function may stop falling away from the equilibrium")
            known.append(forced)

    def _forced(self, name: str, free: list[list[Exact]]) -> list[Exact] | None:
        """Return the exponents of a ratio that must be 1 if this compartment is constant, or None.

        `free` spans the directions in which log(x / x*) can still move. If all the compartment's terms that
        can move do so together, they too are constant.
        """
        moving = {}
        for shape, value in self._terms[name].items():
            if (exponents := self._exponents(shape)) is None:
                return None
            motion = tuple(sum(a * b for a, b in zip(exponents, x, strict=True)) for x in free)
            if value and any(motion):
                moving[motion, self._system.signs(value)] = exponents
        return next((x for (_, sign), x in moving.items() if sign and len(moving) == 1), None)

    def _at_equilibrium(self, value: Rational) -> ex.Expr:
        """Return a value as a formula in starred compartments."""
        return ex.substitute(
            self._field.formula(value), {name: starred(name) for name in self._system.active}
        )

    def _weighted(self, scale: Rational, formula: ex.Expr) -> ex.Expr:
        return formula if scale == self._field.one else ex.multiply([self._at_equilibrium(scale), formula])

    def _shown(self, shape: Shape, scale: Rational) -> ex.Expr:
        """Return the formula scale * h(m), for the ratio m of this shape."""
        above, below = list[ex.Expr](), list[ex.Expr]()
        for text, power in sorted(shape, key=lambda item: self._factors[item[0]].top.degrees(), reverse=True):
            factor = self._field.formula(self._factors[text])
            at_equilibrium = self._at_equilibrium(self._factors[text])
            above += [at_equilibrium if power < 0 else factor] * abs(power)
            below += [at_equilibrium if power > 0 else factor] * abs(power)
        return self._weighted(scale, ex.Call((ex.multiply(above, [ex.multiply(below)]),), "h"))

    def _argument(
        self, weights: dict[str, Rational], falling: dict[Shape, Rational], downstream: list[str]
    ) -> Passage:
        """Return the proof in words. `falling` holds the coefficient of each h(m) in -L'."""
        system, symbol, z = self._system, unused("L", self._system.graph.names), ex.Name("z")
        function = [self._shown(self._own[x], weight * system(ex.Name(x))) for x, weight in weights.items()]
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
                ex.add([ex.Minus((self._shown(*item),)) for item in falling.items()]),
            ),
            (
                "Only the equilibrium stays where that is 0. By LaSalle's invariance principle, it attracts "
                "every solution in the set, and so is the only one there.",
                *follows,
            ),
        ]


def _over(shape: Shape, divisor: Shape) -> Shape:
    """Return the quotient of two shapes."""
    powers = Counter(dict(shape))
    powers.subtract(dict(divisor))
    return frozenset((text, power) for text, power in powers.items() if power)


def _volterra(name: str) -> ex.Expr:
    """Return the formula x - x* - x* log(x / x*) for a compartment x."""
    x, rest = ex.Name(name), starred(name)
    return ex.add(
        [x, ex.Minus((rest,)), ex.Minus((ex.multiply([rest, ex.Call((ex.multiply([x], [rest]),), "log")]),))]
    )
