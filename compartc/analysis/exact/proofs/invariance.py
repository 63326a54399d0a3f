"""Proofs that solutions stay non-negative, and bounded."""

from collections.abc import Iterator

from compartc.analysis.exact.elimination import coefficients, substituted
from compartc.analysis.exact.field import Budget, NoFormula, Rational, reads
from compartc.analysis.exact.proofs.enclosures import EnclosingExpander
from compartc.analysis.exact.proofs.theorem import ProofObstacle, Theorem
from compartc.analysis.exact.statements import Display, Passage, names
from compartc.analysis.exact.symbols import total_name
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.graph import Event, Flow
from compartc.model.infection.roles import pools


def _gains(expand: EnclosingExpander, group: list[str]) -> Iterator[tuple[Flow, Rational]]:
    """Yield each flow that changes the total of these compartments, and the rate at which it adds to it."""
    for flow in expand.graph.flows:
        if net := sum(change for name, change in flow.changes.items() if name in group):
            try:
                yield flow, expand.field.number(net) * expand(flow.rate)
            except NoFormula:
                if expand.field.budget.is_spent:
                    raise
                raise ProofObstacle("the sign of ", flow.rate, " is not known") from None


def non_negative(frozen: FrozenModel, budget: Budget, as_numbers: bool) -> Theorem:
    """Prove that no compartment falls while it is empty and the others are not negative."""
    graph, whole = frozen.graph, EnclosingExpander(frozen, budget, as_numbers)
    for name in graph.compartments:
        expand = EnclosingExpander(frozen, budget, as_numbers, empty=name)
        gains = list(_gains(expand, [name]))
        doubtful = [flow for flow, gain in gains if not expand.signs.is_nonnegative(gain)]
        if doubtful and not expand.signs.is_nonnegative(sum((gain for _, gain in gains), expand.field.zero)):
            raise ProofObstacle(
                "the term ", doubtful[0].rate, " may lower ", ex.Name(name), " while that is 0"
            )
    start = ex.exact(graph.clock.start)
    later = [x for x in graph.events if not (x.timed and not x.period and x.trigger == start)]
    for event in later:
        left = {x.target: whole(x.value) for x in event.assignments if x.target in graph.compartments}
        for move in event.moves:
            if move.source:
                left[move.source.name] = left.get(move.source.name, whole(move.source)) - whole(move.amount)
        amounts = [*left.values(), *(whole(move.amount) for move in event.moves)]
        if not all(map(whole.signs.is_nonnegative, amounts)):
            raise ProofObstacle(
                f"`{graph.source.excerpt(event.span)}` may ask for more than a compartment contains"
            )
    summary = ("no compartment can fall while it is empty and the others are not negative",)
    seeding: Passage = [("This holds from any non-negative state after the events at the start.",)]
    return Theorem(summary, seeding if len(later) < len(graph.events) else [], whole.limits)


def bounded(frozen: FrozenModel, budget: Budget, as_numbers: bool) -> Theorem:
    """Prove, pool by pool, that each total N never grows or obeys N' <= gain - loss * N."""
    expand, graph = EnclosingExpander(frozen, budget, as_numbers), frozen.graph
    pending, argument = pools(graph, frozen.infection.active), Passage()
    for event in graph.events:
        if _may_add(event, pending):
            raise ProofObstacle(f"`{graph.source.excerpt(event.span)}` may add to the population without end")
    while pending:
        obstacles, open_ended = [], [name for pool in pending for name in pool]
        for pool in list(pending):
            try:
                argument += _bound(expand, pool, open_ended)
                pending.remove(pool)
            except ProofObstacle as obstacle:
                obstacles.append(obstacle)
        if pending and len(open_ended) == sum(map(len, pending)):
            raise obstacles[0]
    if left_out := [name for name in graph.compartments if name not in frozen.infection.active]:
        argument.append(("This leaves out what only accumulates: ", *names(left_out), "."))
    return Theorem(("adding up the equations bounds each population",), argument, expand.limits)


