"""What the pictures share. Blue favours the first model and orange the second, as in Okabe and Ito's palette.

A colour never says more than its value, and discoveries carry a mark, so no meaning rests on colour alone.
"""

from __future__ import annotations

import io
import warnings

from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from savi_spark.folding.columns import spelled
from savi_spark.report.views import View

BLUE, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#E4E4E4", "#222222"
SCALE = LinearSegmentedColormap.from_list("advantage", [ORANGE, "#F7F7F7", BLUE])


class Picture(Figure):
    """Shows itself in a notebook without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def no_math(text: str) -> str:
    """Dollar signs would start mathematics."""
    return text.replace("$", r"\$")


def model_names(view: View) -> list[str]:
    return [no_math(spelled(name, 32)) for name in view.pair]


def new_figure(width: float, height: float, title: str) -> Picture:
    figure = Picture(figsize=(width, height), layout="constrained")
    figure.suptitle(title, fontsize=12, fontweight="bold")
    return figure
