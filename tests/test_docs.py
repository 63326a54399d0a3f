"""Runs the examples in the README and the manual."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from support import ROOT

import compartc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(kind, text) for kind, text in found if kind in ("comp", "csv", "python", "console")]


def check_session(session, cli):
    """Output is compared where the page shows any; `…` stands for lines left out."""
    for command, shown in re.findall(r"^\$ compartc (.*)\n((?:(?!\$ ).*\n)*)", session, re.MULTILINE):
        code, out, err = cli(*shlex.split(command))
        assert code == shown.startswith("error["), err
        printed = "".join(line.rstrip() + "\n" for line in (err.strip() if code else out).splitlines())
        assert not shown or re.fullmatch(".*".join(map(re.escape, shown.split("…\n"))), printed, re.DOTALL), (
            printed
        )


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples(page, cli, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    monkeypatch.setenv("COLUMNS", "100")
    names = {}
    for kind, text in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", text):
            Path(named[1]).write_text(text[named.end() :])
        if kind == "comp":
            model = compartc.loads(text)
            assert not model.warnings + model.simulate().warnings
        elif kind == "python":
            exec(text, names)
            capsys.readouterr()  # what it printed is no part of the next command's output
        elif kind == "console":
            check_session(text, cli)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
