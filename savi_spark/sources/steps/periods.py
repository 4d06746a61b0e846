"""The options `since`, `until` and `window` choose the times that count."""

from __future__ import annotations

import datetime
import math
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.conditions import Condition
from savi_spark.folding.columns import cells, from_ticks, is_instant, spelled, ticks
from savi_spark.spec.kinds import DURATION
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

_DAY = 86_400_000_000
# Each unit of a window, as a count of one of numpy's.
_UNITS = {
    "s": (1, "s"),
    "min": (1, "m"),
    "h": (1, "h"),
    "d": (1, "D"),
    "w": (7, "D"),
    "mo": (1, "M"),
    "y": (1, "Y"),
}


def time_at(tick: int, kind: pa.DataType) -> Any:
    """Give the first time of the type `kind` that is not before `tick`."""
    whole_days = -(-tick // _DAY) * _DAY
    return cells(from_ticks(np.array([whole_days if pa.types.is_date(kind) else tick]), kind))[0]


def tick_of(value: Any, kind: pa.DataType | None = None) -> int:
    return int(ticks(pa.array([value], kind))[0])


def _check_kind(spec: Spec, option: str, kind: pa.DataType) -> None:
    if isinstance(getattr(spec, option), str) != is_instant(kind):
        example = "90d" if option == "window" else "2024-01-31"
        holds, wanted = ("dates", f"it as in {example}") if is_instant(kind) else ("numbers", "a number")
        raise InputError(f"Column {spec.time[0]!r} holds {holds}, so for --{option} give {wanted}.")


def _limit(spec: Spec, option: str, kind: pa.DataType) -> nw.Expr:
    _check_kind(spec, option, kind)
    value, time = getattr(spec, option), nw.col("t0")
    if isinstance(value, float):
        return time >= value if option == "since" else time <= value
    moment = datetime.datetime.fromisoformat(value)
    tick = tick_of(moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC))
    if option == "since":
        first: nw.Expr = time >= time_at(tick, kind)
        return first
    # A day without a time of day is taken in whole.
    last: nw.Expr = time < time_at(tick + (1 if "T" in value else _DAY), kind)
    return last


def _where(frame: Frame, condition: nw.Expr) -> Frame:
    """Keep the rows that meet the condition, and those without a time, which are refused later."""
    return frame.filter(condition | nw.col("t0").is_null())


def within_limits(engine: Engine, frame: Frame, spec: Spec) -> Frame:
    for option in ("since", "until"):
        if getattr(spec, option) is not None:
            frame = _where(frame, _limit(spec, option, engine.schema(frame).field("t0").type))
    return frame


class Window:
    """A window cuts time into numbered periods. Results cover the latest outcome's, and the one before."""

    def __init__(self, spec: Spec, kind: pa.DataType) -> None:
        _check_kind(spec, "window", kind)
        self._kind = kind
        self._name = spelled(spec.window)
        self._unit: str | None = None
        if match := DURATION.fullmatch(str(spec.window)):
            factor, self._unit = _UNITS[match[2]]
            self._length: float = int(match[1]) * factor
        else:
            self._length = float(spec.window or 0)

    def period_of(self, time: pa.Array) -> int:
        if self._unit is None:
            return math.floor(float(time[0].as_py()) / self._length)
        units = ticks(time).astype("M8[us]").astype(f"M8[{self._unit}]").astype(np.int64)
        return int(units[0] // self._length)

    def start_of(self, period: int) -> Any:
        start = period * self._length
        if self._unit is None:
            return math.ceil(start) if pa.types.is_integer(self._kind) else start
        tick = np.array([start]).astype(f"M8[{self._unit}]").astype("M8[us]").astype(np.int64)[0]
        return time_at(max(int(tick), tick_of(datetime.date.min)), self._kind)

    def covered(self, frame: Frame, latest: int) -> Frame:
        return _where(frame, nw.col("t0") >= self.start_of(latest - 1))

    def note(self, latest: int) -> str:
        start = spelled(self.start_of(latest - 1))
        then = spelled(self.start_of(latest + 1))
        return (
            f"Window of {self._name}: these results cover the times from {start} on. The window moves with "
            f"the first outcome from {then} on, and the guarantee holds for all looks until then."
        )


def time_conditions(spec: Spec) -> list[Condition]:
    return []
