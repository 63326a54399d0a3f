"""Says what a syntax error most likely is, and how to write it instead.

Each rule of `_RULES` recognises one kind of mistake, or returns None. They are tried in order.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language.layout import BRACKETS, OPERAND_ENDS, STATEMENT_WORDS
from compartc.language.lexer import RESERVED, Token
from compartc.spelling import closest

# An example of each statement, by the kind of its first token.
FORMS = {
    "model": 'model seir "A title"',
    "time": "time 0 to 100 step 1 from 2020-03-01",
    "index": "index age = child, adult, senior",
    "compartments": "compartments S = 990, I = 10, R",
    "infected": "infected E, I",
    "param": 'param beta = 0.3 in [0, 1] "description"',
    "let": "let N = S + I + R",
    "output": "output cases = incidence(infection)",
    "input": 'input rho = read("beds.csv", "occupancy") linear',
    "dfe": "dfe S = N, V = 0",
    "scenario": "scenario mild: beta = 0.2, gamma = 0.1",
    "at": "at 30 every 365: beta = 0.1; S -> V : 0.8 * S",
    "when": "when I > 1000: beta = 0.1; gamma = 0.2",
    "claim": 'claim peak(I) = 9000 within 2% under psbb at 40 "source"',
    "erratum": 'erratum R0 = 2.1 within 0.05 "source"',
    "observe": "observe cases ~ poisson(incidence(infection))",
    "prior": "prior beta ~ lognormal(0.3, 0.5)",
    "noise": "noise u ~ ou(0.1, 7)",
    "DERIVATIVE": "dS/dt = -beta * S * I",
    "DIFFERENTIAL": "dS = -beta * S * I * dt - sigma * S * I * dW",
    "_VALUE": "0.35 * 2^-3",
}
_FLOW_FORM = "S -> I : beta * S * I as infection"
_OTHER_WORDS = {"state": "compartments", "states": "compartments", "var": "compartments", "const": "param"}
_OPERAND_STARTS = frozenset({"NAME", "NUMBER", "("})
ENCLOSE = "; put brackets around all that is in the divisor or exponent"
_UNIT = r"(?:per|days?|d|weeks?|months?|years?|yrs?|hours?|people|persons?|individuals)\b"
_NAME = r"([^\W\d][\w']*)"
# A pattern for the statement's tokens, with spaces between them; what is wrong; and how to write it.
_PATTERNS = (
    (r"^%|% [^\W\d]\w\w|/ [/*]", "this is not a comment", "a comment begins with `#`"),
    (rf"^{_NAME} \( 0 \) = (.*)", "this is not an initial value", r"write `compartments \1 = \2`"),
    (rf"^init\w* {_NAME} = ", "this is not an initial value", r"write `compartments \1 = …`"),
    (rf"^{_NAME} \( t \) = ", "a name takes no `(t)`", r"write `let \1 = …`; it may use `t`"),
    (
        r"^(?:d / dt (?:\( )?|d(?=\w+dt = |[A-Z]\w* = ))(\w+?)(?:dt)? (?:\) )?= ",
        "this is not an equation",
        r"write `d\1/dt = …`",
    ),
    (
        rf"^{_NAME} (?:< -|:(?: =)?) [^:]*$",
        "this is not a declaration",
        r"write `param \1 = …`, or `let \1 = …` for a formula",
    ),
    (r"^[\w' ,]* (?:= >|= = >|- - >) ", "this is not an arrow", "an arrow is `->`"),
    (r"^(?:t|time|tspan) = ", "this does not set the time", "write `time 0 to 100`"),
    (
        r"^if .* then \w+ = ",
        "`if` does not begin a statement",
        "write `at 30: beta = 0.1`, or `when I > 100: beta = 0.1`",
    ),
    (
        rf"\d {_UNIT}",
        "a number takes no unit",
        'leave it out, or put it in the description: `param gamma = 1/7 "a day"`',
    ),
    (r"\d x 10\b", "`x` does not multiply", "write `3e-1`, or `3 * 10^-1`"),
    (
        r"^param .*\d [(\[] [\d.]+ [-,] [\d.]+ [)\]]",
        "this is not a range",
        "write `param beta = 0.3 in [0.2, 0.4]`",
    ),
    (r"^[^;]* ;$", "a statement does not end in `;`", "remove it"),
)


class Mistake(NamedTuple):
    """A syntax error, as the arguments of `Findings.add`."""

    code: str
    span: Span
    message: str
    hint: str


class _ParseFailure:
    """The tokens of a statement, and the position at which the parser stopped.

    `found` is the token there, and `before` the one before it. `expected` holds the kinds that the parser
    would have taken. `word` is the kind of the first token, which says what statement this is.
    """

    def __init__(self, tokens: list[Token], position: int, expected: set[str]) -> None:
        self.tokens = tokens
        self.position = position
        self.expected = expected
        end = tokens[-1].span.end
        self.end = Token("END", "", Span(end, end + 1))
        self.word = tokens[0].kind
        self.found = self.near(0)
        self.before = self.near(-1)

    def near(self, offset: int) -> Token:
        """Return the token `offset` places after the one found, or an END token if there is none."""
        index = self.position + offset
        return self.tokens[index] if 0 <= index < len(self.tokens) else self.end

    def has(self, *kinds: str) -> bool:
        """Return whether the statement has a token of any of these kinds."""
        return any(token.kind in kinds for token in self.tokens)


def explain(tokens: list[Token], position: int, expected: set[str]) -> Mistake:
    """Return the most likely mistake in a statement whose parse stopped at the token `position`."""
    failure = _ParseFailure(tokens, position, expected)
    if failure.word != "_VALUE" and (explanation := explain_foreign_syntax(tokens)):
        return Mistake("E102", failure.found.span, *explanation)
    return next(mistake for rule in _RULES if (mistake := rule(failure)))


def _borrowed_form(s: _ParseFailure) -> Mistake | None:
    """Recognise a form that other languages and papers have, and this language lacks."""
    first, found = s.tokens[0], s.found
    if found.kind == "%":
        hint = "write a share as a fraction, such as 0.05; the remainder is `mod(a, b)`"
        return Mistake("E101", found.span, "`%` is allowed only in the tolerance of a claim", hint)
    if s.word in ("DERIVATIVE", "DIFFERENTIAL") and found.kind in ("as", "new", "transfer"):
        hint = "put brackets around it, as in `dI/dt = (new beta * S * I as infection) - gamma * I`"
        return Mistake("E102", found.span, f"`{found.text}` does not say which term it is for", hint)
    if first.kind == "if" and s.has(":"):
        return Mistake("E106", first.span, "`if` does not begin a statement", f"write `{FORMS['when']}`")
    if first.is_word("every") and s.has(":"):
        return Mistake("E106", first.span, "`every` needs a first time", f"write `{FORMS['at']}`")
    if s.word == "at" and found.kind == "," and not any(t.kind == ":" for t in s.tokens[: s.position]):
        hint = "write one `at` for each time, or use `every`; a decimal point is `.`"
        return Mistake("E102", found.span, "an event has one time", hint)
    if s.word in ("at", "when") and (found.is_word("as") or (found.kind == "," and s.has("->"))):
        hint = "separate moves with `;`. To count one, add a move into a counter: `-> Doses : amount`"
        return Mistake("E102", found.span, "an event's move has one source and no name", hint)
    if found.kind in ("<", "-") and s.near(1).kind == "->":
        hint = "an arrow is `->`; write one flow for each direction"
        return Mistake("E102", Span(found.span.start, s.near(1).span.end), "this is not an arrow", hint)
    if s.before.text == "0" and s.near(-2).kind == "->":
        return Mistake(
            "E102", s.before.span, "`0` is not a compartment", "leave that side empty: `I -> @ mu`"
        )
    if (
        found.kind == "("
        and s.near(-2).kind == "^"
        and s.near(-3).is_word("sin", "cos", "tan", "tanh", "log")
    ):
        hint = f"write `{s.near(-3).text}(x)^{s.before.text}`"
        return Mistake("E102", s.near(-2).span, "a power comes after a function's argument", hint)
    return None


def _decimal_comma(s: _ParseFailure) -> Mistake | None:
    """Recognise a comma inside a number, as in `0,5` or `1,000`."""
    for offset in (-1, 0):
        left, comma, right = s.near(offset - 1), s.near(offset), s.near(offset + 1)
        if (left.kind, comma.kind, right.kind) == ("NUMBER", ",", "NUMBER") and (
            left.span.end + 1 == right.span.start
        ):
            hint = f"write `{left.text}.{right.text}`"
            if len(right.text.partition(".")[0]) == 3 and left.text != "0":
                hint = f"write thousands without commas, or a decimal point as in `{left.text}.5`"
            return Mistake("E103", Span(left.span.start, right.span.end), "a comma inside a number", hint)
    return None


def _reserved_word(s: _ParseFailure) -> Mistake | None:
    """Recognise a reserved word that is used as a name, or an `if` that needs brackets."""
    if s.found.kind == "if" and "NUMBER" in s.expected:
        hint = "write `x * (if a then b else c)`"
        return Mistake("E102", s.found.span, "an `if` inside a larger expression needs brackets", hint)
    is_name = s.found.kind in RESERVED and "NAME" in s.expected and s.near(1).kind not in _OPERAND_STARTS
    token = s.found if is_name else s.before
    if is_name or (s.position == 1 and token.kind in ("new", "transfer") and s.found.kind in (",", "=")):
        hint = f"choose another name, or quote it with backticks: `{token.text}`"
        return Mistake("E105", token.span, f"`{token.text}` is a reserved word", hint)
    return None


def _unknown_statement(s: _ParseFailure) -> Mistake | None:
    """Recognise a line that does not begin as any statement does."""
    first = s.tokens[0]
    if s.word == "_VALUE":
        return None
    if first.kind in ("+", "-", "*", "/", "then", "else", "and", "or"):
        hint = f"to continue the line above, put the `{first.text}` at its end"
        return Mistake("E106", first.span, f"a statement cannot begin with `{first.text}`", hint)
    if first.kind != "NAME" or s.position > 2:
        return None
    word = _OTHER_WORDS.get(first.text.lower()) or closest(first.text, STATEMENT_WORDS)
    second = s.tokens[1].kind if s.tokens[1:] else ""
    if s.has("->") and not (word and second in ("NAME", "NUMBER", "DATE")):
        return None
    if (
        first.text.startswith("d")
        and second in ("(", "/", "=")
        and (second != "=" or first.text[1:2].isupper())
    ):
        hint = f"write an equation as `{FORMS['DERIVATIVE']}`, with no `(t)` after a name"
    elif second == "=" and first.text.endswith(("'", "′", "’")):
        hint = f"write an equation as `d{first.text[:-1]}/dt = …`, or a constant as `param {first.text} = …`"
    elif second == "=":
        hint = (
            "begin with `param` for a constant, `let` for a formula, or `compartments` "
            f"for an initial value: `param {first.text} = …`"
        )
    elif second in ("-", ">"):
        hint = f"a flow has an arrow, as in `{_FLOW_FORM}`"
    elif word:
        hint = f"did you mean `{word}`? Write `{FORMS[word]}`"
    else:
        hint = f"a statement is a flow, an equation, or begins with one of: {', '.join(STATEMENT_WORDS)}"
    return Mistake("E106", first.span, f"`{first.text}` does not begin a statement", hint)


def _open_bracket(s: _ParseFailure) -> Mistake | None:
    """Recognise a bracket that is never closed, or one that closes nothing."""
    opened: list[Token] = []
    for token in s.tokens:
        if BRACKETS.get(token.kind) == 1:
            opened.append(token)
        elif token.kind in BRACKETS and opened:
            opened.pop()
        elif token.kind in BRACKETS and token is s.found:
            return Mistake("E107", token.span, f"this `{token.text}` closes nothing", "remove it, or open it")
    if opened and s.found.kind not in _OPERAND_STARTS:
        closer = ")" if opened[-1].kind == "(" else "]"
        return Mistake(
            "E107", opened[-1].span, f"this `{opened[-1].text}` is never closed", f"add `{closer}`"
        )
    return None


def _ends_in_divisor_or_exponent(tokens: list[Token]) -> bool:
    """Return whether the last operand follows `/` or `^`, so that a factor after it is ambiguous."""
    depth = 0
    for token in reversed(tokens):
        depth += BRACKETS.get(token.kind, 0)
        if token.kind in ("/", "^") and not depth:
            return True
        if depth > 0 or not (depth or token.kind in OPERAND_ENDS or token.kind in BRACKETS):
            break
    return False


def _missing_operator(s: _ParseFailure) -> Mistake | None:
    """Recognise two operands side by side, with an operator or a separator missing between them."""
    if s.before.kind not in OPERAND_ENDS or s.found.kind not in _OPERAND_STARTS:
        return None
    if s.word in ("at", "when") and s.near(1).kind in ("=", "->"):
        return Mistake("E102", s.found.span, "a `:` or `;` is missing before this action", _form(s))
    is_listed = s.word in ("compartments", "infected") and s.near(-2).kind in (s.word, ",")
    is_list = s.word not in ("scenario", "claim", "erratum")
    if s.found.kind == "NAME" and is_list and (is_listed or s.near(1).kind == "="):
        return Mistake("E102", s.found.span, f"a comma is missing before `{s.found.text}`", _form(s))
    is_arithmetic = any(
        token.kind in ("=", ":", "@", "when", "claim", "erratum") for token in s.tokens[: s.position]
    )
    if not (is_arithmetic or s.word == "_VALUE") or s.word == "input" or s.before.kind == "STRING":
        return None
    hint = f"multiplication is written out: `{s.before.text} * {s.found.text}`"
    if s.before.kind == s.found.kind == "NUMBER":
        hint = "write a number without spaces, and multiplication as `*`"
    elif _ends_in_divisor_or_exponent(s.tokens[: s.position]):
        hint += ENCLOSE
    message = f"an operator is missing between `{s.before.text}` and `{s.found.text}`"
    return Mistake("E104", Span(s.before.span.start, s.found.span.end), message, hint)


def _unexpected(s: _ParseFailure) -> Mistake:
    """Return the mistake of last resort: an unexpected token, with the best hint that applies."""
    found = s.found.kind
    is_flow = s.word not in FORMS and s.has("->")
    hint = _form(s)
    if found == "," and s.word == "_VALUE":
        hint = "give one expression at a time: repeat the option"
    elif found == "=" and (s.word == "when" or s.has("if")):
        hint = "compare with `==`, `<=` or `>=`"
    elif "else" in s.expected and "then" not in s.expected and s.has("then") and not s.has("else"):
        hint = "write `if a then b else c`: the `else` is required"
    elif s.has("if") and not s.has("then"):
        hint = "write `if a then b else c`"
    elif found == "[" and s.word in ("infected", "input"):
        hint = f"`{s.word}` takes names without indices"
    elif is_flow and found == "," and "@" in s.expected:
        hint = "a flow has one destination: write one flow for each, with its share of the rate"
    elif is_flow and found == "->" and "@" in s.expected:
        hint = "write each arrow as a flow of its own, with its rate"
    elif is_flow and "@" in s.expected:
        hint = "give the rate: `: expr` for the whole flow, or `@ expr` for a rate per head"
    elif found == "@" and s.word in ("at", "when"):
        hint = "an event moves an amount, as in `S -> V : 0.8 * S`"
    message = "the statement ends too soon" if found == "END" else f"unexpected `{s.found.text}`"
    return Mistake("E102", s.found.span, message, hint)


def _form(s: _ParseFailure) -> str:
    """Return a hint that shows an example of the statement."""
    return f"the form is `{FORMS.get(s.word, _FLOW_FORM)}`"


_RULES: tuple[Callable[[_ParseFailure], Mistake | None], ...] = (
    _borrowed_form,
    _decimal_comma,
    _reserved_word,
    _unknown_statement,
    _open_bracket,
    _missing_operator,
    _unexpected,
)


def explain_foreign_syntax(tokens: list[Token]) -> tuple[str, str] | None:
    """Return the message and the hint of the first pattern that matches, or None."""
    text = " ".join('""' if token.kind == "STRING" else token.text for token in tokens)
    if tokens[0].kind in ("claim", "erratum"):
        text = text.replace("%", "")
    for pattern, message, hint in _PATTERNS:
        if match := re.search(pattern, text[:2000]):
            return message, match.expand(hint)
    return None
