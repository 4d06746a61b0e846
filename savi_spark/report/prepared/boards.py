"""Two pictures are boards of labelled cells: the scorecard and the matrix.

A scorecard lays a sheet out as lines of groups by lead, with a panel for each region. The matrix says who
beats whom, and its shades follow the share of the groups in which that is shown.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION
from savi_spark.folding.arrow_values import spelled
from savi_spark.report.prepared.shades import STRONG, Entry, discovery_flags, loss_name, marks, shaded
from savi_spark.report.prepared.sheet import Sheet, in_order
from savi_spark.report.views import View, where_equal
from savi_spark.report.wording import LONGEST_LABEL
from savi_spark.sources.steps.added_keys import REGION

_MOST_PANELS = 12
MOST_MODELS = 24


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


class Meeting(NamedTuple):
    """One model has `won` and `lost` against another in so many of their `groups`."""

    won: int
    lost: int
    groups: int

    @property
    def shade(self) -> int:
        """Each quarter of the groups by which the wins exceed the losses makes it one deeper."""
        lead = self.won - self.lost
        depth = min(1 + STRONG * abs(lead) // self.groups, STRONG)
        return ((lead > 0) - (lead < 0)) * depth

    @property
    def text(self) -> str:
        if not self.won and not self.lost:
            return "undecided"
        if self.groups == 1:
            return "▲ better" if self.won else "▼ worse"
        return f"▲ {self.won:,} ▼ {self.lost:,}\nof {self.groups:,}"


class Matrix(NamedTuple):
    models: list[str]
    meetings: dict[tuple[str, str], Meeting]  # Each is under the row's model and the column's.
    title: str
    legend: list[Entry]
    left_out: str | None


def _totals_within(view: View) -> list[dict[str, Any]]:
    findings = view.findings
    rows = shaded(findings.about, where_equal(findings.main.frame, view.fixed))
    flags = discovery_flags("discoveries_a", "discoveries_b")
    pairs = rows.with_columns(**flags).group_by("model_a", "model_b")
    return findings.rows(pairs.agg(nw.col(*flags).sum(), groups=nw.len()))


def meetings_of(totals: Iterable[Mapping[str, Any]]) -> dict[tuple[str, str], Meeting]:
    meetings = {}
    for total in totals:
        for side, other in ("ab", "ba"):
            counts = total[f"discoveries_{side}"], total[f"discoveries_{other}"], total["groups"]
            meetings[total[f"model_{side}"], total[f"model_{other}"]] = Meeting(*counts)
    return meetings


def _legend(findings: Findings) -> list[Entry]:
    if not findings.about.by:
        return [
            Entry("▲ The row is better", [(STRONG, "")]),
            Entry("▼ The row is worse", [(-STRONG, "")]),
            Entry("Undecided", [(0, "")]),
        ]
    quarters = list(enumerate(["under ¼", "¼+", "½+", "¾+"], 1))
    return [
        Entry("Wins exceed losses, by this share of the groups", quarters),
        Entry("Losses exceed wins", [(-depth, share) for depth, share in quarters]),
        Entry("Undecided, or as many of each", [(0, "")]),
    ]


def matrix_of(view: View, most: int = MOST_MODELS) -> Matrix:
    findings = view.findings
    models, every = findings.ranking[:most], len(findings.about.models)
    meetings = meetings_of(_totals_within(view) if view.fixed else findings.totals)
    title = "Is the row better than the column?"
    if findings.about.by:
        title = "Groups in which the row is better (▲) or worse (▼) than the column"
    left_out = f"These are the {len(models)} best of {every:,} models." if every > len(models) else None
    shown = {pair: meeting for pair, meeting in meetings.items() if set(pair) <= set(models)}
    return Matrix(models, shown, title, _legend(findings), left_out)
