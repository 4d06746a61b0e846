"""Each row gets a standing and a shade, and each of those gets its mark, its colour and its words.

Above 0 favours the first model. Only a discovery has a strong colour, which then deepens with the size of
the gain. Every verdict also has a mark, so no meaning rests on colour alone.
"""

from __future__ import annotations

from typing import NamedTuple

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.findings.about import About
from savi_spark.findings.names import CALIBRATION, COUNTERFACTUAL
from savi_spark.findings.verdict import claim

# The standings are these and their negatives. ALONE is a winner that the correction does not confirm, and
# FOUND is a discovery.
UNDECIDED, ALONE, FOUND = 0, 1, 2
# The shade of a discovery is one deeper from each of these changes in loss, in percent.
STEPS = (3, 10, 25)
DEEPEST = FOUND + len(STEPS)
# This is the shade of a discovery whose size is not shown.
STRONG = DEEPEST - 1

# These are the blue and the vermilion of Okabe and Ito's palette, with their tints.
BLUE, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#E6E6E3", "#1F2328"
COLOURS = {
    -5: "#B85000",
    -4: "#E5803A",
    -3: "#F0A671",
    -2: "#F7C7A3",
    -1: "#F6E6D9",
    0: GREY,
    1: "#DAE7F0",
    2: "#B0D3EB",
    3: "#82BADF",
    4: "#4C9DD1",
    5: "#0C6BAA",
}


class Entry(NamedTuple):
    """An entry of a legend has its words, in which {a} and {b} stand for the models, and labelled shades."""

    words: str
    shades: list[tuple[int, str]]


def ink_on(shade: int) -> str:
    return "#FFFFFF" if abs(shade) == DEEPEST else INK


def marks(about: About) -> dict[int, str]:
    if about.kind == CALIBRATION:
        return {-FOUND: "◆", -ALONE: "◇", UNDECIDED: ""}
    return {-FOUND: "▼", -ALONE: "▽", UNDECIDED: "", ALONE: "△", FOUND: "▲"}


def standing_words(about: About) -> dict[int, str]:
    """Word each standing, with {a} and {b} for the models."""
    if about.kind == CALIBRATION:
        return {
            -FOUND: "{a} has had predictable errors",
            -ALONE: "Errors show alone, but not after correction",
            UNDECIDED: "No miscalibration has been shown",
        }
    words = {UNDECIDED: "Undecided" if len(about.models) > 1 else "An estimate, with nothing to compare"}
    for side, model in ((1, "{a}"), (-1, "{b}")):
        words[side * FOUND] = f"{model} {claim(about)}"
        if about.kind != COUNTERFACTUAL:
            words[side * ALONE] = f"{model} wins alone, but not after correction"
    return words


def legend(about: About) -> list[Entry]:
    words, signs = standing_words(about), marks(about)
    sizes = [f"so far under {STEPS[0]}%", *(f"{step}%+" for step in STEPS)]
    entries = []
    for standing in (FOUND, -FOUND, ALONE, -ALONE, UNDECIDED):
        if standing not in words:
            continue
        shades = [(standing, "")]
        if abs(standing) == FOUND and _has_percentages(about):
            shades = [(standing // FOUND * depth, size) for depth, size in enumerate(sizes, FOUND)]
        elif abs(standing) == FOUND:
            shades = [(standing // FOUND * STRONG, "")]
        entries.append(Entry(f"{signs[standing]} {words[standing]}".strip(), shades))
    return entries


def loss_name(about: About) -> str:
    """Name what a `change` is a percentage of."""
    estimated = "estimated " * (about.kind == COUNTERFACTUAL)
    return estimated + ("RMSE" if about.score_name == "rmse" else "loss")


def _has_percentages(about: About) -> bool:
    return about.kind != CALIBRATION and about.score_name != "winkler"


def _side(column: str) -> nw.Expr:
    return ((nw.col(column) == nw.col("model_a")).cast(nw.Int64) * 2 - 1).fill_null(0)


def _standing(about: About) -> nw.Expr:
    if about.kind == COUNTERFACTUAL:
        return _side("winner") * FOUND
    if about.kind == CALIBRATION:
        found, alone = (nw.col(name).cast(nw.Int64) * -1 for name in ("discovery", "miscalibrated"))
    else:
        found, alone = _side("discovery"), _side("winner")
    return nw.when(found != 0).then(found * FOUND).otherwise(alone)


def _losses(about: About) -> tuple[nw.Expr, nw.Expr]:
    stem = "counterfactual_loss" if about.kind == COUNTERFACTUAL else "loss"
    return nw.col(f"{stem}_a"), nw.col(f"{stem}_b")


def _change(about: About) -> nw.Expr:
    """Give how much lower the first model's loss is than the second's, in percent, where that has sense."""
    if not _has_percentages(about):
        return nw.lit(None, nw.Float64)
    first, second = _losses(about)
    ratio = nw.when(first >= 0).then(first) / nw.when(second > 0).then(second)
    return 100 - 100 * (ratio.sqrt() if about.score_name == "rmse" else ratio)


def discovery_flags(first: str, second: str) -> dict[str, nw.Expr]:
    """Give two columns of these names, which are 1 where that model of a shaded row is the discovery."""
    sides = {first: FOUND, second: -FOUND}
    return {name: (nw.col("standing") == side).cast(nw.Int64) for name, side in sides.items()}


def shaded(about: About, main: Frame) -> Frame:
    """Add the columns `standing`, `change` and `shade` to rows of the main table."""
    main = main.with_columns(standing=_standing(about), change=_change(about))
    side = (nw.col("standing") / FOUND).cast(nw.Int64)  # It is 0 for all but discoveries.
    if not _has_percentages(about):
        return main.with_columns(shade=nw.col("standing") + side * (STRONG - FOUND))
    # A second model without any loss leaves no percentage, though its gain is the largest there is.
    first, second = _losses(about)
    change = nw.when((second == 0) & (first > 0)).then(-100.0).otherwise(nw.col("change"))
    gain = (side * change).fill_null(0.0)
    depth = nw.sum_horizontal((gain >= step).cast(nw.Int64) for step in STEPS)
    return main.with_columns(shade=nw.col("standing") + side * depth)
