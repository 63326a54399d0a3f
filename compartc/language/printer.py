"""Writes expression trees in the language's own syntax."""

from fractions import Fraction

from compartc.language import expressions as ex
from compartc.language.lexer import is_plain_name

# Levels of precedence, from the loosest to the tightest.
_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(10)


def show(expr: ex.Expr) -> str:
    """Return a formula as a spec would write it, with brackets where precedence needs them."""
    return _show(expr)[0]


def show_name(name: str) -> str:
    """Return a name, in backticks if it needs them. Those leave out a stratum's labels, as in `S[child]`."""
    family, bracket, labels = name.partition("[")
    return (family if is_plain_name(family) else f"`{family}`") + bracket + labels


def _subscripts(expr: ex.Expr) -> str:
    """Return a node's indices in square brackets, or "" if it has none."""
    indices = ex.indices_of(expr)
    return f"[{', '.join(map(show, indices))}]" if indices else ""


def _within(expr: ex.Expr, level: int) -> str:
    """Return the text of `expr`, in brackets if its precedence is below `level`."""
    text, precedence = _show(expr)
    return text if precedence >= level else f"({text})"


def _show_number(value: Fraction) -> tuple[str, int]:
    """Return a number's exact text, as a decimal or else a quotient, and its precedence."""
    if value.denominator == 1 and abs(value) < 10**16:
        text = str(value.numerator)
    elif abs(value) < 1e308 and Fraction(repr(float(value))) == value:
        text = repr(float(value)).replace("e-0", "e-").replace("e+", "e")
    else:
        return str(value).replace("/", " / "), _PRODUCT
    return text, _SIGN if value < 0 else _ATOM


def _show(expr: ex.Expr) -> tuple[str, int]:
    """Return the text of `expr`, and the precedence of its outermost operator."""
    match expr:
        case ex.Number(value):
            return _show_number(value)
        case ex.Name(name):
            return show_name(name) + _subscripts(expr), _ATOM
        case ex.Index(_, number, offset, word) if number is not None and offset:
            return f"{word} {'+' if offset > 0 else '-'} {abs(offset)}", _SUM
        case ex.Index():
            return expr.word, _ATOM
        case ex.ArrayEntry(key):
            return f"table_{key[:6]}{_subscripts(expr)}", _ATOM
        case ex.Total((body,), over):
            bindings = ", ".join(f"{index.word} in {show_name(index.axis)}" for index in over)
            return f"sum({show(body)} for {bindings})", _ATOM
        case ex.Tally(kind, flow):
            return f"{kind}({show_name(flow)}{_subscripts(expr)})", _ATOM
        case ex.Summary(arguments, kind, subject):
            named = [show_name(subject) + _subscripts(expr)] if subject else []
            inside = ", ".join([*named, *map(show, arguments)])
            return kind if kind in ("R0", "Rt") else f"{kind}({inside})", _ATOM
        case ex.Call((), "pi"):
            return expr.function, _ATOM
        case ex.Call(arguments, function):
            return f"{function}({', '.join(map(show, arguments))})", _ATOM
        case ex.NamedArgument((value,), name):
            return f"{show_name(name)}={show(value)}", _IF
        case ex.Derivative((top, bottom), sign):
            gap = " " if len(show(top)) > 2 else ""
            return f"{sign}{gap}{show(top)}/{sign}{show(bottom)}", _PRODUCT
        case ex.Sum((first, *rest)):
            terms = (
                f" - {_within(term.operands[0], _PRODUCT)}"
                if isinstance(term, ex.Minus)
                else f" + {_within(term, _SUM)}"
                for term in rest
            )
            return _within(first, _SUM) + "".join(terms), _SUM
        case ex.Product((first, *rest), divides):
            factors = (
                f" / {_within(factor, _SIGN)}" if is_divisor else f" * {_within(factor, _SIGN)}"
                for factor, is_divisor in zip(rest, divides[1:], strict=True)
            )
            return _within(first, _PRODUCT) + "".join(factors), _PRODUCT
        case ex.Minus((operand,)):
            return f"-{_within(operand, _PRODUCT)}", _PRODUCT if isinstance(operand, ex.Product) else _SIGN
        case ex.Power((base, exponent)):
            return f"{_within(base, _ATOM)}^{_within(exponent, _SIGN)}", _POWER
        case ex.Compare((left, right), relation):
            return f"{_within(left, _SUM)} {relation} {_within(right, _SUM)}", _COMPARE
        case ex.Not((operand,)):
            return f"not {_within(operand, _NOT)}", _NOT
        case ex.And(operands):
            return " and ".join(_within(operand, _AND) for operand in operands), _AND
        case ex.Or(operands):
            return " or ".join(_within(operand, _OR) for operand in operands), _OR
        case ex.If((condition, then, otherwise)):
            return f"if {_within(condition, _OR)} then {_within(then, _OR)} else {show(otherwise)}", _IF
    raise AssertionError(expr)
