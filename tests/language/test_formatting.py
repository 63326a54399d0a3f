"""`compartc fmt`, and the two highlighters."""

import itertools
import json
import random
import re

import pytest
from pygments import token
from support import ROOT

from compartc.diagnostics import Source
from compartc.language import layout, lexer
from compartc.language.formatter import format_spec
from compartc.language.highlight import CompLexer
from compartc.resources import shipped_specs

MESSY = """

model  m “A # b”   # café
index k=1 .. 3
  compartments S=N−1 ,I [ k ]=1,`in`


param N=1e3,b=1/7 in[ 0,1 ]"rate" , c=1 / 3 / 2020
\t# between
S→I[first]:-b×S*-sum ( I )**2/(N+
# inside
 1) as x
d `in` / dt=- `in`
at 5 every 2 :b=b/2 ;S->:1
claim R0=2 within 1 %
"""
TIDY = """model m "A # b"    # café
index k = 1..3
compartments S = N - 1, I[k] = 1, `in`

param N = 1e3, b = 1/7 in [0, 1] "rate", c = 1 / 3 / 2020
    # between
S -> I[first] : -b * S * -sum(I)^2 / (N +
# inside
    1)  as x
d `in`/dt = -`in`
at 5 every 2: b = b / 2; S -> : 1
claim R0 = 2 within 1%
"""
SPECS = [path.read_text() for path in shipped_specs().values()]


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_the_command(cli, tmp_path, encoding, line_end):
    (file := tmp_path / "m.comp").write_bytes(before := MESSY.replace("\n", line_end).encode(encoding))
    assert (cli("fmt", "--check", file)[0], file.read_bytes()) == (1, before)
    assert (cli("fmt", file)[0], file.read_bytes()) == (0, TIDY.replace("\n", line_end).encode(encoding))
    assert cli("fmt", "--check", file) == (0, "", "")


def test_a_broken_file_is_left_and_a_legacy_one_keeps_its_letters(cli, tmp_path):
    (tmp_path / "a.comp").write_text("param a=(1")
    (tmp_path / "b.comp").write_text("param a=1  # доля", encoding="cp1251")
    code, _, err = cli("fmt", "a.comp", "b.comp")
    assert (code, "a.comp:1" in err, (tmp_path / "a.comp").read_text()) == (1, True, "param a=(1")
    assert (tmp_path / "b.comp").read_text(encoding="cp1251") == "param a = 1  # доля\n"


def test_shipped_specs_are_tidy_and_any_spacing_comes_back_to_them():
    generator = random.Random(1)
    for text in SPECS:
        assert format_spec(Source("", text)) == text
        cuts = [
            0,
            *(x.span.start for x in lexer.tokens(text) if x.kind in ("=", "->", "(", ",", "*", ":")),
            None,
        ]
        shaken = "".join(text[a:b] + generator.choice(["", "  ", "\t"]) for a, b in itertools.pairwise(cuts))
        once = format_spec(Source("", shaken))
        assert re.sub(" +#", "#", once) == re.sub(" +#", "#", text)
        assert format_spec(Source("", once)) == once


def test_pygments():
    pairs = list(CompLexer(stripnl=False).get_tokens(MESSY + "time -> S : $\n"))
    assert "".join(text for _, text in pairs) == MESSY + "time -> S : $\n"
    kinds = {text: kind for kind, text in pairs}
    assert [kinds[x] for x in ("every", "time", "sum", "# café", "“A # b”", "1e3", "$")] == [
        token.Keyword, token.Name, token.Name.Function, token.Comment.Single, token.String, token.Number,
        token.Error,
    ]  # fmt: skip


def test_the_textmate_grammar_finds_the_keywords_that_the_compiler_does():
    rules = json.loads((ROOT / "editors/vscode/comp.tmLanguage.json").read_text())["patterns"]
    pattern = re.compile("|".join(f"({rule['match']})" for rule in rules))
    words = {
        *layout.STATEMENT_WORDS,
        *lexer.RESERVED,
        *(x for xs in layout.STATEMENT_WORDS.values() for x in xs),
    }
    assert words <= set(re.findall(r"(?<!\\)\w+", pattern.pattern.replace("\\b", " ")))
    for text in (*SPECS, "time -> step : at * to"):
        found = (x for line in text.splitlines() for x in pattern.finditer(line))
        marked = [
            x[0].strip(" /") for x in found if re.match(r"keyword\.(oth|con)", rules[x.lastindex - 1]["name"])
        ]
        assert marked == [word for kind, word in CompLexer().get_tokens(text) if kind is token.Keyword]
