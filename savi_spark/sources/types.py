"""What a column is for, and the type that it gets in the canonical table."""

from __future__ import annotations

from enum import StrEnum

import pyarrow as pa

from savi_spark.engines.types import INSTANT, portable
from savi_spark.folding.columns import is_instant, is_list, is_number, is_text
from savi_spark.support.errors import InputError


class Role(StrEnum):
    KEY = "key"
    LAG = "lag"
    TIME = "time"
    FORECAST = "forecast"
    OUTCOME = "outcome"
    CONDITION = "condition"
    NUMBER = "number"
    LABEL = "label"
    FEATURE = "feature"
    OPERAND = "operand"  # Of an SQL expression.
    CARRIED = "carried"  # Passed on unread.


def canonical_type(kind: pa.DataType, role: Role, name: str) -> pa.DataType:
    """The type that a column is cast to. Text is read afterwards, by its spelling."""
    given, kind = kind, portable(kind)
    if role in (Role.OPERAND, Role.CARRIED) and not pa.types.is_null(given):
        return INSTANT if pa.types.is_timestamp(kind) else kind
    if pa.types.is_null(given) and role not in (Role.KEY, Role.LABEL):
        return pa.float64()
    if is_text(kind):
        return kind
    if role in (Role.KEY, Role.TIME, Role.FEATURE) and is_instant(kind):
        return INSTANT if pa.types.is_timestamp(kind) else kind
    if role is Role.KEY and (is_number(kind) or pa.types.is_boolean(kind)):
        return pa.int64() if pa.types.is_integer(kind) else kind
    if role in (Role.TIME, Role.LAG) and is_number(kind):
        whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
        return pa.int64() if whole else pa.float64()
    if role not in (Role.KEY, Role.TIME, Role.LAG):
        if is_number(kind) or pa.types.is_boolean(kind):
            return pa.float64() if pa.types.is_decimal(kind) else kind
        if role is Role.FORECAST and is_list(kind) and is_number(given.value_type):
            return kind
    wanted = {Role.KEY: "text, a number or a date", Role.TIME: "a date, a timestamp or a number"}.get(
        role, "a number"
    )
    remedy = "Convert it to a number of hours or days." if pa.types.is_duration(kind) else "Convert it."
    raise InputError(f"Column {name!r} has the type {given}, but must be {wanted}. {remedy}")
