"""A simple condition on one stored column is what a scan can use to skip files and rows."""

from __future__ import annotations

import datetime
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import pyarrow as pa

from savi_spark.folding.arrow_values import is_text

_COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_EXACT_FLOATS = 2**53
# Text that starts like this sorts as its dates do.
ISO_START = "^[0-9]{4}-[0-9]{2}"


class Condition(NamedTuple):
    """`sign` is "in", or a comparison with the one value. An instant without a zone is in UTC."""

    column: str
    sign: str
    values: tuple[Any, ...]
    # A limit on the time keeps the rows that have none, so that they can be refused.
    is_time_limit: bool = False

    @property
    def is_on_dates_in_text(self) -> bool:
        """Tell whether text is compared with a date. Dates in other spellings than ISO must then stay."""
        return any(isinstance(value, str) and as_moment(value) for value in self.values)

    def holds(self, column: Any, literals: Sequence[Any]) -> Any:
        """Compare an engine's column with its literals of the values. Nulls are left to the engine."""
        if self.sign != "in":
            return _COMPARE[self.sign](column, literals[0])
        tests = [column == literal for literal in literals]
        while len(tests) > 1:  # A balanced tree, since engines recurse over it.
            tests = [functools.reduce(operator.or_, tests[at : at + 2]) for at in range(0, len(tests), 2)]
        return tests[0]

    def may_hold(self, least: Any, most: Any, literals: Sequence[Any]) -> Any:
        """Tell whether the condition can hold for some value between two columns of bounds."""
        if self.sign in (">", ">="):
            return self.holds(most, literals)
        if self.sign in ("<", "<="):
            return self.holds(least, literals)
        if self.sign == "<>":
            return self.holds(least, literals) | self.holds(most, literals)
        return functools.reduce(
            operator.or_, ((least <= literal) & (most >= literal) for literal in literals)
        )


def fitted(conditions: Iterable[Condition], schema: pa.Schema) -> list[Condition]:
    """Keep the conditions that mean the same to every engine, with their values in their columns' types."""
    found = []
    for condition in conditions:
        if schema.names.count(condition.column) == 1:
            kind = schema.field(condition.column).type
            values = tuple(_fitted(value, kind, condition) for value in condition.values)
            if None not in values:
                found.append(condition._replace(values=values))
    return found


def _fitted(value: Any, kind: pa.DataType, condition: Condition) -> Any:
    if isinstance(value, bool):
        return value if pa.types.is_boolean(kind) else None
    if isinstance(value, int | float | Decimal):
        return _fitted_number(value, kind, condition)
    if is_text(kind):
        return value if isinstance(value, str) else None
    moment = as_moment(value)
    if moment is None or not 1900 < moment.year < 2200:  # Calendars and zones differ outside these.
        return None
    if pa.types.is_timestamp(kind):
        return moment.replace(tzinfo=datetime.UTC) if kind.tz else moment
    if not pa.types.is_date(kind):
        return None
    is_within_day = moment.time() != datetime.time()
    if is_within_day and condition.sign in ("in", "<>"):
        return None
    return moment.date() + datetime.timedelta(days=is_within_day and condition.sign in (">=", "<"))


def _fitted_number(value: float | Decimal, kind: pa.DataType, condition: Condition) -> float | None:
    """Engines disagree on single precision and decimals. A time that is NaN must stay, as a null one does."""
    if not abs(float(value)) < _EXACT_FLOATS:
        return None
    if pa.types.is_signed_integer(kind):
        return int(value) if value == int(value) else float(value)
    return float(value) if kind == pa.float64() and not condition.is_time_limit else None


def as_moment(value: Any) -> datetime.datetime | None:
    """Read a date, a time, or their text in ISO 8601, as a time in UTC without a zone."""
    text = value.isoformat() if isinstance(value, datetime.date) else value
    if not isinstance(text, str) or text[4:5] != "-":
        return None
    try:
        moment = datetime.datetime.fromisoformat(text)
        return moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None
