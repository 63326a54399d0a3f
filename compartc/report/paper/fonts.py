"""A font for the signs that stretch, which a browser can do only with a font made for mathematics."""

import base64
import functools
import io
from pathlib import Path

import matplotlib as mpl
from fontTools import subset, ttLib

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
