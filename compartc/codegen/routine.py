"""The body of one generated function: what it loads, what it computes once, and its results."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol
from sympy.simplify.cse_main import tree_cse

from compartc.codegen.printer import ScalarPrinter
from compartc.diagnostics import printable
from compartc.symbolic import functions as fn

# SymPy's search for shared factors and terms takes time quadratic in the number of formulas.
_MOST_FOR_FULL_SEARCH = 200
_LONGEST_COMMENT = 60


class Routine(NamedTuple):
    """`lines` prepare the names that `results` read."""

    lines: list[str]
    results: list[str]


def routine(
    results: Sequence[Expr],
    definitions: Mapping[Symbol, Expr],
    loads: Mapping[Symbol, str],
    printer: ScalarPrinter,
    comments: Mapping[Symbol, str] | None = None,
) -> Routine:
    """Only what `results` need is loaded or computed. A load takes precedence over a definition."""
    needed = _in_order(
        results, {symbol: value for symbol, value in definitions.items() if symbol not in loads}
    )
    shared, reduced = _share([*needed.values(), *results])
    final = reduced[len(needed) :]
    computed = _in_order(final, dict(zip(needed, reduced, strict=False)) | shared)
    read = set().union(*(expr.free_symbols for expr in (*computed.values(), *final)))
    lines = [f"{printer.names[symbol]} = {source}" for symbol, source in loads.items() if symbol in read]
    for symbol, value in computed.items():
        comment = (comments or {}).get(symbol)
        note = f"  # {comment_text(comment)}" if comment else ""
        lines.append(f"{printer.names[symbol]} = {printer(value)}{note}")
    return Routine(lines, list(map(printer, final)))


def comment_text(text: str) -> str:
    """User text that cannot end a comment or be read by a tool as a directive."""
    text = printable(text).replace("#", "").strip()
    return f"`{text if len(text) <= _LONGEST_COMMENT else text[:_LONGEST_COMMENT] + '...'}`"


def _in_order(results: Sequence[Expr], definitions: Mapping[Symbol, Expr]) -> dict[Symbol, Expr]:
    """The definitions that `results` need, each after those that it reads."""
    position = {symbol: i for i, symbol in enumerate(definitions)}

    def inputs(*exprs: Expr) -> Iterator[Symbol]:
        symbols = {symbol for expr in exprs for symbol in expr.free_symbols if symbol in position}
        return iter(sorted(symbols, key=position.__getitem__))

    ordered: dict[Symbol, Expr] = {}
    stack: list[tuple[Symbol | None, Iterator[Symbol]]] = [(None, inputs(*results))]
    while stack:
        following = next((symbol for symbol in stack[-1][1] if symbol not in ordered), None)
        if following is not None:
            stack.append((following, inputs(definitions[following])))
        elif (done := stack.pop()[0]) is not None:
            ordered[done] = definitions[done]
    return ordered


def _share(exprs: list[Expr]) -> tuple[dict[Symbol, Expr], list[Expr]]:
    """Names the subexpressions that stand more than once."""
    fresh = (fn.Internal(f"common_{i}") for i in itertools.count(1))
    if len(exprs) <= _MOST_FOR_FULL_SEARCH:
        found, reduced = sympy.cse(exprs, symbols=fresh)
    else:
        found, reduced = tree_cse(exprs, fresh)
    shared: dict[Symbol, Expr] = {}
    inlined: dict[Symbol, Expr] = {}
    for symbol, value in found:
        value = value.xreplace(inlined)
        is_trivial = isinstance(value, fn.Condition) or (-value).is_Atom
        (inlined if is_trivial else shared)[symbol] = value
    return shared, [expr.xreplace(inlined) for expr in reduced]
