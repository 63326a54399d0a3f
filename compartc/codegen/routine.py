"""Writes the body of one generated function: what it loads, what it computes once, and what it stores.

Between its SymPy formulas and its text, a function is a list of `LoopNest`s with their `Store`s.
"""

import enum
import itertools
import math
import string
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol
from sympy.simplify.cse_main import tree_cse

from compartc.codegen import strata
from compartc.codegen.names import Identifiers
from compartc.codegen.printer import ArrayPrinter, ScalarPrinter
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import ArrayElement, Definition, Extent, Loops
from compartc.diagnostics import printable
from compartc.language.expressions import Index, variables_of
from compartc.model.graph import Graph

# SymPy's search for shared factors and terms takes time quadratic in the number of formulas.
_MOST_FOR_FULL_SEARCH = 200
_LONGEST_COMMENT = 60
# The compiler unrolls a sum this short, and vectorises the loop around it.
_MOST_UNROLLED = 20
# A shorter loop is mostly remainder, so a longer one is better inside it.
_FEWEST_VECTORISED = 16


class LoopStyle(enum.Enum):
    """How statements over strata are written."""

    LOOPS = enum.auto()  # for Numba
    MIXED = enum.auto()  # plain numbers, and NumPy arrays for strata
    ARRAYS = enum.auto()  # NumPy throughout
    BATCH = enum.auto()  # the same, with a last axis for many times or members


class Store(NamedTuple):
    """One assignment to an element of a vector: `slot[indices] operator value`."""

    slot: Slot
    indices: tuple[Index, ...]
    value: Expr
    operator: str = "="
    # A template for the whole line, with `{index}` and `{value}` to fill in. It is not for NumPy arrays.
    form: str = ""

    @property
    def place(self) -> ArrayElement:
        return ArrayElement(self.slot.extent, self.indices)


class LoopNest(NamedTuple):
    """A nest of loops, with the stores inside it and the named values that those share."""

    loops: Loops
    stores: list[Store]
    values: Mapping[Symbol, Expr] = {}


class Routine(NamedTuple):
    """The printed body of a function.

    `lines` do the stores, and define the names that the expressions in `results` read.
    """

    lines: list[str]
    results: list[str]
    # How far into `env` its temporary arrays reach.
    scratch: int


class ModuleContext(NamedTuple):
    """What all the functions of a module share. `helpers` gains each one that the printed code calls."""

    graph: Graph
    names: Identifiers
    helpers: set[str]
    comments: dict[Symbol, str]


