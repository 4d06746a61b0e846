"""The matrix says who beats whom. Its shades follow the share of the groups in which that is shown."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import narwhals as nw

from savi_spark.findings.findings import Findings
from savi_spark.report.prepared.shades import STRONG, Entry, discovery_flags, shaded
from savi_spark.report.views import View, where_equal

MOST_MODELS = 24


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
        for own, other in ("ab", "ba"):
            counts = total[f"discoveries_{own}"], total[f"discoveries_{other}"], total["groups"]
            meetings[total[f"model_{own}"], total[f"model_{other}"]] = Meeting(*counts)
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
