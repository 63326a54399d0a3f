"""Makes the README's pictures: `make pictures`. It needs Chromium."""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Page, sync_playwright
from rich.console import Console
from rich.text import Text

DOCS = Path(__file__).resolve().parent
# The first two sections of the report, side by side.
_TWO_PAGES = """
body { max-width: none; margin: 0; padding: 0 40px; height: 1440px }
body { columns: 2; column-gap: 80px; column-fill: auto }
h2:nth-of-type(2), h2:nth-of-type(3) { break-before: column }
"""


def compartc(line: str, folder: Path) -> str:
    command = [sys.executable, "-m", "compartc", *line.split()]
    variables = os.environ | {"TTY_COMPATIBLE": "1", "COLUMNS": "118", "TERM": "xterm", "NO_COLOR": ""}
    return subprocess.check_output(command, cwd=folder, env=variables, text=True)


def draw_report(page: Page, folder: Path) -> None:
    compartc("report jakarta_seirdv -o report.html", folder)
    page.set_viewport_size({"width": 1700, "height": 1440})
    page.goto((folder / "report.html").as_uri())
    page.add_style_tag(content=_TWO_PAGES)
    page.screenshot(path=DOCS / "report.png")


def draw_verdicts(page: Page, folder: Path) -> None:
    lines = compartc(command := "verify jakarta_seirdv", folder).splitlines()[:7]
    console = Console(record=True, file=io.StringIO(), width=118)
    console.print(Text.from_ansi("\n".join([f"$ compartc {command}", *lines, "…"])))
    page.set_content(console.export_html(inline_styles=True))
    page.add_style_tag(
        content="pre { width: max-content; padding: 16px; font-size: 16px; background: #f6f8fa }"
    )
    page.locator("pre").screenshot(path=DOCS / "verify.png")


def main() -> None:
    with tempfile.TemporaryDirectory() as name, sync_playwright() as driver:
        folder = Path(name)
        spec = re.findall(r"```comp\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[0]
        (folder / "flu.comp").write_text(spec)
        compartc("diagram flu.comp -o flu.svg", folder)
        compartc(
            "forecast jakarta_rt jakarta_2020.csv --varying beta --ahead 14 --seed 1 --plot forecast.png",
            folder,
        )
        for made in ("flu.svg", "forecast.png"):
            shutil.copy(folder / made, DOCS)
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        draw_report(page, folder)
        draw_verdicts(page, folder)


main()
