"""Prints formulas as NumPy or JAX code on whole arrays.

A *frame* lists the index variables of a statement, one for each axis of its result. Code for a part of the
statement broadcasts to that frame.
"""

import contextlib
import functools
import math
import re
from collections.abc import Iterator, Sequence
from string import ascii_letters
from typing import Any, NamedTuple

from compartc.codegen.equations.gradients import DIGAMMA, FINITE, is_counting_number, is_never_zero
from compartc.codegen.equations.identifiers import ShortNames
from compartc.codegen.equations.system import HELPER, EquationSystem
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.functions import FUNCTIONS

Frame = Sequence[ex.Variable]

# Levels of precedence in Python, from the loosest to the tightest.
_COMPARE, _LOGIC, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(7)
# Larger whole numbers are written as floats, since their products could overflow JAX's integers.
_LARGEST_INTEGER = 9_999
# The functions whose rounding or range is the language's own. The template defines them.
_HELPERS = ("floor", "ceil", "mod", "factorial")
_SIMPLE_OPERAND = re.compile(r"-?[\w.]+(e-\d+)?")


class Code(NamedTuple):
    """The text of an expression, and the precedence of its outermost operator."""

    text: str
    level: int = _ATOM

    def within(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"


def float_text(value: float) -> str:
    """Return the source of a float."""
    if not math.isfinite(value):
        return f"{'-' if value < 0 else ''}np.{abs(value)}"
    text = f"{value:_}" if 1e4 <= abs(value) < 1e16 and value.is_integer() else repr(value)
    return re.sub(r"e\+?(-?)0*", r"e\1", text)


def shape_text(shape: Sequence[int]) -> str:
    return str(shape[0]) if len(shape) == 1 else str(tuple(shape))


class ArrayPrinter:
    """Prints the formulas of one module, and notes what the module must define for them.

    Attributes:
        np: The name under which the module imports its array library.
        axes: The axes of each array, by its key.
        helpers: The template's helper functions that have been called.
        tables: The numbers of each constant array that has been read, by its identifier.
        labels: The axis and the label of each constant that stands for a position, by its identifier.
    """

    def __init__(self, system: EquationSystem, names: ShortNames, is_jax: bool) -> None:
        self._system, self._names, self._is_jax = system, names, is_jax
        self.np = "jnp" if is_jax else "np"
        self.axes = {name: item.axes for name, item in system.graph.parameters.items()} | system.states
        self.axes |= {key: local.axes for key, local in system.variables.items()}
        self.helpers: set[str] = set()
        self.tables: dict[str, Any] = {}
        self.labels: dict[str, tuple[str, str]] = {}
        self._is_algebra = False

    @contextlib.contextmanager
    def plain_algebra(self) -> Iterator[None]:
        """Within this context quotients are plain, as in R0's formula, where 0/0 is undefined."""
        self._is_algebra = True
        yield
        self._is_algebra = False

    def value(self, formula: ex.Expr, frame: Frame = ()) -> str:
        """Return the code of a formula, which is a float and not an integer if it is a constant."""
        if isinstance(formula, ex.Index) and not formula.variable:
            return float_text(float(formula.offset))
        text = self._code(formula, frame).text
        if ex.is_literal(formula) and not re.search(r"[./e]", text):
            return float_text(evaluate(formula))
        return text

    def array(self, formula: ex.Expr, axes: Sequence[str], is_updated: bool = False) -> str:
        """Return the code of an array with all these axes. One that `is_updated` is no view of another."""
        frame = ex.variables_of(ex.own_indices(axes))
        is_view = isinstance(formula, ex.Name | ex.ArrayEntry)
        if not axes or (len(ex.free_variables(formula)) == len(frame) and not (is_updated and is_view)):
            return self.value(formula, frame)
        shape = shape_text(self._system.shape(axes))
        if formula == ex.ZERO:
            return f"{self.np}.zeros({shape})"
        return f"{self.np}.full({shape}, {self.value(formula, frame)})"

    def condition(self, formula: ex.Expr) -> str:
        return self._truth(formula, ()).text

    def subscript(self, key: str, indices: Sequence[ex.Index]) -> str:
        """Return the brackets that choose a part of an array, with an axis for each index variable."""
        return self._subscript(self._system.shape(self.axes[key]), indices)

    def _helper(self, name: str, *arguments: str) -> Code:
        self.helpers.add(name)
        return Code(f"_{name}({', '.join(arguments)})")

    def _library(self, name: str, *arguments: str) -> Code:
        return Code(f"{self.np}.{name}({', '.join(arguments)})")

    def _code(self, formula: ex.Expr, frame: Frame) -> Code:
        if ex.is_literal(formula) and not _is_safe_in_python(formula):
            return _number(evaluate(formula))
        match formula:
            case ex.Number():
                return _number(evaluate(formula))
            case ex.Element(name, indices):
                return self._element(self._names[name], self._system.shape(self.axes[name]), indices, frame)
            case ex.Name(name):
                return Code(self._names[name])
            case ex.ArrayEntry(key, indices, values):
                name = self._names.add(f"`table {key}", f"TABLE_{len(self.tables) + 1}")
                self.tables[name] = values
                return self._element(name, values.shape, indices, frame)
            case ex.Index():
                return self._position(formula, frame)
            case ex.Total():
                return self._total(formula, frame)
            case ex.Sum((first, *rest)):
                text = self._code(first, frame).within(_SUM)
                for term in rest:
                    if isinstance(term, ex.Minus):
                        text += f" - {self._code(term.operands[0], frame).within(_PRODUCT)}"
                    else:
                        text += f" + {self._code(term, frame).within(_PRODUCT)}"
                return Code(text, _SUM)
            case ex.Minus((operand,)):
                code = self._code(operand, frame)
                text = code.within(_PRODUCT)
                return Code(f"-({text})" if text[0] == "-" else f"-{text}", _PRODUCT)
            case ex.Product():
                return self._product(formula, frame, self._is_algebra)
            case ex.Power((base, exponent)):
                return self._power(base, exponent, frame)
            case ex.If((condition, then, otherwise)):
                holds = self._truth(condition, frame).text
                return self._library("where", holds, self.value(then, frame), self.value(otherwise, frame))
            case ex.Call():
                return self._call(formula, frame)
        # Booleans do not add up as numbers do.
        assert isinstance(formula, ex.Compare | ex.And | ex.Or | ex.Not), formula
        return self._library("where", self._truth(formula, frame).text, "1.0", "0.0")

    def _truth(self, formula: ex.Expr, frame: Frame) -> Code:
        """Return the code of a formula as a Boolean."""
        if ex.is_literal(formula):
            return Code(str(bool(evaluate(formula))))
        match formula:
            case ex.Compare(operands, relation):
                left, right = (self._code(x, frame).within(_SUM) for x in operands)
                if "t" in self._system.graph.reads(formula):
                    left, right = self._helper("gap", left, right).text, "0"
                return Code(f"{left} {relation} {right}", _COMPARE)
            case ex.And((only,)) | ex.Or((only,)):
                return self._truth(only, frame)
            case ex.And(operands) | ex.Or(operands):
                operator = " & " if isinstance(formula, ex.And) else " | "
                return Code(operator.join(self._truth(x, frame).within(_SUM) for x in operands), _LOGIC)
            case ex.Not((operand,)):
                return self._library("logical_not", self._truth(operand, frame).text)
        return Code(f"{self._code(formula, frame).within(_SUM)} != 0", _COMPARE)

    def _product(self, product: ex.Product, frame: Frame, is_plain: bool) -> Code:
        """Return the code of a product. Unless it `is_plain`, a quotient that can be 0/0 is 0 there."""
        numerators, denominators = product.numerators, product.denominators
        # JAX needs the helper for 1 / 0 too, whose slope would spoil a gradient.
        needs_care = self._is_jax or not all(map(is_never_zero, numerators))
        if needs_care and not (is_plain or all(map(is_never_zero, denominators))):
            parts = (self._code(ex.multiply(factors), frame).text for factors in (numerators, denominators))
            return self._helper("divide", *parts)
        text = self._code(product.operands[0], frame).within(_PRODUCT)
        for operand, divides in zip(product.operands[1:], product.divides[1:], strict=True):
            is_flat = not divides and isinstance(operand, ex.Product) and not any(operand.divides)
            factor = self._code(operand, frame).within(_PRODUCT if is_flat else _SIGN)
            if self._is_algebra and isinstance(operand, ex.Compare):
                factor = f"({self._truth(operand, frame).text})"
            text += f" / {factor}" if divides else f" * {factor}"
        return Code(text, _PRODUCT)

    def _power(self, base: ex.Expr, exponent: ex.Expr, frame: Frame) -> Code:
        if self._is_jax and not (is_counting_number(exponent) or ex.is_literal(base)):
            return self._helper("power", self.value(base, frame), self.value(exponent, frame))
        left, right = self._code(base, frame).within(_ATOM), self._code(exponent, frame).within(_SIGN)
        is_simple = _SIMPLE_OPERAND.fullmatch(left) and _SIMPLE_OPERAND.fullmatch(right)
        return Code(f"{left}**{right}" if is_simple else f"{left} ** {right}", _POWER)

    def _call(self, call: ex.Call, frame: Frame) -> Code:
        name, operands = call.function, call.operands
        if name == "pi":
            return Code("np.pi")
        if name == FINITE and isinstance(operands[0], ex.Product):
            return self._helper("finite", self._product(operands[0], frame, is_plain=True).text)
        arguments = [self._code(operand, frame).text for operand in operands]
        if name == FINITE:
            return self._helper("finite", *arguments)
        if name == DIGAMMA:
            return Code(f"special.digamma({arguments[0]})")
        if name in ("min", "max"):
            arguments = [self.value(operand, frame) for operand in operands]
            return Code(functools.reduce(lambda a, b: self._library(f"{name}imum", a, b).text, arguments))
        if name in _HELPERS or name.startswith(HELPER):
            return self._helper(name.removeprefix(HELPER), *arguments)
        function = FUNCTIONS.get(name)
        can_be_steep = (
            function and (function.has_vertical_tangent or function.is_exponential) and name != "tanh"
        )
        if self._is_jax and (can_be_steep or name.startswith("log")) and not ex.is_literal(call):
            return self._helper(name, *arguments)
        return self._library(name, *arguments)

    # Strata

    def _position(self, index: ex.Index, frame: Frame) -> Code:
        """Return the code of an index as a number."""
        if not index.variable:
            return Code(self._fixed(index))
        end = float(index.offset + self._system.sizes[index.axis])
        positions = f"np.arange({index.offset}, {end})" if index.offset else f"np.arange({end})"
        return Code(self._aligned(positions, [index.variable], frame))

    def _fixed(self, index: ex.Index) -> str:
        """Return the code of a fixed position: a constant with the name of its label, or a number."""
        labels = self._system.graph.axes[index.axis]
        if not 0 <= index.offset < len(labels) or not labels[index.offset].isidentifier():
            return str(index.offset)
        label = labels[index.offset]
        name = self._names.add(f"`label {index.axis}`{label}", label.upper())
        self.labels[name] = (index.axis, label)
        return name

    def _subscript(self, shape: Sequence[int], indices: Sequence[ex.Index]) -> str:
        """Return the brackets for indices that stay on their axes, or "" for the whole array."""
        variables = ex.variables_of(indices)
        # Slices cannot choose a diagonal, as in `C[a, a]`.
        is_diagonal = len(variables) < sum(1 for index in indices if index.variable)
        parts = []
        for index, size in zip(indices, shape, strict=True):
            end = index.offset + self._system.sizes[index.axis]
            if not index.variable:
                parts.append(self._fixed(index))
            elif is_diagonal:
                parts.append(self._aligned(f"np.arange({index.offset}, {end})", [index.variable], variables))
            else:
                parts.append(f"{index.offset or ''}:{end - size or ''}")
        while parts and parts[-1] == ":":
            parts.pop()
        return f"[{', '.join(parts)}]" if parts else ""

    def _element(self, array: str, shape: Sequence[int], indices: Sequence[ex.Index], frame: Frame) -> Code:
        """Return the code of an array at these indices. Beyond the ends of an axis it is 0."""
        widths = [
            (max(-x.offset, 0), max(x.offset + self._system.sizes[x.axis] - size, 0))
            if x.variable
            else (0, 0)
            for x, size in zip(indices, shape, strict=True)
        ]
        if any(map(any, widths)):
            array = self._library("pad", array, str(widths[0] if len(widths) == 1 else tuple(widths))).text
            shape = [size + sum(width) for size, width in zip(shape, widths, strict=True)]
            indices = [
                ex.Index(x.axis, x.number, x.offset + width[0])
                for x, width in zip(indices, widths, strict=True)
            ]
        return Code(self._aligned(array + self._subscript(shape, indices), ex.variables_of(indices), frame))

    def _aligned(self, array: str, own: Frame, frame: Frame) -> str:
        """Return the code of an array with the axes `own`, so that it broadcasts to a frame."""
        if not own:
            return array
        order = [own.index(variable) for variable in frame if variable in own]
        if order != sorted(order):
            array += ".T" if len(order) == 2 else f".transpose{tuple(order)}"
        spanned = frame[min(map(frame.index, own)) :]
        if len(spanned) == len(own):
            return array
        return f"{array}[{', '.join(':' if variable in own else 'None' for variable in spanned)}]"

    def _total(self, total: ex.Total, frame: Frame) -> Code:
        (body,) = total.operands
        over, read = ex.variables_of(total.over), ex.free_variables(body)
        if absent := [variable for variable in over if variable not in read]:
            count = ex.exact(math.prod(self._system.shape(axis for axis, _ in absent)))
            present = tuple(index for index in total.over if index.variable in read)
            return self._code(ex.multiply([count, ex.Total((body,), present) if present else body]), frame)
        kept = [variable for variable in frame if variable in read and variable not in over]
        if factors := _einsum_factors(body):
            letters = dict(zip(read, ascii_letters[8:], strict=False))
            frames = [ex.free_variables(factor) for factor in factors]
            *inputs, output = ("".join(letters[variable] for variable in x) for x in (*frames, kept))
            operands = map(self.value, factors, frames)
            code = self._library("einsum", f'"{",".join(inputs)}->{output}"', *operands, "optimize=True")
            return Code(self._aligned(code.text, kept, frame))
        # A lone array is summed as it lies, and anything else with the summed axes last.
        inner = list(read) if isinstance(body, ex.Element) else [*kept, *over]
        arguments = [self._code(body, inner).text]
        if kept:
            arguments.append(f"axis={shape_text(sorted(map(inner.index, over)))}")
        own = [variable for variable in inner if variable not in over]
        return Code(self._aligned(self._library("sum", *arguments).text, own, frame))


def _number(value: float) -> Code:
    text = str(int(value)) if abs(value) <= _LARGEST_INTEGER and value.is_integer() else float_text(value)
    return Code(text, _SIGN if text[0] == "-" else _ATOM)


def _is_safe_in_python(literal: ex.Expr) -> bool:
    """Return whether Python's own arithmetic gives a constant formula the value that the language does."""
    for node in ex.walk(literal):
        if not abs(evaluate(node)) < 2**31 and not isinstance(node, ex.Number):
            return False
        if isinstance(node, ex.Product) and not all(map(evaluate, node.denominators)):
            return False
        if isinstance(node, ex.If | ex.Compare | ex.And | ex.Or | ex.Not):
            return False
    return True


def _einsum_factors(body: ex.Expr) -> list[ex.Expr]:
    """Return the factors of a product that is too large to form before it is summed, or else none.

    That is one with three or more axes, of which each factor lacks some.
    """
    count = len(ex.free_variables(body))
    if count < 3 or not isinstance(body, ex.Product):
        return []
    factors = body.numerators
    if body.denominators:
        # The divisors stay with the factors on their own axes, so that an empty group gives 0/0.
        axes = set(ex.free_variables(*body.denominators))
        above = [x for x in factors if axes.issuperset(ex.free_variables(x))]
        if not any(map(ex.free_variables, above)):
            return []
        factors = [*(x for x in factors if x not in above), ex.multiply(above, body.denominators)]
    return factors if all(len(ex.free_variables(x)) < count for x in factors) else []
