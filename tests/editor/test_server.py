"""Over the real protocol. `𝛾` takes two units of UTF-16, and `β` one."""

import json
import random

import pytest
from support import ROOT

import compartc
from editor.client import Client

SPEC = """# 🦠 flu
model flu
index age = young, old
compartments S = 990, I = 10, R, X[age]
param 𝛾 = 0.1, β = 0.3 in [0, 2] "transmission rate"
let N = S + I + R
S -> I : 𝛾 / 𝛾 * β * S * I / N  as β  # β
dR/dt = 𝛾 * I
I -> : 𝛾 * I
-> X[young] : β
output cases = incidence(β)
scenario β: β = 2 * β
claim R0 = β / 𝛾 under β
"""
SIR = (
    "model sir\ncompartments S = 990, I = 10, R\nparam β = 0.3, 𝛾 = 0.1\nlet N = S + I + R\nS -> I : β * S "
    "* I / N\nI -> R @ 𝛾\n"
)


@pytest.fixture(scope="module")
def editor():
    yield (client := Client())
    assert client.close() == 0


def test_diagnostics_are_those_of_check(editor, cli, tmp_path):
    (path := tmp_path / "m.comp").write_text(text := SIR.replace("@ 𝛾", "@ 𝛾 * gama * delta"))
    found, told = (
        editor.type(text.replace("\n", "\r\n")),
        json.loads(cli("check", path, "--json")[1])["errors"],
    )
    assert [(x["code"], x["message"]) for x in found] == [
        (x["code"], f"{x['message']}\nHint: {x['hint']}") for x in told
    ]
    assert [editor.within(x["range"]) for x in found] == ["gama", "delta"]
    assert editor.type(SIR) == []


def test_a_fault_in_a_data_file_is_shown_where_it_is_read(editor, tmp_path):
    (tmp_path / "b.csv").write_text("t,b\n0,1\n1,oops\n")
    (found,) = editor.type(SIR + 'input b = read("b.csv", "b")\noutput b', (tmp_path / "m.comp").as_uri())
    assert (editor.within(found["range"]), found["message"][:13]) == ('"b.csv"', "b.csv, line 3")


@pytest.mark.parametrize(
    ("old", "new", "title", "mended"),
    [
        ("@ 𝛾", "@ 𝛾 * N / n", "Write `N`", "@ 𝛾 * N / N"),
        ("β * S * I", "βSI", "Write `β * S * I`", "β * S * I"),
        ("/ N", "/ N𝛾", "Write `(N * 𝛾)`", "/ (N * 𝛾)"),
        ("/ N", "/  # all\n  N𝛾", "Write `(N * 𝛾)`", "/  # all\n  (N * 𝛾)"),
        ("S * I", "SI^2", "Write `S * I`", "S * I^2"),
        ("β * S * I", "β S I", "Insert `*`", "β * S I"),
        ("@ 𝛾", "@ 1 / (2𝛾)", "Insert `*`", "@ 1 / (2 * 𝛾)"),
        ("@ 𝛾", "@ 𝛾(1 − β)", "Insert `*`", "@ 𝛾 * (1 − β)"),
        ("@ 𝛾", "@ 𝛾 * ln(2)", "Write `log`", "@ 𝛾 * log(2)"),
        ("@ 𝛾", "@ 𝛾 * I(t)", "Write `I`", "@ 𝛾 * I"),
        ("@ 𝛾", "@ 𝛾 * (t > 1 & t < 2)", "Write `and`", "@ 𝛾 * (t > 1 and t < 2)"),
        ("@ 𝛾", ": 𝛾", "Write `@`, for a rate per head", "@ 𝛾"),
        ("I -> R @ 𝛾", "I -> R @ 𝛾 * speed", "Add `param speed = 1`", "param speed = 1\nI -> R @ 𝛾 * speed"),
        ("β = 0.3", "idle = 2 in [0, 3], β = 0.3", "Remove `idle`", "β = 0.3"),
        ("𝛾 = 0.1", "𝛾 = 0.1, idle = 2", "Remove `idle`", "𝛾 = 0.1"),
    ],
)
def test_quick_fixes(editor, old, new, title, mended):
    found = editor.type(SIR.replace(old, new))[0]
    actions = {
        x["title"]: x["edit"]
        for x in editor.about("codeAction", range=found["range"], context={"diagnostics": []})
    }
    assert editor.edited(actions[title]) == SIR.replace(old, mended)


@pytest.mark.parametrize("rate", ["1 / 2𝛾", "1 / 𝛾(1 + β)", "1 / exp(1 + β) 𝛾", "1 / β𝛾^2", "2^2 𝛾"])
def test_no_product_is_guessed_in_a_divisor_or_exponent(editor, rate):
    (found,) = editor.type(SIR.replace("@ 𝛾", f"@ {rate}"))
    assert "put brackets around" in found["message"]
    assert editor.about("codeAction", range=found["range"], context={"diagnostics": []}) == []


def test_hover_and_definition(editor):
    editor.type(SIR)
    assert "dI/dt = β * S * I / N - 𝛾 * I" in editor.about("hover", "-> I")["contents"]["value"]
    assert (
        editor.about("hover", "/ N")["contents"]["value"]
        == "let `N` = 1000 at the start\n\n```comp\nN = S + I + R\n```"
    )
    editor.type(SPEC)
    assert (
        editor.about("hover", r"𝛾 \* β")["contents"]["value"]
        == "parameter `β` = 0.3 in [0, 2]\n\ntransmission rate"
    )
    assert editor.about("definition", r"𝛾 \* β")["range"]["start"] == editor.position(SPEC.index("β"))
    assert editor.about("hover", "model") is None


