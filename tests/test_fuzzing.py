"""Whatever is read gives a result or a diagnostic. `FUZZ=20000 pytest tests/test_fuzzing.py` tries more."""

import contextlib
import functools
import os
import re
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import compartc
from compartc.diagnostics import Source
from compartc.language import layout, lexer
from compartc.language.formatter import format_spec
from compartc.language.highlight import CompLexer
from compartc.model.dependencies import SUMMARIES
from compartc.model.functions import FUNCTIONS
from compartc.tables.parameters import read_parameters

MORE = int(os.environ.get("FUZZ", 0))
fuzzed = settings(max_examples=MORE or 80, derandomize=not MORE, deadline=20_000, database=None)

EVERYTHING = """
time 0 to 4 step 1 from 2020-01-01
index a = x, y
compartments S[a] = 9, I[i in a] = i, R
param b = 0.3 in [0, 1] "text", C[a, a] = [[1, 2], [3, 4]]
let f[i in a] = sum(C[i, j] * I[j] for j in a) / 30
S[i] -> I[i] @ b * f[i]  as infection
I[i] -> R @ if t > 2 then 0.2 else 0.1
at 1 every 2: b = b / 2; S[x] -> R : 1
when R > 1: b = 0
output cases = incidence(infection)
scenario low: b = 0.1
"""
PLAIN = """
time 0 to 4
compartments S = N - 1, I = 1, R
param N = 10, b = 0.5, g = 1/7
infected I
dfe S = N
dS/dt = -b * S * I / N
dI/dt = b * S * I / N - g * I
dR/dt = g * I
output r = Rt
observe z ~ poisson(I)
claim R0 = b / g within 1% at 2 "note"
erratum peak(I) < 1
"""
WORDS = sorted(
    {
        *re.findall(r"\w+|\S", EVERYTHING + PLAIN),
        *layout.STATEMENT_WORDS,
        *lexer.RESERVED,
        *FUNCTIONS,
        *SUMMARIES,
    }
    | {"->", "==", "..", "\n", "first", "discrete", "after", "1e300", "0", "-1", "`a b`", "2020-01-03", "()"}
)


@st.composite
def mutated(draw):
    words = re.findall(r'->|\d+-\d+-\d+|[\w.]+|"\w+"|\S|\n', draw(st.sampled_from([EVERYTHING, PLAIN])))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(words)))
        words[at : at + draw(st.integers(0, 2))] = draw(st.lists(st.sampled_from(WORDS), max_size=2))
    return " ".join(words)


def formulas(names):
    def around(x):
        return st.one_of(
            st.builds(
                "({} {} {})".format, x, st.sampled_from(["+", "-", "*", "/", "^", "<", "==", "and"]), x
            ),
            st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "not", "-", "sum"]), x),
            st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "mod"]), x, x),
            st.builds("(if {} then {} else {})".format, x, x, x),
        )

    return st.recursive(st.sampled_from([*names, "t", "0", "1", "2", "0.5", "1e200"]), around, max_leaves=5)


@given(mutated() | st.text(max_size=30).map(PLAIN.__add__))
@fuzzed
def test_any_text(text):
    assert "".join(x for _, _, x in CompLexer().get_tokens_unprocessed(text)) == text
    with contextlib.suppress(compartc.CompartcError):
        tidy = format_spec(Source("", compartc.files.tidy(text)))
        assert format_spec(Source("", tidy)) == tidy
        assert "def rhs" in compartc.loads(text).compile(backend="numpy")


@given(formulas(["S", "I", "b"]))
@settings(fuzzed, max_examples=MORE // 10 or 30)
def test_any_rate(rate):
    with contextlib.suppress(compartc.CompartcError):
        model = compartc.loads(f"compartments S = 3, I = 1\nparam b = 2\nS -> I : {rate}\nI -> S @ 1")
        with contextlib.suppress(compartc.CompartcError):
            assert model.analyze().to_dict()["r0"]["value"] >= 0
        run = model.simulate(until=0.01, backend="numpy")
        assert run["S"] + run["I"] == pytest.approx(4, abs=1e-9 * max(1, abs(run["S"]).max()))


CELLS = [
    "t",
    "date",
    "x",
    "a",
    "b",
    "name",
    "value",
    "0",
    "1",
    "2",
    "1,5",
    "1.000",
    "1 000",
    "-3",
    "5%",
    "1e999",
    "nan",
    "NA",
    "",
    " ",
    '"',
    '"1',
    "2020-01-02",
    "3/1/20",
    "31 Feb 2020",
    "99999999",
    "0001-01-01",
    "9999-12-31 23:59:60",
    "total",
    "#",
    "sep=;",
    "é",
    "٣",
    "²",
    "\x00",
    "=1",
    "[1",
    "{",
    "12:30",
]
TABLES = st.builds(
    lambda head, rows, mark, encoding: "\n".join(map(mark.join, [head, *rows])).encode(encoding, "replace"),
    st.sampled_from([["t", "x"], ["date", "x"], ["k", "a", "b"], ["name", "value"], []]),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=4),
    st.sampled_from(",;\t |"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
READERS = [
    'time 0 to 2 from 2020-01-01\ninput x = read("x.csv", "x")',
    'index k = a, b\nparam C[k, k] = read("x.csv")',
    'index k = read("x.csv", "k")\nparam x[k] = read("x.csv", "a")',
]


@given(TABLES | st.binary(max_size=40) | st.binary(max_size=20).map(b"PK\x03\x04".__add__))
@settings(fuzzed, max_examples=MORE or 40)
def test_any_bytes_as_a_table(content):
    """Hardly any of these can be read. tables/test_random_tables.py damages tables that can."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "x.csv")).write_bytes(content)
        readers = [functools.partial(compartc.loads, f"compartments X\n{x}", folder=folder) for x in READERS]
        for read in (*readers, lambda: read_parameters(file), lambda: compartc.growth(file, "x")):
            try:
                read()
            except compartc.CompartcError as failure:
                assert all(x.message and x.code != "E900" for x in failure.diagnostics)
