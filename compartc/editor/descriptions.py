"""What the editor says of a name, and which words it offers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from compartc.editor.draft import Draft
from compartc.editor.names import Mention, SymbolTable
from compartc.language import expressions as ex
from compartc.language.expressions import DELAY_DISTRIBUTIONS
from compartc.language.layout import BRACKETS, STATEMENT_WORDS
from compartc.language.lexer import RESERVED
from compartc.language.printer import show, show_name
from compartc.model.checking.hints import TALLIES
from compartc.model.dependencies import SUMMARIES
from compartc.model.evaluate import Point
from compartc.model.flows.as_equations import written_equations
from compartc.model.functions import FUNCTIONS
from compartc.model.graph import Graph
from compartc.model.noise import NOISE_DESCRIPTIONS, NOISE_FAMILIES, carriers
from compartc.spelling import canonical

_MOST_LINES = 12


def hover(names: SymbolTable, mention: Mention) -> str:
    """Return the description of a name, in Markdown.

    While the spec has errors there are no values, only the declaration.
    """
    declared = names.declarations[mention.key]
    graph = names.draft.graph
    statement = names.draft.statement_at(declared.token.span.start)
    as_typed = names.draft.text[statement[0].span.start : statement[-1].span.end]
    known = {canonical(x): x for x in graph.names} if graph and mention.space == "value" else {}
    name = known.get(mention.key[1])
    if not (graph and name):
        return f"{declared.declares} `{declared.token.text}`\n\n```comp\n{as_typed}\n```"
    start = Point(graph, graph.clock.start, {})
    initial = {x: start.of_name(x, item.initial) for x, item in graph.compartments.items()}
    if noise := graph.noises.get(name):
        return f"noise `{name}`\n\n{NOISE_DESCRIPTIONS[noise.family]}\n\n```comp\n{as_typed}\n```"
    value = _show_value(Point(graph, graph.clock.start, initial).values[name])
    lines = [f"{declared.declares} `{name}`"]
    if parameter := graph.parameters.get(name):
        lines[0] += f" = {value}"
        if parameter.bounds:
            lines[0] += " in [{:g}, {:g}]".format(*parameter.bounds)
        if parameter.description:
            lines.append(parameter.description)
    elif value:
        lines[0] += f" = {value} at the start"
        if name in carriers(graph, NOISE_FAMILIES):
            lines[0] += ", with the noise at its mean"
    equations = list(_equations(graph, name))
    if len(equations) > _MOST_LINES:
        equations = [*equations[:_MOST_LINES], "…"]
    if equations:
        shown = "\n".join(equations)
        lines.append(f"```comp\n{shown}\n```")
    return "\n\n".join(lines)


def _show_value(value: Any) -> str:
    """Return a number or an array as one line of text, which is empty if it is all NaN."""
    if not np.ndim(value):
        return "" if math.isnan(value) else f"{value:.6g}"
    if np.isnan(value).all():
        return ""
    text = np.array2string(value, separator=", ", threshold=12, formatter={"all": "{:.6g}".format})
    return text.replace("\n", "")


def _equations(graph: Graph, name: str) -> Iterator[str]:
    """Yield the lines that define a name: its formula, its equation, or with strata its flows."""
    if let := graph.lets.get(name):
        yield f"{show(let.reference)} = {show(let.value)}"
    elif (parameter := graph.parameters.get(name)) and ex.names_in(parameter.default):
        yield f"{show_name(name)} = {show(parameter.default)}"
    elif name in graph.compartments and not graph.axes:
        yield f"d{show_name(name)}/dt = {show(written_equations(graph)[name])}"
    elif name in graph.compartments:
        yield from (
            f"{x.label} : {show(x.rate)}" for x in graph.flows if any(end.name == name for end in x.effects)
        )


def completions(names: SymbolTable, offset: int) -> dict[str, str]:
    """Return each word that could stand at `offset`, with its kind."""
    draft = names.draft
    line = draft.text[draft.text.rfind("\n", 0, offset) + 1 : offset]
    if "#" in line or line.count('"') % 2:
        return {}
    statement = draft.statement_at(offset)
    before = [x for x in statement if x.span.end < offset or (x.span.end == offset and x.kind != "NAME")]

    def declared(space: str) -> dict[str, str]:
        return {
            show_name(x.token.text): x.declares
            for x in reversed(names.declarations.values())
            if x.space == space
        }

    if line.strip().isidentifier() or not line.strip():
        is_open = sum(BRACKETS.get(x.kind, 0) for x in before) > 0
        if not is_open:
            compartments = {x: kind for x, kind in declared("value").items() if kind == "compartment"}
            return dict.fromkeys(STATEMENT_WORDS, "keyword") | compartments
    last = before[-1].kind if before else ""
    if last == "~" and statement[0].kind == "noise":
        return dict.fromkeys(NOISE_FAMILIES, "function")
    if last == "with":
        return {"weekdays": "keyword"}
    if last == "under":
        return declared("scenario")
    if last == "(" and len(before) > 1 and before[-2].is_word(*TALLIES):
        return declared("flow")
    brackets = [k for k, x in enumerate(before) if x.kind in ("[", "]")]
    if brackets and before[brackets[-1]].kind == "[" and before[brackets[-1] - 1].kind == "NAME":
        return _labels(draft)
    keywords = [*sorted(RESERVED), *STATEMENT_WORDS.get(statement[0].kind if statement else "", ("as",))]
    functions = [*FUNCTIONS, "sum", "delay", "weekday", "read", *TALLIES, *SUMMARIES]
    if any(x.is_word("delay") for x in before):
        functions += DELAY_DISTRIBUTIONS
    return (
        dict.fromkeys(keywords, "keyword")
        | dict.fromkeys(functions, "function")
        | dict.fromkeys(("t", "R0", "Rt"), "let")
        | declared("value")
    )


def documentation(word: str, kind: str) -> str | None:
    """Return the line that explains a completion, if it is one of the language's mathematical functions."""
    return FUNCTIONS[word].description if kind == "function" and word in FUNCTIONS else None


def _labels(draft: Draft) -> dict[str, str]:
    """Return the words that can stand in a subscript, each with the kind "index" or "label"."""
    kinds = dict.fromkeys(("first", "last"), "label")
    for statement in (x for x in draft.statements if x[0].kind == "index"):
        words = [x.text for x in statement if x.kind == "NAME" and not x.is_word("read")]
        kinds |= dict.fromkeys(words[1:], "label") | dict.fromkeys(words[:1], "index")
    return kinds
