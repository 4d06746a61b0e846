"""The figures share their frame, their captions and their legend."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from savi_spark.folding.columns import spelled
from savi_spark.report.prepared.shades import COLOURS, Entry

# About this many letters fit in an inch, of a title and of a caption.
_TITLE_LETTERS, _CAPTION_LETTERS = 8, 12


class Picture(Figure):
    """A picture shows itself in a notebook without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def no_math(text: str) -> str:
    """Escape dollar signs, which would start mathematics."""
    return text.replace("$", r"\$")


def worded(words: str, pair: Sequence[str]) -> str:
    """Put the models' names in the places of {a} and {b}."""
    first, second = (no_math(spelled(name, 32)) for name in pair)
    return words.format(a=first, b=second)


def new_figure(width: float, height: float, title: str) -> Picture:
    figure = Picture(figsize=(width, height), layout="constrained")
    lines = (textwrap.fill(line, int(_TITLE_LETTERS * width)) for line in title.split("\n"))
    figure.suptitle("\n".join(lines), fontsize=12, fontweight="bold")
    return figure


def add_legend(figure: Figure, entries: Sequence[Entry], pair: Sequence[str], caption: str = "") -> None:
    """Put the shades in two columns under the figure, and the caption, wrapped, above them."""
    letters = int(_CAPTION_LETTERS * figure.get_figwidth())
    patches = [
        Patch(
            color=COLOURS[shade],
            label=textwrap.fill(worded(entry.words, pair) + f": {size}" * bool(size), letters // 2),
        )
        for entry in sorted(entries, key=lambda entry: entry.shades[0][0] < 0)
        for shade, size in entry.shades
    ]
    figure.legend(
        handles=patches,
        title=textwrap.fill(caption, letters),
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize=8,
        title_fontsize=9,
    )
