"""the language server's diagnostics after an edit, against `compartc check`"""

import itertools
from pathlib import Path

from benchmarks.measure import installed, print_table, python, seconds
from tests.editor.client import Client

SPECS = sorted((Path(__file__).resolve().parents[1] / "specs").glob("*.comp"))


def _times(editor: Client, path: Path) -> dict[str, float]:
    text, edits = path.read_text(encoding="utf-8"), itertools.count()
    jobs = {
        "edit": lambda: editor.type(f"{text}\noutput added = {next(edits)}", path.as_uri()),
        "check": lambda: python("-m", "compartc", "check", str(path)),
    }
    return seconds(jobs)


def main() -> None:
    if not installed("pygls"):
        return
    editor = Client()
    found = {path.stem: _times(editor, path) for path in SPECS}
    editor.close()
    ranked = sorted(found, key=lambda name: found[name]["edit"] / found[name]["check"])
    chosen = {"best": ranked[0], "median": ranked[len(ranked) // 2], "worst": ranked[-1]}
    rows = (
        [
            f"{label}: {name}",
            *(f"{1e3 * x:.0f}" for x in times.values()),
            f"{times['edit'] / times['check']:.3f}×",
        ]
        for label, name in chosen.items()
        for times in [found[name]]
    )
    print_table(["Shipped spec", "After an edit, ms", "`check`, ms", "Time against `check`"], rows)
