"""Proofs that solutions stay non-negative, and bounded.

The first is Nagumo's (1942) condition that the vector field points inwards on the boundary. The second
compares each population's total with a linear differential inequality.
"""

from collections.abc import Iterator

from compartc.analysis.exact.elimination import coefficients_in, substituted
from compartc.analysis.exact.proofs.enclosures import EnclosingExpander
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction, depends_on
from compartc.analysis.exact.statements import Display, Passage, names
from compartc.analysis.exact.symbols import total_name
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.graph import Event, Flow
from compartc.model.infection.roles import pools


def _net_inflows(expander: EnclosingExpander, group: list[str]) -> Iterator[tuple[Flow, RationalFunction]]:
    """Yield each flow that changes the total of these compartments, and the rate at which it adds to it."""
    for flow in expander.graph.flows:
        if net := sum(change for name, change in flow.changes.items() if name in group):
            try:
                yield flow, expander.field.number(net) * expander(flow.rate)
            except NoFormula:
                if expander.field.budget.is_spent:
                    raise
                raise ProofObstacle("the sign of ", flow.rate, " is not known") from None


def non_negative(frozen: FrozenModel, budget: Budget, as_numbers: bool) -> Theorem:
    """Prove that no compartment falls while it is empty and the others are not negative."""
    graph = frozen.graph
    enclosure = EnclosingExpander(frozen, budget, as_numbers)
    for name in graph.compartments:
        expander = EnclosingExpander(frozen, budget, as_numbers, empty=name)
        gains = list(_net_inflows(expander, [name]))
        doubtful = [flow for flow, gain in gains if not expander.signs.is_nonnegative(gain)]
        if doubtful and not expander.signs.is_nonnegative(
            sum((gain for _, gain in gains), expander.field.zero)
        ):
            raise ProofObstacle(
                "the term ", doubtful[0].rate, " may lower ", ex.Name(name), " while that is 0"
            )
    start = ex.exact(graph.clock.start)
    later_events = [x for x in graph.events if not (x.timed and not x.period and x.trigger == start)]
    for event in later_events:
        remaining = {
            x.target: enclosure(x.value) for x in event.assignments if x.target in graph.compartments
        }
        for move in event.moves:
            if move.source:
                remaining[move.source.name] = remaining.get(
                    move.source.name, enclosure(move.source)
                ) - enclosure(move.amount)
        amounts = [*remaining.values(), *(enclosure(move.amount) for move in event.moves)]
        if not all(map(enclosure.signs.is_nonnegative, amounts)):
            raise ProofObstacle(
                f"`{graph.source.excerpt(event.span)}` may ask for more than a compartment contains"
            )
    summary = ("no compartment can fall while it is empty and the others are not negative",)
    seeding: Passage = [("This holds from any non-negative state after the events at the start.",)]
    return Theorem(
        summary, seeding if len(later_events) < len(graph.events) else [], enclosure.parameter_conditions
    )


def bounded(frozen: FrozenModel, budget: Budget, as_numbers: bool) -> Theorem:
    """Prove, pool by pool, that each total N never grows or obeys N' <= gain - loss * N."""
    expander = EnclosingExpander(frozen, budget, as_numbers)
    graph = frozen.graph
    pending = pools(graph, frozen.infection.active)
    argument = Passage()
    for event in graph.events:
        if _may_add(event, pending):
            raise ProofObstacle(f"`{graph.source.excerpt(event.span)}` may add to the population without end")
    while pending:
        obstacles = []
        unbounded_so_far = [name for pool in pending for name in pool]
        for pool in list(pending):
            try:
                argument += _bound_argument(expander, pool, unbounded_so_far)
                pending.remove(pool)
            except ProofObstacle as obstacle:
                obstacles.append(obstacle)
        if pending and len(unbounded_so_far) == sum(map(len, pending)):
            raise obstacles[0]
    if left_out := [name for name in graph.compartments if name not in frozen.infection.active]:
        argument.append(("This leaves out what only accumulates: ", *names(left_out), "."))
    return Theorem(
        ("adding up the equations bounds each population",), argument, expander.parameter_conditions
    )


