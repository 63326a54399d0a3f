"""The sections that state a model: its diagram, equations, events and parameters."""

import functools
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.dependencies import REPORTED
from compartc.model.evaluate import Point
from compartc.model.flows.as_equations import brownian_name, in_differentials, written_equations
from compartc.model.graph import Event, Graph, Let, Noise
from compartc.model.noise import NOISE_DESCRIPTIONS, NOISE_FAMILIES
from compartc.report.diagram.arrows import flow_diagram
from compartc.report.diagram.drawing import draw_flow_diagram
from compartc.report.paper.page import Page, SafeString

_MOST_LISTED = 6


def describe_model(page: Page, graph: Graph) -> None:
    """Add the compartments, the flow diagram, the equations, the inputs and the events.

    `graph` must already hold the values that the report is about.
    """
    infected = flow_diagram(graph).infected
    count = len(graph.compartments)
    shown = page.names(list(graph.compartments)) if count <= 20 else f"{count:,} in all"
    carry = (
        [", of which ", page.names(infected), f" {'carry' if infected[1:] else 'carries'} infection"]
        if 0 < len(infected) <= 20
        else []
    )
    page.say(f"The compartment{'s are' if count > 1 else ' is'} ", shown, *carry, ".", *_describe_axes(graph))
    page.table(
        "The symbols that stand for long names.",
        ["Symbol", "In the spec"],
        ((page.name(x), x.replace("_", " ")) for x in page.symbols),
        "lp",
    )
    caption = "The flows, each with its whole rate."
    if infected:
        caption += " Infected compartments and new infections are in orange."
    if graph.axes:
        caption += " A stack has strata."
    try:
        page.figure("flows", functools.partial(draw_flow_diagram, graph, typeset=page.for_plots), caption)
    except CompartcError as failure:
        page.say("There is no diagram: ", page.message(failure.diagnostics[0].message), ".")
    _state_equations(page, graph)
    if lets := stated_lets(graph):
        page.say("where")
        page.equations((page.typeset(x.reference), x.value, None) for x in lets)
    for name, series in graph.inputs.items():
        way = "interpolated linearly between" if series.linear else "held constant from each of"
        page.say(page.name(name), f" is read from data, and is {way} {len(series.times):,} times.")
    if graph.noises:
        page.say(
            "These are random, and independent of each other:" if len(graph.noises) > 1 else "This is random:"
        )
        page.items(_noise(page, noise) for noise in graph.noises.values())
    if graph.events:
        page.say("These events apply during a run:")
        page.items(_event(page, event) for event in graph.events)


def stated_lets(graph: Graph) -> list[Let]:
    """Return the lets that the model's section defines: those that its dynamics and outputs read."""
    outputs = [x.reference for x in graph.lets.values() if x.is_output and x.needs in REPORTED]
    read = graph.reads(*graph.dynamic_formulas(), *outputs)
    return [x for x in graph.lets.values() if x.name in read]


def _describe_axes(graph: Graph) -> list[str]:
    return [
        f" The index {axis} has the {len(labels):,} values {_abridged(labels)}."
        for axis, labels in graph.axes.items()
    ]


def _abridged(labels: Any) -> str:
    return ", ".join(labels) if len(labels) <= _MOST_LISTED else f"{labels[0]}, {labels[1]}, …, {labels[-1]}"


def _state_equations(page: Page, graph: Graph) -> None:
    """Add the differential or difference equations. A model with strata shows its flows instead."""
    markup, typeset = page.markup, page.typeset
    if graph.axes:
        page.say(
            "Each flow stands for one in every stratum. A compartment gains those "
            "that enter it, and loses those that leave."
        )
        ends = (
            [
                markup.sign("+").join(typeset(x.place) for x in side) or markup.sign("∅", True)
                for side in (f.sources, f.targets)
            ]
            for f in graph.flows
        )
        page.equations(
            (markup.row(markup.word("rate"), markup.fenced(markup.sign("→").join(pair))), flow.rate, None)
            for pair, flow in zip(ends, graph.flows, strict=True)
        )
        return
    mark = markup.letter("Δ" if graph.clock.discrete else "d")
    if not graph.clock.discrete and any(noise.family == "white" for noise in graph.noises.values()):
        page.say("The stochastic differential equations, in Itô's sense, are")
        page.equations(
            (mark + typeset.name(x), in_differentials(graph, rate), None)
            for x, rate in written_equations(graph).items()
        )
        return
    page.say(
        f"Time moves in steps of {graph.clock.step:g}, by the difference equations"
        if graph.clock.discrete
        else "The equations are"
    )
    page.equations(
        (markup.fraction(mark + typeset.name(x), mark + markup.letter("t")), rate, None)
        for x, rate in written_equations(graph).items()
    )


