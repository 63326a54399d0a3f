"""A terminal without Unicode gets plain characters."""

import io
import re
import sys

import pytest

from compartc.cli.console import prepare_streams
from compartc.report.terminal.plain import as_shown


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def terminal_in(encoding):
    return Terminal(io.BytesIO(), encoding, write_through=True)


@pytest.fixture
def shown(cli, monkeypatch):
    """What a command puts on a terminal with this encoding."""

    def run(encoding, *arguments):
        with monkeypatch.context() as patch:
            patch.setenv("NO_COLOR", "1")
            patch.setenv("TERM", "dumb")
            patch.setattr(sys, "stdout", terminal := terminal_in(encoding))
            patch.setattr(sys, "stderr", terminal)
            cli(*arguments)
        return terminal.buffer.getvalue().decode(encoding)

    return run


@pytest.mark.parametrize(
    ("encoding", "text", "plain"),
    [
        ("ascii", "λ ≤ β′·Δ₁ ± 10⁻³ … → ∞", "lambda <= beta'*Delta1 +/- 10^-3 ... -> inf"),
        ("ascii", "Málaga, Łódź, µ, 日本", "Malaga, Lodz, mu, ??"),
        ("cp1252", "Málaga… λ² ▁█", "Málaga… lambda² _#"),
        ("utf-8", "λ ≤ ▁ \udc80", "λ ≤ ▁ ?"),
    ],
)
def test_spellings(encoding, text, plain, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := terminal_in(encoding))
    prepare_streams()
    terminal.write(text)
    assert terminal.buffer.getvalue().decode(encoding) == plain == as_shown(text, terminal)


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1252"])
def test_views_are_plain_and_stay_aligned(encoding, shown, tmp_path):
    (tmp_path / "m.comp").write_text("time 0 to 7\ncompartments λ, Longer = 1\n-> λ : 1", encoding="utf-8")
    rising, flat = shown(encoding, "run", "m.comp").splitlines()[-2:]
    assert (rising.split()[0], rising.split()[-1]) == ("lambda", "_.-:=+*#")
    assert rising.index("_") == flat.index("#")
    for command in (["analyze", "sir"], ["explain", "W204"], ["run", "--help"]):
        assert not re.search(r"\\[ux][0-9a-f]{2}|\?", shown(encoding, *command))


def test_carets_stay_under_their_word(shown, tmp_path):
    (tmp_path / "m.comp").write_text("compartments λ\n-> λ : ζ + 1", encoding="utf-8")
    assert "m.comp:2:8\n  |\n2 | -> lambda : zeta + 1\n  |             ^^^^\n" in shown(
        "ascii", "check", "m.comp"
    )
