"""A row's course over time is its thinned path, with its first decision and its alarms."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import polars as pl

from savi_spark.findings.about import About
from savi_spark.findings.names import CALIBRATION
from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.canonical import time_names
from savi_spark.folding.tables import ALARMS, PATHS
from savi_spark.report.views import View, model_columns
from savi_spark.report.wording import moment
from savi_spark.stats._rule import WITHOUT_LAG_FACTOR, lag_factor

DECISION, ALARM = "first decision", "alarm"


class Event(NamedTuple):
    """An event is a DECISION or an ALARM, at a time that has a value for each time column."""

    kind: str
    time: tuple[Any, ...]
    words: str


class Path(NamedTuple):
    """`points` has `x`, `evidence_a` and, for a pair, `evidence_b`, `advantage`, `lower` and `upper`.

    Evidence is a power of ten, and a pair's decides alone at `level`. The advantage's axis has the `limits`.
    """

    points: pl.DataFrame
    limits: tuple[float, float] | None
    level: float | None
    events: list[tuple[Any, Event]]  # Each comes after its `x`.


def axis_title(about: About) -> str:
    """Name what `x` holds. Several time columns make no axis, so rounds are counted instead."""
    return about.time[0] if len(about.time) == 1 else "rounds"


def alarms_of(view: View, rows: pl.DataFrame, most: int) -> dict[int, list[Event]]:
    """Give the latest alarms of some rows of a sheet, under each `row`."""
    findings, champion = view.findings, view.findings.about.champion
    if champion is None or ALARMS not in findings.tables:
        return {}
    table, times = findings.tables[ALARMS], time_names(len(findings.about.time))
    rival = pl.when(model_a=pl.lit(champion)).then("model_b").when(model_b=pl.lit(champion)).then("model_a")
    watched = rows.select(*findings.keys, "row", rival=rival)
    matched = view.matching(table.frame, watched, [*findings.keys, "rival"])
    latest = findings.rows(matched.sort(*times, "row", descending=True).head(most))
    alarms, began = defaultdict(list), table.sources_of("began")
    for alarm in reversed(latest):
        time, since = tuple(alarm[name] for name in times), moment([alarm[name] for name in began])
        news = f"{spelled(champion)} had been worse than {spelled(alarm['rival'])} since about {since}"
        alarms[alarm["row"]].append(Event(ALARM, time, f"Alarm at {moment(time)}: {news}."))
    return alarms


def _thinned(view: View, rows: pl.DataFrame, points: int) -> pl.DataFrame:
    """Cut each row's rounds into so many stretches, and keep the last point of each."""
    findings = view.findings
    on = [*findings.keys, *model_columns(findings)]
    wanted = rows.select(*on, "row", stride=(pl.col("rounds") + points - 1) // points)
    frame = view.matching(findings.tables[PATHS].frame, wanted, on)
    frame = frame.with_columns(stretch=((nw.col("rounds") - 1) / nw.col("stride")).floor())
    if findings.about.kind == CALIBRATION:
        logs, numbers = {"evidence_a": "log_e"}, []
    else:
        logs, numbers = {"evidence_a": "log_e_a", "evidence_b": "log_e_b"}, ["advantage", "lower", "upper"]
    evidence = {name: nw.col(log) / math.log(10) for name, log in logs.items()}
    times = time_names(len(findings.about.time))
    frame = frame.select("row", "stretch", "rounds", *times, *numbers, **evidence)
    ends = frame.filter(nw.col("rounds") == nw.col("rounds").max().over("row", "stretch"))
    along = pl.col("t0" if len(times) == 1 else "rounds")
    return view.collect(ends).sort("row", "rounds").with_columns(x=along)


def _limits(points: pl.DataFrame) -> tuple[float, float] | None:
    """Leave the first intervals out of the axis: they are far wider than the rest, and would flatten them."""
    if "advantage" not in points.columns:
        return None
    later = np.concatenate(
        [points[name][len(points) // 8 :].to_numpy() for name in ("advantage", "lower", "upper")]
    )
    shown = np.append(later[np.isfinite(later)], 0)
    margin = 0.15 * float(np.ptp(shown)) or 1.0
    return float(shown.min()) - margin, float(shown.max()) + margin


def _level(about: About, row: Mapping[str, Any]) -> float | None:
    """Give the log10 of the e-value at which a pair is decided, before any correction."""
    if about.kind == CALIBRATION:
        return None
    sides = 1 if row["lower"] is None and row["upper"] is not None else 2
    price = 1 if about.method in WITHOUT_LAG_FACTOR else lag_factor(row["lag"])
    return math.log10(sides * price / about.alpha)


def _x_of(points: pl.DataFrame, time: Sequence[Any]) -> Any:
    """Place a time on the axis. One of several columns goes to the first point that is not before it."""
    if len(time) == 1:
        return time[0]
    earlier = sum(reached < tuple(time) for reached in points.select(time_names(len(time))).iter_rows())
    return points["x"][min(earlier, len(points) - 1)]


def paths_of(
    view: View, rows: pl.DataFrame, points: int, alarms: Mapping[int, list[Event]]
) -> dict[int, Path]:
    """Give the paths of some rows of a sheet, in at most so many points each, under each `row`."""
    about, decided = view.findings.about, view.findings.main.sources_of("first_decided")
    thinned = _thinned(view, rows, points).partition_by("row", as_dict=True)
    paths = {}
    for row in rows.iter_rows(named=True):
        if (row_points := thinned.get((row["row"],))) is None:
            continue
        events, time = list(alarms.get(row["row"], ())), tuple(row[name] for name in decided)
        if None not in time:
            events.insert(0, Event(DECISION, time, f"First decided, taken alone, at {moment(time)}."))
        placed = [(_x_of(row_points, event.time), event) for event in events]
        paths[row["row"]] = Path(row_points, _limits(row_points), _level(about, row), placed)
    return paths