def _may_add(event: Event, groups: list[list[str]]) -> bool:
    """Return whether an event may add to one of these pools, other than once at a literal time."""
    if event.timed and not event.period and ex.is_literal(event.trigger):
        return False
    ends = [(move.source and move.source.name, move.target and move.target.name) for move in event.moves]
    ends += [(None, setting.target) for setting in event.assignments]
    return any(target in pool and source not in pool for source, target in ends for pool in groups)


def _bound_argument(expander: EnclosingExpander, pool: list[str], unbounded_so_far: list[str]) -> Passage:
    """Return the argument that a pool's total is bounded, or raise an Obstacle.

    `unbounded_so_far` lists the compartments that have no bound yet.
    """
    field = expander.field
    gains = list(_net_inflows(expander, pool))
    change = sum((gain for _, gain in gains), field.zero)
    total = ex.add(list(map(ex.Name, pool)))
    sign = expander.signs(change)
    if sign in (0, -1):
        return [(total, " never grows." if sign else " is constant.")]
    members = [field.index_of(ex.Name(name)) for name in pool]
    polynomial_part = sum(
        (gain for _, gain in gains if not depends_on(gain.denominator, expander.unknowns)), field.zero
    )
    supply = upper_bound = substituted(polynomial_part, dict.fromkeys(members, field.zero))
    losses = []
    for name, i in zip(pool, members, strict=True):
        alone = substituted(polynomial_part, {j: field.zero for j in expander.unknowns if j != i})
        x = expander(ex.Name(name))
        terms = [
            field.from_polynomial(part) / field.from_polynomial(alone.denominator)
            for part in coefficients_in(alone.numerator, i)
        ]
        linear, square = [*terms, field.zero, field.zero][1:3]
        losses.append(-linear)
        upper_bound += linear * x
        if expander.signs(linear) == 1 and expander.signs(square) == -1:
            # Logistic growth: a x - b x² is at most a² / b - a x.
            losses[-1] = linear
            supply = supply - linear * linear / square
            upper_bound = upper_bound + square * x * x
        if not depends_on(losses[-1].denominator, expander.varying):
            # A loss that comes and goes, such as a campaign, only helps.
            steady = substituted(losses[-1], dict.fromkeys(expander.varying, field.zero))
            if expander.signs.is_nonnegative(losses[-1] - steady):
                losses[-1] = steady
        if (
            losses[-1].depends_on(expander.varying)
            or expander.signs(losses[-1]) != 1
            or not float(losses[-1])
        ):
            raise ProofObstacle("the total ", total, " loses no fixed share of ", ex.Name(name))
    unlimited = [*expander.unbounded, *(field.index_of(ex.Name(name)) for name in unbounded_so_far)]
    if (
        supply.depends_on(unlimited)
        or depends_on(supply.denominator, expander.varying)
        or not expander.signs.is_nonnegative(upper_bound - change)
    ):
        unbounded_rate = next(
            (
                flow.rate
                for flow, gain in gains
                if gain.depends_on(expander.varying) and expander.signs(gain) != -1
            ),
            total,
        )
        raise ProofObstacle("no bound is known for ", unbounded_rate, ", which adds to ", total)
    least = [x for x in losses if not any(expander.signs(x - other) == 1 for other in losses)]
    rates = tuple(dict.fromkeys(map(field.formula, least)))
    rate = rates[0] if len(rates) == 1 else ex.Call(rates, "min")
    symbol = total_name(expander.graph, pool)
    external_inflows = [
        flow.rate
        for flow, gain in gains
        if substituted(field.from_polynomial(gain.numerator), dict.fromkeys(members, field.zero))
    ]
    gain = (
        ex.add(external_inflows)
        if supply.depends_on(expander.varying[len(expander.unknowns) :])
        else field.formula(supply)
    )
    argument: Passage = []
    if len(pool) > 1:
        argument.append(("With ", ex.Compare((ex.Name(symbol), total), "=="), ","))
    upper = ex.subtract(gain, ex.multiply([rate, ex.Name(symbol)]))
    argument.append(Display(ex.Name(f"{symbol}'"), "<=", upper))
    return argument
