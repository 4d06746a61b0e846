"""A sheet holds the rows of the main table that are shown, in the user's order. The engine picks them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.findings.names import CALIBRATION
from savi_spark.report.prepared.shades import shaded
from savi_spark.report.views import View, subject_of
from savi_spark.support.errors import counted

# Where not even one subject fits whole, the room is shared by this many.
_MOST_SAMPLED = 6


@dataclass(frozen=True, eq=False)
class Sheet:
    """`rows` has the main table's columns, those of `shaded`, `subject` and its own number `row`.

    `left_out` says what did not fit, if anything.
    """

    view: View
    rows: pl.DataFrame
    left_out: str | None = None

    @cached_property
    def strongest_first(self) -> pl.DataFrame:
        frame: Frame = nw.from_native(self.rows.lazy())
        rows: pl.LazyFrame = self.view.findings.strongest(frame, len(self.rows)).to_native()
        return rows.collect()


def codes_of(values: pl.Series, distinct: pl.Series) -> pl.Series:
    """Give the place of each value among the distinct ones."""
    places = pl.DataFrame({"value": distinct}).with_row_index("code")
    frame = pl.DataFrame({"value": values})
    return frame.join(places, "value", "left", nulls_equal=True, maintain_order="left")["code"]


def in_order(view: View, rows: pl.DataFrame, keys: Sequence[str], *others: str) -> pl.DataFrame:
    """Sort rows by some keys, in the user's order, and then by other columns."""
    codes = [codes_of(rows[key], view.in_order(key, rows[key])).alias(key) for key in keys]
    return rows.sort([*map(pl.lit, codes), *others]) if len(rows) > 1 and (keys or others) else rows


def shaded_rows(view: View) -> Frame:
    return shaded(view.findings.about, view.within(view.findings.main.frame))


def sheet_from(view: View, rows: pl.DataFrame, left_out: str | None = None) -> Sheet:
    ordered = in_order(view, rows, list(view.findings.keys), "subject")
    return Sheet(view, ordered.with_columns(row=pl.int_range(pl.len())), left_out)


def strongest_rows(view: View, count: int) -> pl.DataFrame:
    return view.collect(view.findings.strongest(shaded_rows(view), count))


def _whole_subjects(view: View, most: int) -> int:
    """Count the first subjects whose rows all fit."""
    groups = {subject_of(view.findings, total): total["groups"] for total in view.findings.totals}
    return sum(rows <= most for rows in accumulate(groups[subject] for subject in view.subjects))


def sheet_of(view: View, most: int) -> Sheet:
    """Take whole subjects while they fit in `most` rows, or else the strongest evidence on a few."""
    findings, whole = view.findings, _whole_subjects(view, most)
    kept = replace(view, subjects=view.subjects[: whole or _MOST_SAMPLED])
    noun = "model" if findings.about.kind == CALIBRATION else "pair"
    which = f"the {counted(len(kept.subjects), f'leading {noun}')} of {len(findings.totals):,}"
    has_all_subjects = len(kept.subjects) == len(findings.totals)
    if whole:
        left_out = None if has_all_subjects else f"Only {which} can be explored here."
        return sheet_from(kept, kept.collect(shaded_rows(kept)), left_out)
    each = max(most // len(kept.subjects), 1)
    rows = pl.concat(
        strongest_rows(replace(view, subjects=[subject]), each).with_columns(subject=pl.lit(index, pl.Int64))
        for index, subject in enumerate(kept.subjects)
    )
    left_out = (
        f"Only {len(rows):,} of {findings.size:,} rows are here: those with the strongest evidence for "
        f"{f'each {noun}' if has_all_subjects else which}. They look more decided than the rest."
    )
    return sheet_from(kept, rows, left_out)