def _noise(page: Page, noise: Noise) -> SafeString:
    """Return a noise with its law, as a few sentences."""
    symbol = page.math(ex.reference(noise.name, ex.own_indices(noise.axes)))
    words = {"sd": "its sd is ", "time": "its correlation time is "}
    arguments = [
        page.text(words[word], page.math(argument))
        for word, argument in zip(NOISE_FAMILIES[noise.family], noise.arguments, strict=True)
    ]
    parts = [symbol, ": ", NOISE_DESCRIPTIONS[noise.family], " Here ", page.series(arguments), "."]
    if noise.family == "white":
        differential = ex.Name(brownian_name(noise.name))
        rate = ex.multiply([x for x in (*noise.arguments, differential) if x != ex.ONE], [ex.Name("dt")])
        parts += [" In a rate it stands for ", page.math(rate), "."]
    if noise.axes:
        parts.append(" Each stratum has its own.")
    return page.text(*parts)


def _event(page: Page, event: Event) -> SafeString:
    """Return an event as a sentence."""
    markup = page.markup
    head = (
        ["At ", page.equality("t", event.trigger)]
        if event.timed
        else ["When ", page.math(event.trigger), " turns true"]
    )
    if event.period:
        head += [", and then every ", page.math(event.period)]
    actions = [page.math(x.place, markup.sign("←"), x.value) for x in event.assignments]
    for move in event.moves:
        ends = [
            page.text(f" {word} ", page.math(end))
            for word, end in (("from", move.source), ("to", move.target))
            if end
        ]
        actions.append(page.text("an amount ", page.math(move.amount), " moves", *ends))
    return page.text(*head, ": ", page.series(actions), ".")


def _value(page: Page, value: Any, formula: ex.Expr) -> SafeString:
    """Return a parameter's or an initial value, after its formula if that is short.

    An array is given as one number if all are equal, in full if it is small, and otherwise by its range.
    """
    if not np.ndim(value) or not np.ptp(value):
        is_formula = (
            not np.ndim(value)
            and not isinstance(formula.operands[0] if isinstance(formula, ex.Minus) else formula, ex.Number)
            and len(show(formula)) < 25
        )
        number = page.typeset.number(float(np.ravel(value)[0]), 6 if is_formula else 10)
        return page.math(formula, page.markup.sign("="), number) if is_formula else page.math(number)
    if np.size(value) <= _MOST_LISTED:
        rows = np.reshape(value, (-1, np.shape(value)[-1])).tolist()
        return SafeString("; ".join(", ".join(map(page.math, row)) for row in rows))
    return page.text(
        " × ".join(map(str, np.shape(value))),
        " values, from ",
        page.math(value.min()),
        " to ",
        page.math(value.max()),
    )


def list_values(page: Page, graph: Graph) -> None:
    """Add the table of parameters, and the initial values."""
    point = Point(graph, graph.clock.start, {})

    def symbol(name: str) -> SafeString:
        return page.math(page.typeset.name(name, map(page.markup.word, graph.axes_of(name))))

    rows = (
        (
            symbol(x),
            item.description,
            _value(page, point.values[x], item.default),
            page.text(page.math(item.bounds[0]), " to ", page.math(item.bounds[1])) if item.bounds else "",
        )
        for x, item in graph.parameters.items()
    )
    page.table("The parameters.", ["Parameter", "Meaning", "Value", "Range"], rows, "lpll")
    starts = [
        page.text(symbol(x), " = ", _value(page, point.of_name(x, item.initial), item.initial))
        for x, item in graph.compartments.items()
        if item.initial != ex.ZERO
    ]
    day = f" ({graph.clock.first_day})" if graph.clock.first_day else ""
    told: list[str] = [SafeString("; ".join(starts))] if starts else ["all compartments are empty"]
    if 0 < len(starts) < len(graph.compartments):
        told.append("; the others are empty")
    page.say("At the start, ", page.equality("t", graph.clock.start), f"{day}, ", *told, ".")
