"""The corners of LSP 3.17, and a worker that dies."""

import os
import signal

import psutil
import pytest

from .client import Client

SPEC = "compartments S = 9, I = 1\nparam beta = 0.4\nS -> I : beta * S * I / 10\nI -> @ beta / 2\n"
EVERYWHERE = {"start": {"line": 0, "character": 0}, "end": {"line": 9, "character": 0}}


@pytest.fixture(scope="module")
def editor():
    yield (client := Client())
    assert client.close() == 0


def workers_of(client):
    children = psutil.Process(client.process.pid).children()
    return [x for x in children if x.status() != "zombie" and "spawn_main" in " ".join(x.cmdline())]


def test_a_killed_worker_is_replaced_and_exit_ends_all():
    client = Client()
    client.type(SPEC)
    assert client.about("codeLens")[0]["command"]["title"].endswith("= 2")
    (first,) = workers_of(client)
    os.kill(first.pid, signal.SIGKILL)
    client.type(SPEC.replace("/ 2", "/ 4"))
    assert client.about("codeLens")[0]["command"]["title"].endswith("= 4")
    (second,) = workers_of(client)
    assert second.pid != first.pid
    assert client.close() == 0
    assert not second.is_running()


@pytest.mark.parametrize(("included", "lines"), [(True, [1, 2, 3]), (False, [2, 3])])
def test_references_have_the_declaration_only_if_asked(editor, included, lines):
    editor.type(SPEC)
    found = editor.about("references", "@ bet", context={"includeDeclaration": included})
    assert [x["range"]["start"]["line"] for x in found] == lines


@pytest.mark.parametrize(("only", "has_fixes"), [(["quickfix"], True), (["refactor", "source"], False)])
def test_code_actions_are_of_the_kinds_that_were_asked_for(editor, only, has_fixes):
    editor.type(SPEC.replace("@ beta", "@ bta"))
    actions = editor.about("codeAction", range=EVERYWHERE, context={"diagnostics": [], "only": only})
    assert bool(actions) == has_fixes


def test_edits_keep_the_line_ends(editor):
    editor.type(SPEC.replace(" = ", "=").replace("\n", "\r\n"))
    (edit,) = editor.about("formatting", options={"tabSize": 4, "insertSpaces": True})
    assert edit["newText"] == SPEC.replace("\n", "\r\n")
    editor.type(SPEC.replace("@ beta", "@ speed").replace("\n", "\r\n"))
    actions = editor.about("codeAction", range=EVERYWHERE, context={"diagnostics": []})
    texts = [edit["newText"] for x in actions for edit in x["edit"]["changes"][editor.uri]]
    assert "param speed = 1\r\n" in texts


def test_a_file_that_is_not_open_is_read_from_disk(editor, tmp_path):
    (tmp_path / "closed.comp").write_text(SPEC)
    place = {"position": {"line": 1, "character": 7}}
    closed, absent = ({"uri": (tmp_path / name).as_uri()} for name in ("closed.comp", "absent.comp"))
    assert "0.4" in editor.ask("textDocument/hover", textDocument=closed, **place)["contents"]["value"]
    for method, further in {
        "hover": place,
        "definition": place,
        "references": place | {"context": {"includeDeclaration": True}},
        "rename": place | {"newName": "b"},
        "codeLens": {},
        "codeAction": {"range": EVERYWHERE, "context": {"diagnostics": []}},
    }.items():
        assert not editor.ask(f"textDocument/{method}", textDocument=absent, **further), method
