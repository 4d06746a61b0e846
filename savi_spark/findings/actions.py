"""What to do about the champion: which model to use in each group, and the words for that and for alarms.

The model to use is the one with the highest expected gain over the champion. The gain that one group has
shown is noisy, so it is shrunk towards the mean gain of its family, by as much as it is uncertain. This is
advice, and no test: only `proven` rests on a discovery. Alarms are raised in the fold, and only worded here.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.corrections import family_keys
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CHOICES
from savi_spark.folding.arrow_values import spelled, spelled_place
from savi_spark.folding.canonical import time_names
from savi_spark.folding.plan import Plan
from savi_spark.folding.tables import ALARMS
from savi_spark.support.errors import counted, listed
from savi_spark.support.notices import Notice, note

NEW_ALARM = note(
    "alarm",
    "The champion has lately been worse than a rival.",
    "Look into the champion's recent forecasts. The table `choices` says which model to use.",
)
_ADVICE = "Advice, and no test:"
# A group's own record counts from this many rounds on.
_LEAST_ROUNDS = 20
_LATEST_SHOWN = 3


def _with_gains(engine: Engine, plan: Plan, rivals: Frame) -> Frame:
    """Add `gain` = mu + tau2 / (tau2 + v) (r - mu), from each group's gain r and its variance v.

    mu is the family's mean of r, and tau2 is the variance of r among its groups beyond their mean v.
    """
    rounds, loss = nw.col("rounds"), nw.col("mean_loss")
    base = nw.when((rounds >= _LEAST_ROUNDS) & (loss > 0)).then(loss)
    rivals = rivals.with_columns(
        group_gain=nw.col("saving") / base,
        noise=nw.col("lag").cast(nw.Float64) ** 0.5 * nw.col("mean_square") / base / base / rounds,
    )
    family = [*family_keys(plan), "pair"]
    shared = rivals.group_by(*family).agg(
        usual_gain=nw.col("group_gain").mean(),
        scatter=nw.col("group_gain").var(),
        usual_noise=nw.col("noise").mean(),
    )
    usual, spread = nw.col("usual_gain"), nw.col("scatter") - nw.col("usual_noise")
    trust = nw.when(spread > 0).then(spread) / (nw.when(spread > 0).then(spread) + nw.col("noise"))
    gain = usual + (trust * (nw.col("group_gain") - usual)).fill_null(0.0)
    return engine.join(rivals, shared, family, "left").with_columns(gain=gain)


def choices(engine: Engine, plan: Plan, rivals: Frame, verdicts: Frame) -> Frame:
    """Give a row for each group, from one for each group and rival, and from the corrected comparisons."""
    keys = plan.canonical.keys.names

    def in_group(aggregate: nw.Expr) -> nw.Expr:
        return aggregate.over(*keys) if keys else aggregate

    is_candidate = (nw.col("gain") > 0) & nw.col("is_running")
    rivals = _with_gains(engine, plan, rivals)
    rivals = rivals.with_columns(expected_gain=nw.when(is_candidate).then(nw.col("gain")).otherwise(0.0))
    best = rivals.filter(nw.col("expected_gain") == in_group(nw.col("expected_gain").max()))
    best = best.filter(nw.col("pair") == in_group(nw.col("pair").min()))
    best = engine.join(best, verdicts.select(*keys, "pair", "discovery"), [*keys, "pair"], "left")
    switches = nw.col("expected_gain") > 0
    return best.select(
        *keys,
        "expected_gain",
        *time_names(len(plan.spec.time), "alarmed"),
        model=nw.when(switches).then(nw.col("rival")).otherwise(nw.lit(plan.spec.champion)),
        proven=switches & (nw.col("discovery") == nw.col("rival_side")).fill_null(False),
    )


def _moment(row: Mapping[str, Any], stem: str, columns: int) -> str:
    return ", ".join(spelled(row[name]) for name in time_names(columns, stem))


def with_numbered_times(frame: Frame, stem: str) -> Frame:
    """Give a stored column of times the name that it has in a fold, as the first of several."""
    return frame.rename({stem: f"{stem}0"}) if stem in frame.columns else frame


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


def has_actions(findings: Findings) -> bool:
    """Tell whether there is a champion, with its tables of alarms and choices."""
    return findings.about.champion is not None and {ALARMS, CHOICES} <= set(findings.tables)


def alarm_summary(findings: Findings, *, lists_alarms: bool) -> list[str]:
    """Count the champion's alarms, and say how rare false ones are. `lists_alarms` adds the latest."""
    if not has_actions(findings):
        return []
    about, alarms = findings.about, findings.tables[ALARMS].frame
    count = findings.engine.count(alarms)
    promise = f"On average, false alarms come at most once in {about.patience:,g} rounds"
    promise += ", over all the groups." if about.by else "."
    if not count:
        return [f"The champion {spelled(about.champion)} has raised no alarm. {promise}"]
    head = f"The champion {spelled(about.champion)} has raised {counted(count, 'alarm')} in all. {promise}"
    latest = _alarm_lines(findings, alarms, _LATEST_SHOWN) if lists_alarms else []
    return [head, *(f"  {line}" for line in latest)]


def advice(findings: Findings) -> str | None:
    """Say what switching from the champion is expected to gain, or return None if there is no champion."""
    if not has_actions(findings):
        return None
    about = findings.about
    choices = findings.tables[CHOICES].frame.with_columns(nw.col("proven").cast(nw.Int64))
    rows = findings.rows(choices.group_by("model").agg(nw.len(), nw.col("expected_gain", "proven").sum()))
    groups, champion = sum(row["len"] for row in rows), spelled(about.champion)
    switches = sorted(
        (row for row in rows if row["model"] != about.champion), key=lambda row: (-row["len"], row["model"])
    )
    if not switches:
        return f"{_ADVICE} keep {champion}{' everywhere' * bool(about.by)}. No rival is expected to gain."
    loss = "squared error" if about.score_name == "rmse" else "loss"
    gain = f"{sum(row['expected_gain'] for row in switches) / groups:.1%} of the {loss}"
    proven, moved = (sum(row[name] for row in switches) for name in ("proven", "len"))
    if not about.by:
        return (
            f"{_ADVICE} switching from {champion} to {spelled(switches[0]['model'])} is expected to save "
            f"{gain}. That it is better is {'proven' if proven else 'not proven'}."
        )
    to = listed([f"{spelled(row['model'])} in {row['len']:,}" for row in switches], most=4)
    return (
        f"{_ADVICE} switching from {champion} in {moved:,} of {counted(groups, 'group')} ({to}) is expected "
        f"to save {gain}, on average over all of them. Proven: {proven:,} of those {moved:,}. See `choices`."
    )
