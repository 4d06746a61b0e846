"""A wall clock's time is placed in a Spark session's time zone, as Spark places it."""

from __future__ import annotations

import datetime
import re
import zoneinfo

from savi_spark.support.errors import InputError

_OFFSET = re.compile(r"(?:UTC?|GMT)?([+-])(\d\d?)(?::?(\d\d))?")
_UTC = re.compile(r"(Etc/)?(UTC?|GMT|Z)|(UTC?|GMT)?[+-]00?(:?00)?")


def is_utc(zone: str) -> bool:
    return bool(_UTC.fullmatch(zone))


def _rules_of(zone: str) -> datetime.tzinfo:
    if is_utc(zone):
        return datetime.UTC
    if offset := _OFFSET.fullmatch(zone):
        sign, hours, minutes = offset.groups("0")
        return datetime.timezone(datetime.timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    try:
        return zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        raise InputError(
            f"The source is partitioned by a time, and the session's zone {zone!r} is not known here. Set "
            "spark.sql.session.timeZone to a name such as America/Los_Angeles."
        ) from None


def instant_of(text: str, zone: str) -> datetime.datetime:
    """Read a time in ISO 8601, which is in `zone` unless it has its own.

    An hour that the clocks repeat or skip takes the offset from before their change.
    """
    time = datetime.datetime.fromisoformat(text)
    return time if time.tzinfo else time.replace(tzinfo=_rules_of(zone))
