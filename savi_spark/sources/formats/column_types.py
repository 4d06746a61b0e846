"""Each column has a role, a way to be read, and a type in the canonical table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum, StrEnum, auto
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from savi_spark.engines.types import INSTANT, portable
from savi_spark.folding.arrow_values import as_numbers, is_instant, is_list, is_number, is_text
from savi_spark.sources.formats.class_maps import is_class_map
from savi_spark.support.errors import InputError


class Role(Enum):
    """A column's role says what the steps do with it."""

    KEY = auto()  # It makes the groups.
    TIME = auto()  # It orders the rounds.
    ID = auto()  # It tells apart the cases of one round in a long table.
    JOIN_KEY = auto()  # It matches forecasts with outcomes that stand in another table.
    MODEL = auto()
    MEMBER = auto()
    FORECAST = auto()
    CASE_VALUE = auto()  # It is the same for every model of a case, as the outcome and the weight are.
    HELPER = auto()  # One step reads it, and then drops it.


class ReadAs(StrEnum):
    """The way that a column is read says which types it may have, and how it is parsed if it is text."""

    KEY = "key"
    LAG = "lag"
    TIME = "time"
    FORECAST = "forecast"
    OUTCOME = "outcome"
    CONDITION = "condition"
    NUMBER = "number"
    LABEL = "label"
    FEATURE = "feature"
    OPERAND = "operand"  # An SQL expression uses it.
    UNREAD = "carried"  # It is passed on unread.


# These hold amounts or probabilities, and so are always read as numbers.
VALUES = (ReadAs.FORECAST, ReadAs.OUTCOME, ReadAs.CONDITION, ReadAs.NUMBER)


class InputColumn(NamedTuple):
    """An input column is read from the source, under the user's name for it."""

    name: str
    read_as: ReadAs
    role: Role = Role.HELPER

    def takes_codes(self, kind: pa.DataType) -> bool:
        """Tell whether a number in this column, stored as `kind`, can be a code for a missing value.

        Codes stand in forecasts and in the values of a case, such as its outcome, weight and features. They
        never stand in what says where a row is, or in a label or a feature that is true or false.
        """
        if self.role not in (Role.FORECAST, Role.CASE_VALUE):
            return False
        if self.read_as in (ReadAs.LABEL, ReadAs.FEATURE):
            return is_number(kind)
        return self.read_as in VALUES

    def codes_in(self, missing: Sequence[str]) -> tuple[str, ...]:
        """Choose the codes that apply to this column's text. In an operand that is a key, numbers do not."""
        is_key = self.read_as is ReadAs.OPERAND and self.role is Role.KEY
        return tuple(code for code in missing if not (is_key and as_numbers([code])))


# The columns of a table, by their internal names.
Columns: TypeAlias = Mapping[str, InputColumn]


def labels_of(columns: Columns, *roles: Role) -> dict[str, str]:
    """Map the internal names of the columns with these roles, or of all, to the user's names."""
    return {
        internal: column.name for internal, column in columns.items() if not roles or column.role in roles
    }


def canonical_type(kind: pa.DataType, read_as: ReadAs, name: str) -> pa.DataType:
    """Choose the type that a column is cast to. Text stays text, to be parsed afterwards by its spelling."""
    given = kind
    kind = portable(given)
    if read_as in (ReadAs.OPERAND, ReadAs.UNREAD) and not pa.types.is_null(given):
        return INSTANT if pa.types.is_timestamp(kind) else kind
    if pa.types.is_null(given) and read_as not in (ReadAs.KEY, ReadAs.LABEL):
        return pa.float64()
    if is_text(kind):
        return kind
    if read_as in (ReadAs.KEY, ReadAs.TIME, ReadAs.FEATURE) and is_instant(kind):
        return INSTANT if pa.types.is_timestamp(kind) else kind
    if read_as is ReadAs.KEY and (is_number(kind) or pa.types.is_boolean(kind)):
        return pa.int64() if pa.types.is_integer(kind) else kind
    if read_as in (ReadAs.TIME, ReadAs.LAG) and is_number(kind):
        is_integral = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
        return pa.int64() if is_integral else pa.float64()
    if read_as not in (ReadAs.KEY, ReadAs.TIME, ReadAs.LAG):
        if is_number(kind) or pa.types.is_boolean(kind):
            return pa.float64() if pa.types.is_decimal(kind) else kind
        if read_as is ReadAs.FORECAST and is_list(kind) and is_number(given.value_type):
            return kind
        if read_as is ReadAs.FORECAST and is_class_map(kind):
            return kind
    wanted = {ReadAs.KEY: "text, a number or a date", ReadAs.TIME: "a date, a timestamp or a number"}.get(
        read_as, "a number"
    )
    remedy = "Convert it to a number of hours or days." if pa.types.is_duration(kind) else "Convert it."
    raise InputError(f"Column {name!r} has the type {given}, but must be {wanted}. {remedy}")