class RoutineWriter:
    """Turns formulas and stores into lines of Python, with common subexpressions named.

    Only what is needed is loaded or computed. A load takes precedence over a definition.
    """

    def __init__(
        self,
        context: ModuleContext,
        style: LoopStyle,
        definitions: Mapping[Symbol, Definition],
        loads: Mapping[Symbol, Slot | str],
        scratch: int = 0,
        homes: Mapping[Symbol, Slot] | None = None,
        wrappers: Mapping[Symbol, Callable[[str], str]] | None = None,
    ) -> None:
        """Prepare to write one function.

        Args:
            context: What all functions of the module share.
            style: How statements over strata are written.
            definitions: The formula of each symbol that may have to be computed.
            loads: The slot that each stored symbol is read from, or else the code for its value.
            scratch: The first position in `env` that is free for temporary arrays.
            homes: The slots that certain arrays are computed straight into.
            wrappers: For certain symbols, a function that changes the code for the value.
        """
        self.context, self.names, self.style, self.scratch = context, context.names, style, scratch
        self.definitions = {symbol: value for symbol, value in definitions.items() if symbol not in loads}
        self.loads, self.homes, self.wrappers = dict(loads), homes or {}, wrappers or {}
        scalar, array = ScalarPrinter(self.names, context.helpers), ArrayPrinter(self.names, context.helpers)
        self._outside_loops = scalar if style in (LoopStyle.LOOPS, LoopStyle.MIXED) else array
        self._inside_loops = scalar if style == LoopStyle.LOOPS else array
        self._loaded: set[Symbol] = set()
        self._common_symbols = (fn.Internal(f"common_{i}") for i in itertools.count(1))

    def write(self, blocks: Sequence[LoopNest] = (), results: Sequence[Expr] = ()) -> Routine:
        """Return the code that does the blocks' stores and evaluates `results`.

        All definitions are worked out before the first store. The result for an array is its flat vector.
        """
        plain = [store for block in blocks if not block.loops for store in block.stores]
        looped = [block for block in blocks if block.loops]
        inside = [
            x for block in looped for x in (*block.values.values(), *(store.value for store in block.stores))
        ]
        finals = [*results, *(store.value for store in plain)]
        needed = _topological_order([*finals, *inside], self.definitions)
        scalars = [symbol for symbol, definition in needed.items() if not definition.own + definition.summed]
        shared, reduced = self._cse([*(needed[symbol].value for symbol in scalars), *finals])
        needed |= {
            symbol: Definition(value)
            for symbol, value in (*zip(scalars, reduced, strict=False), *shared.items())
        }
        finals = reduced[len(scalars) :]
        ordered = _topological_order([*finals, *inside], needed)

        lines = self._load_scalars([*(definition.value for definition in ordered.values()), *finals, *inside])
        for symbol, definition in ordered.items():
            lines += self._define(symbol, definition)
        lines += self._load_scalars(finals)
        values = iter(finals[len(results) :])
        for block in blocks:
            if block.loops:
                lines += self._block(block)
            else:
                lines += [self._scalar_store(store, next(values)) for store in block.stores]
        return Routine(lines, list(map(self._outside_loops, finals[: len(results)])), self.scratch)

    def write_within(self, loops: Loops, results: list[Expr]) -> tuple[list[str], Routine]:
        """Return NumPy code that evaluates `results` as arrays with an axis for each loop.

        It has two parts: the lines that go before the index grid is made, and the routine that goes after.
        """
        if not loops:
            return [], self.write(results=results)
        before = [
            line
            for x, definition in _topological_order(results, self.definitions).items()
            for line in self._define(x, definition)
        ]
        before += self._load_scalars(results)
        lines, values = self._prepare(loops, {}, results)
        return before, Routine(lines, list(map(self._inside_loops, values)), 0)

    # Single values

    def _element(self, slot: Slot, indices: tuple[Index, ...]) -> str:
        return f"{slot.vector}[{strata.flat_index(self.names, ArrayElement(slot.extent, indices))}]"

    def _scalar_store(self, store: Store, value: Expr) -> str:
        return self._store_line(store, self._outside_loops(value))

    def _store_line(self, store: Store, text: str) -> str:
        if store.form:
            return store.form.format(index=strata.flat_index(self.names, store.place), value=text)
        return f"{self._element(store.slot, store.indices)} {store.operator} {text}"

    def _load_scalars(self, exprs: Iterable[Expr]) -> list[str]:
        """Return the lines that load each scalar that `exprs` read, if it has a slot and is not loaded
        yet.
        """
        order = {symbol: i for i, symbol in enumerate((*self.loads, cells.POSITION))}
        symbols = {symbol for expr in exprs for symbol in expr.free_symbols if not cells.variables(symbol)}
        fresh = [
            x for x in symbols - self._loaded if cells.family_of(x) in order and not self._is_whole_array(x)
        ]
        self._loaded.update(fresh)
        fresh.sort(key=lambda symbol: (order[cells.family_of(symbol)], symbol.name))
        return [f"{self.names[symbol]} = {self._source(symbol, {})}" for symbol in fresh]

    def _is_whole_array(self, symbol: Symbol) -> bool:
        return isinstance(slot := self.loads.get(symbol), Slot) and bool(slot.extent.shape)

    def _assignment(self, symbol: Symbol, text: str) -> str:
        comment = self.context.comments.get(symbol)
        text = self.wrappers[symbol](text) if symbol in self.wrappers else text
        return f"{self.names[symbol]} = {text}" + (f"  # {comment_text(comment)}" if comment else "")

    def _cse(self, exprs: list[Expr]) -> tuple[dict[Symbol, Expr], list[Expr]]:
        """Eliminate common subexpressions. Return their definitions, and `exprs` in terms of them.

        Conditions and negated atoms are too cheap to name, and are put back.
        """
        is_small = len(exprs) <= _MOST_FOR_FULL_SEARCH
        replacements, reduced = (
            sympy.cse(exprs, symbols=self._common_symbols)
            if is_small
            else tree_cse(exprs, self._common_symbols)
        )
        shared: dict[Symbol, Expr] = {}
        inlined: dict[Symbol, Expr] = {}
        for symbol, value in replacements:
            value = value.xreplace(inlined)
            if isinstance(value, fn.Predicate) or (-value).is_Atom:
                inlined[symbol] = value
            else:
                shared[symbol] = value
        return shared, [expr.xreplace(inlined) for expr in reduced]

    # Strata

    def _source(self, symbol: Symbol, loops: Loops) -> str:
        """Return the code that loads a symbol within these loops. An element beyond its axis is 0."""
        indices = cells.indices_in(symbol)
        batch = "[..., None]" if self.style == LoopStyle.BATCH and loops else ""
        if cells.family_of(symbol) == cells.POSITION:
            return f"(1.0 * ({strata.position(self.names, indices[0])})){batch}"
        slot = self.loads[cells.family_of(symbol)]
        if isinstance(slot, str):
            return slot
        place = ArrayElement(slot.extent, indices)
        is_vector = self.style != LoopStyle.LOOPS and loops
        if is_vector and (whole := strata.as_slice(place, loops)):
            span, shape = whole
            if len(loops) == 1:
                return f"{slot.vector}[{span}]"
            if batch:
                shape = [*shape, -1]
            return f"{slot.vector}[{span}].reshape({', '.join(map(str, shape))})"
        tests = strata.bounds_tests(self.names, place, loops)
        if not tests:
            return self._element(slot, indices)
        if not is_vector:
            return f"{self._element(slot, indices)} if {' and '.join(tests)} else 0.0"
        taken = f"{slot.vector}.take({strata.flat_index(self.names, place)}, axis=0, mode='clip')"
        return f"np.where(({' & '.join(f'({test})' for test in tests)}){batch}, {taken}, 0.0)"

    def _prepare(
        self, loops: Loops, values: Mapping[Symbol, Expr], finals: list[Expr]
    ) -> tuple[list[str], list[Expr]]:
        """Return the lines that load strata and compute shared values within the loops.

        Also return `finals`, in terms of the names that those lines define.
        """
        shared, reduced = self._cse([*values.values(), *finals])
        local = {
            symbol: Definition(value)
            for symbol, value in (*zip(values, reduced, strict=False), *shared.items())
        }
        local = _topological_order(reduced[len(values) :], local)
        exprs = [*(definition.value for definition in local.values()), *reduced[len(values) :]]
        read = {symbol for expr in exprs for symbol in expr.free_symbols if cells.variables(symbol)}
        lines = [f"{self.names[x]} = {self._source(x, loops)}" for x in sorted(read, key=lambda x: x.name)]
        lines += [
            self._assignment(symbol, self._inside_loops(definition.value))
            for symbol, definition in local.items()
        ]
        return lines, reduced[len(values) :]

    def _places(self, exprs: Iterable[Expr]) -> list[ArrayElement]:
        """Return the indices of each element that `exprs` read, from which the order of loops is chosen."""
        symbols = sorted(
            {symbol for expr in exprs for symbol in expr.free_symbols}, key=lambda symbol: symbol.name
        )
        return [
            ArrayElement(Extent(0, ()), cells.indices_in(x))
            for x in symbols
            if cells.family_of(x) != cells.POSITION
        ]

    def _block(self, block: LoopNest) -> list[str]:
        """Return the lines of a block that has loops."""
        exprs = [*block.values.values(), *(store.value for store in block.stores)]
        loops = block.loops
        lines = self._load_scalars(exprs)
        body, values = self._prepare(loops, block.values, exprs[len(block.values) :])
        for store, value in zip(block.stores, values, strict=True):
            body.append(self._store(store, self._inside_loops(value), loops))
        if self.style != LoopStyle.LOOPS:
            return lines + with_grid(self.context, loops, body)
        places = self._places(exprs) + [store.place for store in block.stores]
        return lines + strata.nested(self.names, strata.innermost_last(loops, places), body)

    def _store(self, store: Store, text: str, loops: Loops) -> str:
        """Return the line of a store within loops.

        In NumPy, a store that may hit an element twice scatters.
        """
        plain = self._store_line(store, text)
        is_one_each = set(variables_of(store.indices)) == loops.keys()
        if self.style == LoopStyle.LOOPS:
            return plain
        if is_one_each and (whole := strata.as_slice(store.place, loops)):
            view = f"{store.slot.vector}[{whole[0]}].reshape({', '.join(map(str, whole[1]))})"
            return f"{view}[...] {store.operator} {text}"
        if is_one_each:
            return plain
        self.context.helpers.add("scatter")
        index = strata.flat_index(self.names, store.place)
        grid = ", ".join(strata.variable_name(self.names, variable) for variable in loops)
        return f"_scatter({store.slot.vector}, {index}, {store.operator!r}, {text}, {grid})"

    def _define(self, symbol: Symbol, definition: Definition) -> list[str]:
        """Return the lines that compute a definition. An array can be loaded from then on."""
        value, own, summed, _ = definition
        lines = self._load_scalars([value])
        if not own + summed:
            return [*lines, self._assignment(symbol, self._outside_loops(value))]
        extent = Extent(0, cells.shape_of(self.context.graph, own))
        slot = self.homes.get(symbol) or Slot(self.names[symbol], extent)
        if own and self.style == LoopStyle.LOOPS and symbol not in self.homes:
            slot = Slot("env", extent._replace(offset=self.scratch))
            self.scratch += extent.size
        loops = cells.loops_over(self.context.graph, own + summed)
        body, (value,) = self._prepare(loops, {}, [value])
        write = self._define_in_loops if self.style == LoopStyle.LOOPS else self._define_as_array
        lines += write(symbol, definition._replace(value=value), slot, loops, body)
        if own:
            self.loads[symbol] = slot
        return lines

    def _define_in_loops(
        self, symbol: Symbol, definition: Definition, slot: Slot, loops: Loops, body: list[str]
    ) -> list[str]:
        """Return the loops that fill an array, add up a sum or find a minimum, around `body`."""
        value, own, summed, is_least = definition
        names = self.names
        indices = cells.plain_indices(own)
        text = self._inside_loops(value)
        name = names[symbol]
        # A load counts for more than the store, which a sum needs only once.
        reads = self._places([self.definitions[symbol].value])
        loops = strata.innermost_last(loops, [*reads, *reads, ArrayElement(slot.extent, indices)])
        outer = {v: loops[v] for v in loops if v in own}
        element = self._element(slot, indices)
        if not summed:
            return self._nested_with_loads_outside(
                loops, self.definitions[symbol].value, [*body, f"{element} = {text}"]
            )
        if list(loops)[-1] in own and math.prod(cells.shape_of(self.context.graph, summed)) > _MOST_UNROLLED:
            return strata.nested(names, outer, [f"{element} = 0.0"]) + strata.nested(
                names, loops, [*body, f"{element} += {text}"]
            )
        sizes = dict(zip(own, slot.extent.shape, strict=True))
        if own and sizes[list(outer)[-1]] < _FEWEST_VECTORISED:
            outer = {v: outer[v] for v in sorted(outer, key=sizes.__getitem__)}
        step = f"{name} = min({name}, {text})" if is_least else f"{name} += {text}"
        inner = strata.nested(names, {v: loops[v] for v in loops if v in summed}, [*body, step])
        start = f"{name} = {'np.inf' if is_least else '0.0'}"
        lines = [start, *inner]
        if own:
            lines.append(f"{element} = {name}")
        return strata.nested(names, outer, lines)

    def _nested_with_loads_outside(self, loops: Loops, value: Expr, body: list[str]) -> list[str]:
        """Return `body` within the loops, with those loads for `value` before the last that it does not move.

        The compiler cannot tell that a store to `env` leaves them alone, and so would not vectorise the loop.
        """
        *outer, last = loops
        steady = [x for x in value.free_symbols if cells.variables(x) and last not in cells.variables(x)]
        loads = {f"{self.names[x]} = {self._source(x, loops)}" for x in steady}
        inner = strata.nested(self.names, {last: loops[last]}, [line for line in body if line not in loads])
        before = [line for line in body if line in loads]
        return strata.nested(self.names, {v: loops[v] for v in outer}, before + inner)

    def _define_as_array(
        self, symbol: Symbol, definition: Definition, slot: Slot, loops: Loops, body: list[str]
    ) -> list[str]:
        """Return `body`, and then the NumPy statement that computes an array, a sum or a minimum."""
        value, own, summed, is_least = definition
        suffix = "_batch" if self.style == LoopStyle.BATCH else ""
        text = self._inside_loops(value)
        axes = tuple(range(len(own), len(loops)))
        shape = tuple(last for _, last in loops.values())
        arrays, numbers = sympy.sift(
            sympy.Mul.make_args(value), lambda x: bool(cells.variables(x)), binary=True
        )
        if is_least:
            text = f"np.min({text})"
        elif (
            summed
            and len(arrays) > 1
            and all(x.is_Symbol for x in arrays)
            and cells.variables(value) == loops.keys()
        ):
            # This needs no array with an axis for every variable.
            letters = string.ascii_lowercase[: len(loops)]
            rule = ",".join([f"{letters}..."] * len(arrays)) + f"->{letters[: len(own)]}..."
            text = f"np.einsum('{rule}', {', '.join(map(self._inside_loops, arrays))})"
            if numbers:
                text += f" * ({self._inside_loops(sympy.Mul(*numbers))})"
        elif summed:
            self.context.helpers.add(f"spread{suffix}")
            text = f"_spread{suffix}({text}, {shape}).sum(axis={axes})"
        if own:
            self.context.helpers.update((f"spread{suffix}", f"flat{suffix}"))
            text = f"_flat{suffix}({text}, {slot.extent.shape})"
        if symbol in self.homes:
            line = f"{slot.vector}[{slot.extent.offset}:{slot.extent.end}] = {text}"
        else:
            line = self._assignment(symbol, text)
        return with_grid(self.context, loops, [*body, line])