def test_rename_keeps_to_one_meaning(editor):
    editor.type(SPEC)
    assert editor.edited(editor.about("rename", "0.1, β", newName="beta")).count("β") == 5
    assert editor.edited(editor.about("rename", "as β", newName="new cases")).count("`new cases`") == 2
    renamed = editor.edited(editor.about("rename", "990, I", newName="Ί"))
    assert (renamed.count("I"), renamed.count("Ί")) == (0, SPEC.count("I"))
    assert "d `in`/dt" in editor.edited(editor.about("rename", "dR", newName="in"))
    for taken in ("N", "t", "R0", ""):
        with pytest.raises(RuntimeError):
            editor.about("rename", "dR", newName=taken)


def test_noise_is_described_and_renamed(editor):
    editor.type(
        "compartments I = 1\nparam sd = 0.1\nnoise u ~ ou(sd=sd, time=7)\n"
        "dI(t) = -exp(u) * I(t) * dt + I * dW\n"
    )
    assert "Ornstein–Uhlenbeck" in editor.about("hover", r"exp\(u")["contents"]["value"]
    assert "ou(sd=size, time=7)" in editor.edited(editor.about("rename", "param sd", newName="size"))
    renamed = editor.edited(editor.about("rename", "compartments I", newName="Y"))
    assert "dY(t) = -exp(u) * Y(t) * dt + Y * dW" in renamed


def test_a_refusal_leaves_the_log_empty(capfd):
    (editor := Client()).type(SPEC)
    with pytest.raises(RuntimeError):
        editor.about("rename", "dR", newName="N")
    assert (editor.close(), capfd.readouterr().err) == (0, "")


@pytest.mark.parametrize("name", ["sveir", "jakarta_seirdv", "regions", "psbb"])
@pytest.mark.slow(every=4)
def test_renaming_every_value_changes_no_number(editor, name):
    path = ROOT / f"specs/{name}.comp"
    model = compartc.load(path)
    editor.type(path.read_text(), path.as_uri())
    for word in [*model.compartments, *model.parameters]:
        edit = editor.about(
            "rename",
            rf"(?m)^(compartments|param) [^#\n]*?(?<![\w.]){word}(?![\w'′])|^ +[^#\n]*?(?<!\w){word} =",
            newName=f"é{word}",
        )
        if edit:
            editor.type(editor.edited(edit), path.as_uri())
    a, b = (
        x.simulate(until=model._outline.start + 5, backend="numpy")
        for x in (model, compartc.loads(editor.text, folder=path.parent))
    )
    for word in model.compartments:
        assert b[f"é{word}"] == pytest.approx(a[word])


def test_completion(editor):
    def words(ending):
        editor.type(SPEC + ending)
        return {x["label"] for x in editor.about("completion", r"(?s).*")}

    assert words("output y = incidence(") == words("claim R0 > 1 under ") == {"β"}
    assert words("output y = 2 * 𝛾") == {"𝛾"}
    assert words("output y = X[") == {"age", "young", "old", "first", "last"}
    assert words("output y = 2 * (") > {"𝛾", "N", "exp", "peak", "delay", "cases"}
    assert (words("par") > {"param", "S"}, "exp" in words("par"), words("# a ")) == (True, False, set())


def test_formatting(editor):
    editor.type(SIR.replace(" * ", "*").replace("S -> I", "S→I"))
    assert editor.edited(editor.about("formatting", options={"tabSize": 4, "insertSpaces": True})) == SIR


def test_r0_follows_the_text_and_holds_nothing_up(editor):
    editor.type(SIR)
    lens = editor.begin("textDocument/codeLens", textDocument={"uri": editor.uri})
    assert editor.about("hover", "-> I")
    assert not any(x.get("id") == lens for x in editor.unread)
    assert editor.answer(lens)[0]["command"]["title"] == "R0 = β / 𝛾 = 3"
    editor.type(SIR.replace("0.3", "0.5") + "-> I : 1")
    assert editor.about("codeLens")[0]["command"]["title"].startswith("R0 = β / 𝛾 = 5. Caution: ")
    editor.type(SIR + "param")
    assert editor.about("codeLens") == []


def test_it_survives_any_half_typed_text(editor):
    generator = random.Random(0)
    for text in [SPEC[:k] for k in range(0, len(SPEC), 3)] + [
        "".join(generator.choices([*SPEC.split(" "), "\0", "\u2028", "`", '"'], k=30)) for _ in range(60)
    ]:
        found = editor.type(text)
        assert all(x["code"] != "E900" for x in found), text
        position = editor.position(generator.randint(0, len(text)))
        for method in ("hover", "completion", "definition", "prepareRename"):
            editor.about(method, position=position)
        editor.about("formatting", options={"tabSize": 4, "insertSpaces": True})
        for x in found[:2]:
            editor.about("codeAction", range=x["range"], context={"diagnostics": []})


def test_an_editor_that_counts_bytes():
    client = Client(general={"positionEncodings": ["utf-8"]})
    (found,) = client.type(SIR.replace("@ 𝛾", "@ 𝛾 * x"))
    assert (client.offers["positionEncoding"], found["range"]["start"]["character"], client.close()) == (
        "utf-8",
        16,
        0,
    )
