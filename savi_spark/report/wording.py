"""A result is shown in a terminal as short tables and the verdict."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from savi_spark.findings.findings import Findings
from savi_spark.findings.verdict import number, verdict_of
from savi_spark.folding.arrow_values import spelled

TABLE_ROWS = 20
# The page cuts a key or a name after so many letters.
LONGEST_LABEL = 200


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number(value, 4 if 1 < value < 1.1 else 3)  # A relative loss of 1.004 is not 1.
    return spelled(value, 40)


def moment(parts: Sequence[Any]) -> str:
    """Spell a time, which has a part for each time column. Instants are in UTC, and midnight is unsaid."""
    texts = (spelled(part).removesuffix("+00:00").removesuffix(" 00:00:00") for part in parts)
    return ", ".join(texts)


def label(value: Any) -> str:
    return moment([value]) if hasattr(value, "isoformat") else spelled(value, LONGEST_LABEL)


def cells_of(rows: Sequence[Sequence[Any]], keys: int) -> list[list[str]]:
    """Spell some rows for a table. The first `keys` columns keep all their digits."""
    return [
        [spelled(value, 40) for value in row[:keys]] + [cell(value) for value in row[keys:]] for row in rows
    ]


def _aligned(header: Sequence[str], rows: Sequence[Sequence[Any]], keys: int) -> list[str]:
    texts = [list(map(spelled, header)), *cells_of(rows, keys)]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    numeric = [any(isinstance(value, int | float) for value in column) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in texts
    ]


def _leaders(findings: Findings) -> list[str]:
    header, rows = findings.leaders(TABLE_ROWS + 1)
    if not rows:
        return []
    more = [f"(the first {TABLE_ROWS} rows of the leaderboard)"] if len(rows) > TABLE_ROWS else []
    return [*_aligned(header, rows[:TABLE_ROWS], len(findings.about.family)), *more, ""]


def _table(findings: Findings) -> list[str]:
    header, rows = findings.excerpt(TABLE_ROWS)
    if not rows:
        return []
    lines = _aligned(header, rows, len(findings.keys))
    if findings.size > len(rows):
        lines.append(f"(the {len(rows)} rows with the strongest evidence, of {findings.size:,})")
    return [*lines, ""]


def summary(findings: Findings) -> str:
    """Give the tables and the verdict. With a champion the verdict is first, since it says what to do."""
    tables, verdict = [*_leaders(findings), *_table(findings)], str(verdict_of(findings))
    if findings.about.champion:
        return "\n".join([verdict, "", *tables]).rstrip()
    return "\n".join([*tables, verdict])
