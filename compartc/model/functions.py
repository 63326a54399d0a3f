"""The table of the language's functions: all that is mathematics about each, and its names elsewhere.

The evaluator, the generated code, its Jacobian, the Taylor series, the bounds for stochastic runs, the exact
formulas, optimal control, SBML and the reports all read `FUNCTIONS`. So a smooth function is one entry here.
A function with corners or jumps also needs a switch, in `codegen/symbolic/switches.py`.

Formulas in the table are written in the language itself, with the arguments `x` and `y`.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from compartc.diagnostics import Findings, Source
from compartc.language import expressions as ex
from compartc.runtime.core.arrays import _factorial_array
from compartc.runtime.core.operations import _floor_array, _remainder_array

# Where else a function has a name: in libraries, in C's `math.h`, in SBML's MathML, and in print.
System = Literal["c", "casadi", "mathml", "print", "sympy"]

_ALL_REALS = (-math.inf, math.inf)
_FROM_ZERO = (0.0, math.inf)
_FROM_ONE = (1.0, math.inf)
_WITHIN_ONE = (-1.0, 1.0)
_RIGHT_ANGLE = math.pi / 2


class Shape(enum.Enum):
    """The shape of a function's graph. For a smooth function, it decides the bounds over an interval."""

    MONOTONE = enum.auto()
    # It falls to one minimum, at the landmark, and then rises.
    VALLEY = enum.auto()
    # A sinusoid between -1 and 1, with a peak at the landmark.
    WAVE = enum.auto()
    # It rises from each pole to the next. One pole is at the landmark.
    POLES = enum.auto()
    # It is continuous, but not smooth.
    CORNERS = enum.auto()
    JUMPS = enum.auto()


@dataclasses.dataclass(frozen=True)
class Function:
    """One function of the language.

    Attributes:
        name: Its name in a spec.
        description: What it gives, for the editor.
        value: Computes it elementwise, in IEEE arithmetic. For a smooth function this is a NumPy ufunc, or
            the runtime's `_NAME_array`; generated code calls the same.
        derivative: The formula of its derivative, or None if the language has none.
        shape: The shape of its graph.
        landmark: The x of the point that `shape` names.
        period_in_pi: Its period as a multiple of π, or 0 if it has none.
        domain: The ends of the interval in which its argument must lie.
        range: The ends of an interval that holds all its values.
        has_vertical_tangent: Whether its slope is infinite at some finite value, as a root's is at 0.
        is_exponential: Whether it grows or levels off exponentially. A formula with it can then look flat to
            every order, far from where it rises.
        arguments: The least and the greatest number of arguments.
        definition: A formula in other functions, for the systems that lack this one.
        other_names: Its name in each system where that differs, or None where the system lacks it.
    """

    name: str
    description: str
    value: Callable[..., Any]
    derivative: str | None
    shape: Shape
    landmark: float = 0.0
    period_in_pi: int = 0
    domain: tuple[float, float] = _ALL_REALS
    range: tuple[float, float] = _ALL_REALS
    has_vertical_tangent: bool = False
    is_exponential: bool = False
    arguments: tuple[int, float] = (1, 1)
    definition: str | None = None
    other_names: Mapping[System, str | None] = dataclasses.field(default_factory=dict)

    @property
    def is_smooth(self) -> bool:
        return self.shape not in (Shape.CORNERS, Shape.JUMPS)

    @property
    def is_never_negative(self) -> bool:
        return self.range[0] >= 0

    @functools.cached_property
    def keeps_sign(self) -> bool:
        """Return whether its value has the sign of its argument, as that of `tanh` has."""
        if self.shape is not Shape.MONOTONE:
            return False
        with np.errstate(all="ignore"):
            return bool(self.value(0.0) == 0 < self.value(0.5))

    def name_in(self, system: System) -> str | None:
        """Return its name in another system, or None if that lacks it."""
        return self.other_names.get(system, self.name)

    def derivative_at(self, argument: ex.Expr) -> ex.Expr:
        """Return the formula of its derivative at `argument`. It must have one."""
        assert self.derivative
        return ex.substitute(_parsed(self.derivative), {"x": argument})

    def written_out(self, *arguments: ex.Expr) -> ex.Expr:
        """Return a call with these arguments in terms of other functions. It must have a `definition`."""
        assert self.definition, f"a system lacks `{self.name}`, so it needs a definition"
        return ex.substitute(_parsed(self.definition), dict(zip("xy", arguments, strict=False)))


