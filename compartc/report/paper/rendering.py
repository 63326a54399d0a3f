"""Writes the blocks of a page as HTML or TeX, with their figures."""

import base64
import contextlib
import functools
import io
import re
from pathlib import Path

import jinja2
import matplotlib as mpl
from fontTools import subset, ttLib

from compartc.diagnostics import error
from compartc.files import write_bytes, writing
from compartc.report.paper.page import Page, SafeString
from compartc.report.plots import style
from compartc.resources import TEMPLATES

# With the space, a browser takes it as the first font, whose table of sizes it reads.
_SIGNS = " ()[]{}|√⌊⌋⌈⌉"
# TeX's distances, in ems. The font leaves these at 0, or too large.
_DISTANCES = {
    "SubscriptShiftDown": 0.2,
    "SubscriptTopMax": 0.344,
    "SuperscriptShiftUp": 0.363,
    "SuperscriptShiftUpCramped": 0.289,
    "SuperscriptBottomMin": 0.108,
    "SuperscriptBaselineDropMax": 0.25,
    "SuperscriptBottomMaxWithSubscript": 0.344,
    "FractionNumeratorDisplayStyleShiftUp": 0.677,
    "FractionDenominatorDisplayStyleShiftDown": 0.686,
}


@functools.cache
def _environment() -> jinja2.Environment:
    """Return the Jinja environment of the report's templates.

    Its delimiters do not clash with TeX's braces. Blocks are in markup already, so it escapes nothing.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES / "report"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        block_start_string="((*",
        block_end_string="*))",
        variable_start_string="(((",
        variable_end_string=")))",
        comment_start_string="((=",
        comment_end_string="=))",
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # In a column of prose, a formula with a fraction cannot break.
    environment.filters["fitted"] = lambda cell: re.sub(
        r"(?<!\\)\$(.*?)(?<!\\)\$", lambda x: f"\\fit{{{x[0]}}}" if "\\frac" in x[0] else x[0], cell
    )
    return environment


def as_html(page: Page, template: str, heading: dict[str, SafeString]) -> str:
    """Return the page as HTML, with its figures embedded. `heading` holds the template's other variables."""
    for block in page.blocks:
        if block.kind == "figure":
            block.content["data"] = base64.b64encode(style.picture(block.content["figure"], "svg")).decode()
    return (
        _environment().get_template(template).render(blocks=page.blocks, brackets=brackets_font(), **heading)
    )


def write_html(page: Page, heading: dict[str, SafeString], path: Path) -> None:
    text = as_html(page, "report.html.j2", heading)
    write_bytes(path, text.encode())


def write_tex(page: Page, heading: dict[str, SafeString], path: Path) -> None:
    """Write the page as TeX, and its figures as PDF files in a folder beside it."""
    folder = path.with_name(re.sub(r"[^A-Za-z0-9_-]", "-", path.stem) + "-figures")
    pictures = {
        folder / f"{x.content['name']}.pdf": style.picture(x.content["figure"], "pdf")
        for x in page.blocks
        if x.kind == "figure"
    }
    text = (
        _environment().get_template("report.tex.j2").render(blocks=page.blocks, folder=folder.name, **heading)
    )
    try:
        folder.mkdir(exist_ok=True)
    except OSError as cause:
        raise error(
            "E502", f"cannot make the folder `{folder}`: {cause.strerror}", "choose another place"
        ) from None
    with contextlib.ExitStack() as stack:
        for file, content in ({path: text.encode()} | pictures).items():
            stack.enter_context(writing(file)).write(content)


@functools.cache
def brackets_font() -> str:
    """Return a font of the stretching signs, as WOFF in base 64.

    It is a subset of DejaVu Serif, which comes with Matplotlib and may be embedded.
    """
    path = Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSerif.ttf")
    with ttLib.TTFont(path, recalcTimestamp=False) as font:
        subsetter = subset.Subsetter(
            subset.Options(hinting=False, drop_tables=["FFTM", "GSUB", "GPOS", "GDEF", "kern"])
        )
        subsetter.populate(text=_SIGNS)
        subsetter.subset(font)
        for name, ems in _DISTANCES.items():
            getattr(font["MATH"].table.MathConstants, name).Value = round(ems * font["head"].unitsPerEm)
        font.flavor = "woff"
        packed = io.BytesIO()
        font.save(packed)
    return base64.b64encode(packed.getvalue()).decode()
