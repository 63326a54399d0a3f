"""The body of one generated function: what it loads, what it computes once, and what it stores."""

import itertools
import math
import string
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import sympy
from sympy import Expr, Symbol
from sympy.simplify.cse_main import tree_cse

from compartc.codegen import strata
from compartc.codegen.blocks import Block, Context, Routine, Store, Style
from compartc.codegen.printer import ArrayPrinter, ScalarPrinter
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition, Extent, Loops, Place
from compartc.diagnostics import printable
from compartc.language.expressions import Index, variables_of

# SymPy's search for shared factors and terms takes time quadratic in the number of formulas.
_MOST_FOR_FULL_SEARCH = 200
_LONGEST_COMMENT = 60
# The compiler unrolls a sum this short, and vectorises the loop around it.
_MOST_UNROLLED = 20
# A shorter loop is mostly remainder, so a longer one is better inside it.
_FEWEST_VECTORISED = 16


class Writer:
    """Only what is needed is loaded or computed. A load takes precedence over a definition."""

    def __init__(
        self,
        context: Context,
        style: Style,
        definitions: Mapping[Symbol, Definition],
        loads: Mapping[Symbol, Slot | str],
        scratch: int = 0,
        homes: Mapping[Symbol, Slot] | None = None,
        wrappers: Mapping[Symbol, Callable[[str], str]] | None = None,
    ) -> None:
        """An array is computed straight into its home. A wrapper changes the text of a name's value."""
        self.context, self.names, self.style, self.scratch = context, context.names, style, scratch
        self.definitions = {symbol: value for symbol, value in definitions.items() if symbol not in loads}
        self.loads, self.homes, self.wrappers = dict(loads), homes or {}, wrappers or {}
        scalar, array = ScalarPrinter(self.names, context.helpers), ArrayPrinter(self.names, context.helpers)
        self._plain = scalar if style in (Style.LOOPS, Style.MIXED) else array
        self._inner = scalar if style == Style.LOOPS else array
        self._loaded: set[Symbol] = set()
        self._shared = (fn.Internal(f"common_{i}") for i in itertools.count(1))

    def write(self, blocks: Sequence[Block] = (), results: Sequence[Expr] = ()) -> Routine:
        """All definitions are worked out before the first store. An array's result is its flat vector."""
        plain = [store for block in blocks if not block.loops for store in block.stores]
        looped = [block for block in blocks if block.loops]
        inside = [
            x for block in looped for x in (*block.values.values(), *(store.value for store in block.stores))
        ]
        finals = [*results, *(store.value for store in plain)]
        needed = _in_order([*finals, *inside], self.definitions)
        scalars = [symbol for symbol, definition in needed.items() if not definition.own + definition.summed]
        shared, reduced = self._share([*(needed[symbol].value for symbol in scalars), *finals])
        needed |= {
            symbol: Definition(value)
            for symbol, value in (*zip(scalars, reduced, strict=False), *shared.items())
        }
        finals = reduced[len(scalars) :]
        ordered = _in_order([*finals, *inside], needed)

        lines = self._load_plain([*(definition.value for definition in ordered.values()), *finals, *inside])
        for symbol, definition in ordered.items():
            lines += self._define(symbol, definition)
        lines += self._load_plain(finals)
        values = iter(finals[len(results) :])
        for block in blocks:
            lines += (
                self._block(block)
                if block.loops
                else [self._plain_store(x, next(values)) for x in block.stores]
            )
        return Routine(lines, list(map(self._plain, finals[: len(results)])), self.scratch)

    def write_within(self, loops: Loops, results: list[Expr]) -> tuple[list[str], Routine]:
        """For NumPy arrays with an axis for each loop: the lines before the grid is made, and those after."""
        if not loops:
            return [], self.write(results=results)
        before = [
            line
            for x, definition in _in_order(results, self.definitions).items()
            for line in self._define(x, definition)
        ]
        before += self._load_plain(results)
        lines, values = self._prepare(loops, {}, results)
        return before, Routine(lines, list(map(self._inner, values)), 0)

    # Single values

    def _element(self, slot: Slot, indices: tuple[Index, ...]) -> str:
        return f"{slot.vector}[{strata.flat_index(self.names, Place(slot.extent, indices))}]"

    def _plain_store(self, store: Store, value: Expr) -> str:
        return self._store_line(store, self._plain(value))

    def _store_line(self, store: Store, text: str) -> str:
        if store.form:
            return store.form.format(index=strata.flat_index(self.names, store.place), value=text)
        return f"{self._element(store.slot, store.indices)} {store.operator} {text}"

    def _load_plain(self, exprs: Iterable[Expr]) -> list[str]:
        """Loads the numbers among what `exprs` read that have a place by now."""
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

    def _share(self, exprs: list[Expr]) -> tuple[dict[Symbol, Expr], list[Expr]]:
        """Names the subexpressions that stand more than once."""
        is_small = len(exprs) <= _MOST_FOR_FULL_SEARCH
        found, reduced = sympy.cse(exprs, symbols=self._shared) if is_small else tree_cse(exprs, self._shared)
        shared: dict[Symbol, Expr] = {}
        inlined: dict[Symbol, Expr] = {}
        for symbol, value in found:
            value = value.xreplace(inlined)
            is_trivial = isinstance(value, fn.Condition) or (-value).is_Atom
            (inlined if is_trivial else shared)[symbol] = value
        return shared, [expr.xreplace(inlined) for expr in reduced]

    # Strata

    def _source(self, symbol: Symbol, loops: Loops) -> str:
        indices = cells.indices_in(symbol)
        batch = "[..., None]" if self.style == Style.BATCH and loops else ""
        if cells.family_of(symbol) == cells.POSITION:
            return f"(1.0 * ({strata.position(self.names, indices[0])})){batch}"
        if isinstance(slot := self.loads[cells.family_of(symbol)], str):
            return slot
        place, is_vector = Place(slot.extent, indices), self.style != Style.LOOPS and loops
        if is_vector and (whole := strata.as_slice(place, loops)):
            shape = ", ".join(map(str, whole[1] + [-1] * bool(batch)))
            return f"{slot.vector}[{whole[0]}]" + (f".reshape({shape})" if len(loops) > 1 else "")
        if not (tests := strata.bounds_tests(self.names, place, loops)):
            return self._element(slot, indices)
        if not is_vector:
            return f"{self._element(slot, indices)} if {' and '.join(tests)} else 0.0"
        taken = f"{slot.vector}.take({strata.flat_index(self.names, place)}, axis=0, mode='clip')"
        return f"np.where(({' & '.join(f'({test})' for test in tests)}){batch}, {taken}, 0.0)"

    def _prepare(
        self, loops: Loops, values: Mapping[Symbol, Expr], finals: list[Expr]
    ) -> tuple[list[str], list[Expr]]:
        """The lines that load the strata and compute the shared values inside the loops."""
        shared, reduced = self._share([*values.values(), *finals])
        local = {
            symbol: Definition(value)
            for symbol, value in (*zip(values, reduced, strict=False), *shared.items())
        }
        local = _in_order(reduced[len(values) :], local)
        exprs = [*(definition.value for definition in local.values()), *reduced[len(values) :]]
        read = {symbol for expr in exprs for symbol in expr.free_symbols if cells.variables(symbol)}
        lines = [f"{self.names[x]} = {self._source(x, loops)}" for x in sorted(read, key=lambda x: x.name)]
        lines += [
            self._assignment(symbol, self._inner(definition.value)) for symbol, definition in local.items()
        ]
        return lines, reduced[len(values) :]

    def _places(self, exprs: Iterable[Expr]) -> list[Place]:
        symbols = sorted(
            {symbol for expr in exprs for symbol in expr.free_symbols}, key=lambda symbol: symbol.name
        )
        return [
            Place(Extent(0, ()), cells.indices_in(x)) for x in symbols if cells.family_of(x) != cells.POSITION
        ]

    def _block(self, block: Block) -> list[str]:
        exprs = [*block.values.values(), *(store.value for store in block.stores)]
        lines, loops = self._load_plain(exprs), block.loops
        body, values = self._prepare(loops, block.values, exprs[len(block.values) :])
        for store, value in zip(block.stores, values, strict=True):
            body.append(self._store(store, self._inner(value), loops))
        if self.style != Style.LOOPS:
            return lines + with_grid(self.context, loops, body)
        places = self._places(exprs) + [store.place for store in block.stores]
        return lines + strata.nested(self.names, strata.innermost_last(loops, places), body)

    def _store(self, store: Store, text: str, loops: Loops) -> str:
        plain = self._store_line(store, text)
        is_one_each = set(variables_of(store.indices)) == loops.keys()
        if self.style == Style.LOOPS:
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
        value, own, summed, _ = definition
        lines = self._load_plain([value])
        if not own + summed:
            return [*lines, self._assignment(symbol, self._plain(value))]
        extent = Extent(0, cells.shape_of(self.context.graph, own))
        slot = self.homes.get(symbol) or Slot(self.names[symbol], extent)
        if own and self.style == Style.LOOPS and symbol not in self.homes:
            slot, self.scratch = Slot("env", extent._replace(offset=self.scratch)), self.scratch + extent.size
        loops = cells.loops_over(self.context.graph, own + summed)
        body, (value,) = self._prepare(loops, {}, [value])
        write = self._define_in_loops if self.style == Style.LOOPS else self._define_as_array
        lines += write(symbol, definition._replace(value=value), slot, loops, body)
        self.loads |= {symbol: slot} if own else {}
        return lines

    def _define_in_loops(
        self, symbol: Symbol, definition: Definition, slot: Slot, loops: Loops, body: list[str]
    ) -> list[str]:
        (value, own, summed, is_least), names = definition, self.names
        indices, text, name = cells.plain_indices(own), self._inner(value), names[symbol]
        # A load counts for more than the store, which a sum needs only once.
        reads = self._places([self.definitions[symbol].value])
        loops = strata.innermost_last(loops, [*reads, *reads, Place(slot.extent, indices)])
        outer, element = {v: loops[v] for v in loops if v in own}, self._element(slot, indices)
        if not summed:
            return strata.nested(names, loops, [*body, f"{element} = {text}"])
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
        return strata.nested(names, outer, [start, *inner, *([f"{element} = {name}"] if own else [])])

    def _define_as_array(
        self, symbol: Symbol, definition: Definition, slot: Slot, loops: Loops, body: list[str]
    ) -> list[str]:
        value, own, summed, is_least = definition
        suffix, text = "_batch" if self.style == Style.BATCH else "", self._inner(value)
        axes, shape = tuple(range(len(own), len(loops))), tuple(last for _, last in loops.values())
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
            text = f"np.einsum('{rule}', {', '.join(map(self._inner, arrays))})"
            text += f" * ({self._inner(sympy.Mul(*numbers))})" if numbers else ""
        elif summed:
            self.context.helpers.add(f"spread{suffix}")
            text = f"_spread{suffix}({text}, {shape}).sum(axis={axes})"
        if own:
            self.context.helpers.update((f"spread{suffix}", f"flat{suffix}"))
            text = f"_flat{suffix}({text}, {slot.extent.shape})"
        is_home = symbol in self.homes
        line = (
            f"{slot.vector}[{slot.extent.offset}:{slot.extent.end}] = {text}"
            if is_home
            else self._assignment(symbol, text)
        )
        return with_grid(self.context, loops, [*body, line])


def comment_text(text: str) -> str:
    """User text that cannot end a comment or be read by a tool as a directive."""
    text = printable(text).replace("#", "").strip()
    return f"`{text if len(text) <= _LONGEST_COMMENT else text[:_LONGEST_COMMENT] + '...'}`"


def with_grid(context: Context, loops: Loops, lines: list[str]) -> list[str]:
    """NumPy code, after the line that makes the index arrays that it uses."""
    words = {word for line in lines for word in strata.words(line)}
    if words.isdisjoint(strata.variable_name(context.names, variable) for variable in loops):
        return lines
    context.helpers.add("grid")
    return [strata.grid_line(context.names, loops, words), *lines]


def _in_order(results: Sequence[Expr], definitions: Mapping[Symbol, Definition]) -> dict[Symbol, Definition]:
    """The definitions that `results` need, each after those that it reads."""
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
        elif (done := stack.pop()[0]) is not None:
            ordered[done] = definitions[done]
    return ordered