@functools.cache
def _parsed(formula: str) -> ex.Expr:
    """Return the tree of a formula of the table."""
    from compartc.language.parser import parse_expression

    tree = parse_expression(Findings(Source("the table of functions", formula)))
    return ex.substitute(ex.unplaced(tree), {"pi": ex.Call((), "pi")})


_ENTRIES = (
    Function(
        "exp",
        "e to the power x",
        np.exp,
        derivative="exp(x)",
        shape=Shape.MONOTONE,
        range=_FROM_ZERO,
        is_exponential=True,
    ),
    Function(
        "log",
        "The natural logarithm",
        np.log,
        derivative="1 / x",
        shape=Shape.MONOTONE,
        domain=_FROM_ZERO,
        other_names={"mathml": "ln", "print": "ln"},
    ),
    Function(
        "log10",
        "The logarithm to base 10",
        np.log10,
        derivative="1 / (x * log(10))",
        shape=Shape.MONOTONE,
        domain=_FROM_ZERO,
        definition="log(x) / log(10)",
        other_names={"mathml": None, "sympy": None},
    ),
    Function(
        "sqrt",
        "The square root",
        np.sqrt,
        derivative="1 / (2 * sqrt(x))",
        shape=Shape.MONOTONE,
        domain=_FROM_ZERO,
        range=_FROM_ZERO,
        has_vertical_tangent=True,
        definition="x^0.5",
        other_names={"mathml": None},
    ),
    Function(
        "cbrt",
        "The real cube root, with the sign of x",
        np.cbrt,
        derivative="1 / (3 * cbrt(x)^2)",
        shape=Shape.MONOTONE,
        has_vertical_tangent=True,
        definition="if x < 0 then -abs(x)^(1 / 3) else abs(x)^(1 / 3)",
        other_names={"casadi": None, "mathml": None, "sympy": None},  # their roots of -8 are not -2
    ),
    Function(
        "abs",
        "The absolute value",
        np.abs,
        derivative=None,
        shape=Shape.CORNERS,
        range=_FROM_ZERO,
        other_names={"casadi": "fabs", "sympy": "Abs"},
    ),
    Function(
        "min",
        "The least of two or more values",
        lambda *values: functools.reduce(np.minimum, values),
        derivative=None,
        shape=Shape.CORNERS,
        arguments=(2, math.inf),
        other_names={"mathml": None},
    ),
    Function(
        "max",
        "The greatest of two or more values",
        lambda *values: functools.reduce(np.maximum, values),
        derivative=None,
        shape=Shape.CORNERS,
        arguments=(2, math.inf),
        other_names={"mathml": None},
    ),
    Function("floor", "x rounded down", _floor_array, derivative="0", shape=Shape.JUMPS),
    Function(
        "ceil",
        "x rounded up",
        lambda x: -_floor_array(-x),
        derivative="0",
        shape=Shape.JUMPS,
        definition="-floor(-x)",
        other_names={"casadi": None, "mathml": "ceiling", "sympy": "ceiling"},
    ),
    Function(
        "mod",
        "The remainder of x / y, with the sign of y",
        _remainder_array,
        derivative=None,
        shape=Shape.JUMPS,
        arguments=(2, 2),
        definition="x - y * floor(x / y)",
        other_names={"casadi": None, "mathml": None, "sympy": "Mod"},
    ),
    Function(
        "factorial",
        "x!, which between whole numbers is Γ(x + 1)",
        _factorial_array,
        derivative=None,  # it would need the digamma function
        shape=Shape.VALLEY,
        landmark=0.4616321449683623,
        domain=(-1.0, math.inf),
        range=_FROM_ZERO,
        other_names={"c": None, "casadi": None},
    ),
    Function(
        "sin",
        "The sine of x radians",
        np.sin,
        derivative="cos(x)",
        shape=Shape.WAVE,
        landmark=_RIGHT_ANGLE,
        period_in_pi=2,
        range=_WITHIN_ONE,
    ),
    Function(
        "cos",
        "The cosine of x radians",
        np.cos,
        derivative="-sin(x)",
        shape=Shape.WAVE,
        period_in_pi=2,
        range=_WITHIN_ONE,
    ),
    Function(
        "tan",
        "The tangent of x radians",
        np.tan,
        derivative="1 + tan(x)^2",
        shape=Shape.POLES,
        landmark=_RIGHT_ANGLE,
        period_in_pi=1,
    ),
    Function(
        "asin",
        "The inverse sine",
        np.arcsin,
        derivative="1 / sqrt(1 - x^2)",
        shape=Shape.MONOTONE,
        domain=_WITHIN_ONE,
        range=(-_RIGHT_ANGLE, _RIGHT_ANGLE),
        has_vertical_tangent=True,
        other_names={"mathml": "arcsin", "print": "arcsin"},
    ),
    Function(
        "acos",
        "The inverse cosine",
        np.arccos,
        derivative="-(1 / sqrt(1 - x^2))",
        shape=Shape.MONOTONE,
        domain=_WITHIN_ONE,
        range=(0.0, math.pi),
        has_vertical_tangent=True,
        other_names={"mathml": "arccos", "print": "arccos"},
    ),
    Function(
        "atan",
        "The inverse tangent",
        np.arctan,
        derivative="1 / (1 + x^2)",
        shape=Shape.MONOTONE,
        range=(-_RIGHT_ANGLE, _RIGHT_ANGLE),
        other_names={"mathml": "arctan", "print": "arctan"},
    ),
    Function(
        "sinh",
        "The hyperbolic sine",
        np.sinh,
        derivative="cosh(x)",
        shape=Shape.MONOTONE,
        is_exponential=True,
    ),
    Function(
        "cosh",
        "The hyperbolic cosine",
        np.cosh,
        derivative="sinh(x)",
        shape=Shape.VALLEY,
        range=_FROM_ONE,
        is_exponential=True,
    ),
    Function(
        "tanh",
        "The hyperbolic tangent",
        np.tanh,
        derivative="1 - tanh(x)^2",
        shape=Shape.MONOTONE,
        range=_WITHIN_ONE,
        is_exponential=True,
    ),
    Function(
        "asinh",
        "The inverse hyperbolic sine",
        np.arcsinh,
        derivative="1 / sqrt(x^2 + 1)",
        shape=Shape.MONOTONE,
        other_names={"mathml": "arcsinh"},
    ),
    Function(
        "acosh",
        "The inverse hyperbolic cosine",
        np.arccosh,
        derivative="1 / sqrt(x^2 - 1)",
        shape=Shape.MONOTONE,
        domain=_FROM_ONE,
        range=_FROM_ZERO,
        has_vertical_tangent=True,
        other_names={"mathml": "arccosh"},
    ),
    Function(
        "atanh",
        "The inverse hyperbolic tangent",
        np.arctanh,
        derivative="1 / (1 - x^2)",
        shape=Shape.MONOTONE,
        domain=_WITHIN_ONE,
        other_names={"mathml": "arctanh"},
    ),
)
FUNCTIONS = {function.name: function for function in _ENTRIES}
PERIODIC = tuple(function.name for function in _ENTRIES if function.period_in_pi)
JUMPING = tuple(function.name for function in _ENTRIES if function.shape is Shape.JUMPS)


def function_called(node: ex.Expr) -> Function | None:
    """Return the entry of the function that a node calls, or None if it is no call of one in the table."""
    return FUNCTIONS.get(node.function) if isinstance(node, ex.Call) else None


def has_shape(node: ex.Expr, *shapes: Shape) -> bool:
    """Return whether a node is a call of a function with one of these shapes."""
    function = function_called(node)
    return function is not None and function.shape in shapes
