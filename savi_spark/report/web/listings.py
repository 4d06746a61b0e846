"""A listing is a table that is written into the page itself, and so shows without scripts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from savi_spark.engines.computing import Frame
from savi_spark.findings.actions import has_actions
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CHOICES, RUN_ID, ResultTable
from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.canonical import time_names
from savi_spark.folding.tables import ALARMS
from savi_spark.report.wording import cell, cells_of, label, moment

_OF_THE_RUN = (RUN_ID, "started")
_LEADERBOARD = (
    "A lower relative loss is better, and is descriptive only. Wins and losses count discoveries. The share "
    "in the set is that of the groups where the model may still be the best."
)


class Listing(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str


def _text(name: str, parts: Sequence[Any], *, is_key: bool) -> str:
    value = parts[0]
    if value is None and name in ("before", "after"):
        return "undecided"
    if value is not None and (len(parts) > 1 or hasattr(value, "isoformat")):
        return moment(parts)
    if name == "expected_gain" and not is_key and value is not None:
        return f"{value:.1%}"
    return label(value) if is_key else cell(value)


def _listing(
    findings: Findings, table: ResultTable, ordered: Frame, most: int, title: str, name: str
) -> Listing:
    """List a table's first rows. Where there are more, say that the table of that `name` has them."""
    rows = findings.rows(ordered.head(most + 1))
    count = findings.engine.count(table.frame) if len(rows) > most else len(rows)
    shown = {
        column.name: table.sources_of(column.name)
        for column in table.columns
        if column.name not in _OF_THE_RUN
    }
    keys = findings.about.by
    texts = [
        [
            _text(heading, [row[source] for source in sources], is_key=heading in keys)
            for heading, sources in shown.items()
        ]
        for row in rows[:most]
    ]
    caption = f"These are the first {most:,}. The table `{name}` has all of them." * (count > most)
    return Listing(f"{title} ({count:,})", [spelled(heading) for heading in shown], texts, caption)


def changes(findings: Findings, history: ResultTable, most: int) -> Listing:
    """List the discoveries that came or went, the withdrawn ones first."""
    others = [name for name in history.frame.columns if name not in ("before", "after")]
    ordered = history.frame.sort("before", *others, nulls_last=True)
    return _listing(findings, history, ordered, most, "What changed", "history")


def actions(findings: Findings, most: int) -> list[Listing]:
    """List the alarms, the latest first, and the choices, the largest gain first."""
    if not has_actions(findings):
        return []
    alarms, choices = findings.tables[ALARMS], findings.tables[CHOICES]
    times = time_names(len(findings.about.time))
    order = [*times, *findings.keys, "rival"]
    latest = alarms.frame.sort(order, descending=[name in times for name in order], nulls_last=True)
    order = ["expected_gain", *findings.keys]
    largest = choices.frame.sort(
        order, descending=[name == "expected_gain" for name in order], nulls_last=True
    )
    return [
        _listing(findings, alarms, latest, most, "All alarms, the latest first", ALARMS),
        _listing(findings, choices, largest, most, "The choices, the largest gain first", CHOICES),
    ]


def leaderboard(findings: Findings, most: int) -> Listing | None:
    header, rows = findings.leaders(most + 1)
    if not rows:
        return None
    caption = f"These are the first {most:,} rows. " * (len(rows) > most) + _LEADERBOARD
    texts = cells_of(rows[:most], len(findings.about.family))
    return Listing("Leaderboard", list(map(spelled, header)), texts, caption)


def excerpt(findings: Findings, most: int) -> Listing:
    """List the main table, with `discovery` so early that it shows without scrolling."""
    header, rows = findings.excerpt(most)
    order, keys = list(range(len(header))), len(findings.keys)
    if header[keys:][:2] == ["model_a", "model_b"] and "discovery" in header[keys:]:
        order.insert(keys + 2, order.pop(header.index("discovery", keys)))
    caption = f"The {len(rows):,} rows with the strongest evidence, of {findings.size:,}."
    return Listing(
        "The numbers",
        [spelled(header[index]) for index in order],
        cells_of([[row[index] for index in order] for row in rows], keys),
        caption * (findings.size > len(rows)),
    )