def _may_add(event: Event, groups: list[list[str]]) -> bool:
    """Return whether an event may add to one of these pools, other than once at a literal time."""
    if event.timed and not event.period and ex.is_literal(event.trigger):
        return False
    ends = [(move.source and move.source.name, move.target and move.target.name) for move in event.moves]
    ends += [(None, setting.target) for setting in event.assignments]
    return any(target in pool and source not in pool for source, target in ends for pool in groups)


def _bound(expand: EnclosingExpander, pool: list[str], open_ended: list[str]) -> Passage:
    """Return the argument that a pool's total is bounded, or raise an Obstacle.

    `open_ended` lists the compartments that have no bound yet.
    """
    field, gains = expand.field, list(_gains(expand, pool))
    change, total = sum((gain for _, gain in gains), field.zero), ex.add(list(map(ex.Name, pool)))
    sign = expand.signs(change)
    if sign in (0, -1):
        return [(total, " never grows." if sign else " is constant.")]
    own = [field.position(ex.Name(name)) for name in pool]
    plain = sum((gain for _, gain in gains if not reads(gain.bottom, expand.unknowns)), field.zero)
    supply = ceiling = substituted(plain, dict.fromkeys(own, field.zero))
    losses = []
    for name, i in zip(pool, own, strict=True):
        alone = substituted(plain, {j: field.zero for j in expand.unknowns if j != i})
        x = expand(ex.Name(name))
        terms = [field.of(part) / field.of(alone.bottom) for part in coefficients(alone.top, i)]
        linear, square = [*terms, field.zero, field.zero][1:3]
        losses.append(-linear)
        ceiling += linear * x
        if expand.signs(linear) == 1 and expand.signs(square) == -1:
            # Logistic growth: a x - b x² is at most a² / b - a x.
            losses[-1] = linear
            supply = supply - linear * linear / square
            ceiling = ceiling + square * x * x
        if not reads(losses[-1].bottom, expand.varying):
            # A loss that comes and goes, such as a campaign, only helps.
            steady = substituted(losses[-1], dict.fromkeys(expand.varying, field.zero))
            if expand.signs.is_nonnegative(losses[-1] - steady):
                losses[-1] = steady
        if losses[-1].reads(expand.varying) or expand.signs(losses[-1]) != 1 or not float(losses[-1]):
            raise ProofObstacle("the total ", total, " loses no fixed share of ", ex.Name(name))
    unlimited = [*expand.unbounded, *(field.position(ex.Name(name)) for name in open_ended)]
    if (
        supply.reads(unlimited)
        or reads(supply.bottom, expand.varying)
        or not expand.signs.is_nonnegative(ceiling - change)
    ):
        culprit = next(
            (flow.rate for flow, gain in gains if gain.reads(expand.varying) and expand.signs(gain) != -1),
            total,
        )
        raise ProofObstacle("no bound is known for ", culprit, ", which adds to ", total)
    least = [x for x in losses if not any(expand.signs(x - other) == 1 for other in losses)]
    rates = tuple(dict.fromkeys(map(field.formula, least)))
    rate = rates[0] if len(rates) == 1 else ex.Call(rates, "min")
    symbol = total_name(expand.graph, pool)
    fed = [
        flow.rate for flow, gain in gains if substituted(field.of(gain.top), dict.fromkeys(own, field.zero))
    ]
    gain = ex.add(fed) if supply.reads(expand.varying[len(expand.unknowns) :]) else field.formula(supply)
    argument: Passage = []
    if len(pool) > 1:
        argument.append(("With ", ex.Compare((ex.Name(symbol), total), "=="), ","))
    upper = ex.subtract(gain, ex.multiply([rate, ex.Name(symbol)]))
    argument.append(Display(ex.Name(f"{symbol}'"), "<=", upper))
    return argument
