"""The alarms and the choices are put into words here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CHOICES
from savi_spark.folding.columns import spelled, spelled_place, time_names
from savi_spark.folding.task.schemas import ALARMS
from savi_spark.support.errors import counted, listed
from savi_spark.support.notices import Notice, note

NEW_ALARM = note(
    "alarm",
    "The champion has lately been worse than a rival.",
    "Look into the champion's recent forecasts. The table `choices` says which model to use.",
)
ALARM, ADVICE = "Alarm:", "Advice, and no test:"  # TRANSITION
_LATEST_SHOWN = 3


def _moment(row: Mapping[str, Any], stem: str, columns: int) -> str:
    return ", ".join(spelled(row[name]) for name in time_names(columns, stem))


def with_numbered_times(frame: Frame, stem: str) -> Frame:
    """Give a stored column of times the name that it has in a fold, as the first of several."""
    return frame.rename({stem: f"{stem}0"}) if stem in frame.columns else frame


def alarm_lines(findings: Findings, alarms: Frame, most: int) -> list[str]:  # TRANSITION
    return _alarm_lines(findings, alarms, most)


def alarm_notices(findings: Findings, new: Frame, count: int, most: int) -> list[Notice]:
    """Announce the `count` alarms in `new`: a notice for each of the latest, and one for all the others."""
    lines = _alarm_lines(findings, new, most) if count else []
    if count > most:
        lines.append(f"Alarm: ... and {count - most:,} earlier ones are new too. See `alarms`.")
    return list(map(NEW_ALARM, lines))


def _alarm_lines(findings: Findings, alarms: Frame, most: int) -> list[str]:
    """Describe the latest of some alarms."""
    about, times = findings.about, time_names(len(findings.about.time))
    order = [*times, *findings.keys, "rival"]
    latest = with_numbered_times(alarms, "began").sort(order, descending=[name in times for name in order])
    by_margin = f" by more than {about.margin:g}" if about.margin else ""
    lines = []
    for row in findings.rows(latest.head(most)):
        place = spelled_place(row, findings.keys)
        lines.append(
            f"Alarm: {spelled(about.champion)} has lately been worse than {spelled(row['rival'])}{by_margin}"
            f"{f' at {place}' * bool(place)}, since about {_moment(row, 'began', len(times))} "
            f"(raised at {_moment(row, 't', len(times))})."
        )
    return lines


def _on_alarms(findings: Findings, most: int) -> list[str]:
    about, alarms = findings.about, findings.tables[ALARMS].frame
    count = findings.engine.count(alarms)
    promise = f"On average, false alarms come at most once in {about.patience:,g} rounds"
    promise += ", over all the groups." if about.by else "."
    if not count:
        return [f"The champion {spelled(about.champion)} has raised no alarm. {promise}"]
    head = f"The champion {spelled(about.champion)} has raised {counted(count, 'alarm')} in all. {promise}"
    return [head, *(f"  {line}" for line in _alarm_lines(findings, alarms, most))] if most else [head]


def _advice(findings: Findings) -> str:
    about = findings.about
    choices = findings.tables[CHOICES].frame.with_columns(nw.col("proven").cast(nw.Int64))
    rows = findings.rows(choices.group_by("model").agg(nw.len(), nw.col("expected_gain", "proven").sum()))
    groups, champion = sum(row["len"] for row in rows), spelled(about.champion)
    switches = sorted(
        (row for row in rows if row["model"] != about.champion), key=lambda row: (-row["len"], row["model"])
    )
    if not switches:
        return f"{ADVICE} keep {champion}{' everywhere' * bool(about.by)}. No rival is expected to gain."
    loss = "squared error" if about.score_name == "rmse" else "loss"
    gain = f"{sum(row['expected_gain'] for row in switches) / groups:.1%} of the {loss}"
    proven, moved = (sum(row[name] for row in switches) for name in ("proven", "len"))
    if not about.by:
        return (
            f"{ADVICE} switching from {champion} to {spelled(switches[0]['model'])} is expected to save "
            f"{gain}. That it is better is {'proven' if proven else 'not proven'}."
        )
    to = listed([f"{spelled(row['model'])} in {row['len']:,}" for row in switches], most=4)
    return (
        f"{ADVICE} switching from {champion} in {moved:,} of {counted(groups, 'group')} ({to}) is expected "
        f"to save {gain}, on average over all of them. Proven: {proven:,} of those {moved:,}. See `choices`."
    )


def has_actions(findings: Findings) -> bool:
    """Tell whether there is a champion, with its tables of alarms and choices."""
    return findings.about.champion is not None and {ALARMS, CHOICES} <= set(findings.tables)


def alarm_summary(findings: Findings, *, lists_alarms: bool) -> list[str]:
    return _on_alarms(findings, _LATEST_SHOWN * lists_alarms) if has_actions(findings) else []


def advice(findings: Findings) -> str | None:
    return _advice(findings) if has_actions(findings) else None


def action_lines(findings: Findings, *, lists_alarms: bool) -> list[str]:
    """Say whether the champion has raised alarms, and what switching is expected to gain."""
    if findings.about.champion is None or not {ALARMS, CHOICES} <= set(findings.tables):
        return []
    return [*_on_alarms(findings, _LATEST_SHOWN * lists_alarms), _advice(findings)]
