"""A scorecard lays a sheet out as lines of groups by lead, with a panel for each region."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from savi_spark.findings.about import About
from savi_spark.findings.names import CALIBRATION
from savi_spark.folding.columns import spelled
from savi_spark.report.prepared.shades import loss_name, marks
from savi_spark.report.prepared.sheet import Sheet, in_order
from savi_spark.report.views import View
from savi_spark.report.wording import LONGEST_LABEL
from savi_spark.sources.steps.added_keys import REGION

_MOST_PANELS = 12


class Scorecard(NamedTuple):
    """`cells` is the sheet's rows with their `line`, `text` and `below`. Words have {a} and {b} for models.

    `column` and `panel` are keys. Without a `column`, each subject has one.
    """

    cells: pl.DataFrame
    lines: list[str]
    line_title: str
    column: str | None
    panel: str | None
    title: str
    caption: str


def _line_name(view: View, group: Mapping[str, Any], keys: list[str]) -> str:
    if not view.findings.about.grid:
        return ", ".join(spelled(group[key], LONGEST_LABEL) for key in keys) or "all"
    name = " ".join(spelled(group[key], LONGEST_LABEL) for key in keys if group[key] is not None) or "all"
    units = view.findings.about.score_name == "rmse" and view.units(group)
    return f"{name} ({spelled(units)})" if units else name


def _size(about: About, row: Mapping[str, Any], percent_sign: str) -> str:
    if about.kind == CALIBRATION:
        return f"{100 * (row['stated'] - row['observed']):+.1f}"
    if (change := row["change"]) is None:
        return "-" if row["advantage"] is None else f"{row['advantage']:.2g}"
    if abs(change) < 9.95:
        return f"{change:z.1f}{percent_sign}"
    return (f"{change:.0f}" if abs(change) < 1e4 else f"{change:.0e}") + percent_sign


def _words(about: About, *, has_advantages: bool, has_roots: bool) -> tuple[str, str]:
    if about.kind == CALIBRATION:
        caption = "A cell gives the mean stated probability less the observed share, in percentage points."
        return "Where {a} has had predictable errors", f"{caption} Errors that cancel show only in the mark."
    caption = "Above 0 favours {a}. A number without a mark may be chance."
    caption += " Below it is the RMSE of {a}." * has_roots
    if has_advantages:
        return (
            "The advantage of {a} over {b}",
            f"{caption} Without a percent sign it is in the score's units.",
        )
    return f"How much lower the {loss_name(about)} of {{a}} is than that of {{b}}, in percent", caption


def scorecard_of(sheet: Sheet) -> Scorecard:
    view, rows, about = sheet.view, sheet.rows, sheet.view.findings.about
    panel = view.key(REGION) if view.lead else None
    if panel and (rows[panel].n_unique() > _MOST_PANELS or len(about.by) == 2):
        panel = None
    keys = [key for key in view.findings.keys if key not in (view.lead, panel)]
    named = [key for key in keys if not (view.place_names and key in (view.position or ()))]
    if keys:
        groups = in_order(view, rows.select(keys).unique(), keys)
        rows = rows.join(groups.with_row_index("line"), keys, "left", nulls_equal=True, maintain_order="left")
        lines = [_line_name(view, group, named) for group in groups.iter_rows(named=True)]
    else:
        rows, lines = rows.with_columns(line=0), ["all"]
    signs, has_roots = marks(about), about.score_name == "rmse" and "loss_a" in rows.columns
    texts, roots, has_advantages = [], [], rows["change"].has_nulls()
    for row in rows.iter_rows(named=True):
        texts.append(f"{signs[row['standing']]} {_size(about, row, '%' * has_advantages)}".strip())
        roots.append(f"{math.sqrt(max(row['loss_a'], 0)):.3g}" if has_roots else "")
    cells = rows.with_columns(text=pl.Series(texts, dtype=pl.String), below=pl.Series(roots, dtype=pl.String))
    title, caption = _words(about, has_advantages=has_advantages, has_roots=has_roots)
    return Scorecard(cells, lines, ", ".join(map(view.title_of, named)), view.lead, panel, title, caption)