def comment_text(text: str) -> str:
    """Return a user's text in a form that cannot end a comment, or be read by a tool as a directive."""
    text = printable(text).replace("#", "").strip()
    return f"`{text if len(text) <= _LONGEST_COMMENT else text[:_LONGEST_COMMENT] + '...'}`"


def with_grid(context: ModuleContext, loops: Loops, lines: list[str]) -> list[str]:
    """Return the lines of NumPy code, after the line that makes their index arrays if they use any."""
    words = {word for line in lines for word in strata.words(line)}
    if words.isdisjoint(strata.variable_name(context.names, variable) for variable in loops):
        return lines
    context.helpers.add("grid")
    return [strata.grid_line(context.names, loops, words), *lines]


def _topological_order(
    results: Sequence[Expr], definitions: Mapping[Symbol, Definition]
) -> dict[Symbol, Definition]:
    """Return the definitions that `results` need, each after those that it reads."""
    position = {symbol: i for i, symbol in enumerate(definitions)}

    def inputs(*exprs: Expr) -> Iterator[Symbol]:
        symbols = {symbol for expr in exprs for symbol in cells.families(expr) if symbol in position}
        return iter(sorted(symbols, key=position.__getitem__))

    ordered: dict[Symbol, Definition] = {}
    stack: list[tuple[Symbol | None, Iterator[Symbol]]] = [(None, inputs(*results))]
    while stack:
        following = next((symbol for symbol in stack[-1][1] if symbol not in ordered), None)
        if following is not None:
            stack.append((following, inputs(definitions[following].value)))
            continue
        done, _ = stack.pop()
        if done is not None:
            ordered[done] = definitions[done]
    return ordered
