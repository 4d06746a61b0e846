"""A column's name can suggest that it holds a lead, an issue time or a position."""

from __future__ import annotations

import re

# A name is that of a lead if it has one of _LEAD_WORDS, and any other word of it is in _BESIDE_LEAD.
_LEAD_WORDS = {"lead", "leadtime", "horizon", "step", "steps", "ahead", "lag", "timedelta", "h", "fh", "fhr"}
_BESIDE_LEAD = {"forecast", "fcst", "fc", "prediction", "pred", "time", "in", "n", "num", "idx", "index"} | {
    unit + ending for unit in ("minute", "hour", "hr", "day", "week", "month", "year") for ending in ("", "s")
}
_LEAD_NAMES = {"forecast period", "forecast hour"}
_ISSUE_TIME = re.compile(
    r"(forecast |fcst |prediction )?(cutoff|cut off|issued?|init|origin|as ?of|reftime|made|created)"
    r"( (date|time|datetime|timestamp|ts|day|at|on|beg))?"
    r"|(forecast|fcst|prediction|run|reference|initial|initiali[sz]ation|forecast reference) (date|time)"
)
# These alone are as likely to mean something else: a place, a ticket, a row's upload.
_AMBIGUOUS = re.compile(r"origin|issue|made|created( \w+)?|run time")


def words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_named_like_a_lead(name: str) -> bool:
    name_words = words(name)
    has_only_lead_words = (
        bool(_LEAD_WORDS & set(name_words)) and set(name_words) <= _LEAD_WORDS | _BESIDE_LEAD
    )
    return has_only_lead_words or " ".join(name_words) in _LEAD_NAMES


def is_named_like_an_issue_time(name: str) -> bool:
    text = " ".join(words(name))
    return bool(_ISSUE_TIME.fullmatch(text)) and not _AMBIGUOUS.fullmatch(text)


LATITUDES = ("lat", "latitude", "xlat", "nav_lat", "obs_lat")
LONGITUDES = ("lon", "longitude", "long", "lng", "xlong", "nav_lon", "obs_lon")
