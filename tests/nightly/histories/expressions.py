"""Each expression is written twice: in SQL, and as a function of a pandas frame. Add pairs freely.

An expression is drawn only for a table that has the columns in `uses`. `archives.py` makes the columns.
"""

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Filter(NamedTuple):
    sql: str
    by_hand: Callable
    uses: tuple = ()
    options: tuple = ()  # These pairs of an option and its value are needed too.


class Derived(NamedTuple):
    name: str
    sql: str
    by_hand: Callable
    uses: tuple = ()
    options: tuple = ()


def on(month, day):
    return datetime.date(2024, month, day)


MISSING = (("missing", [-9999]),)
FILTERS = [
    Filter("site = 'north'", lambda rows: rows.site == "north"),
    Filter("site IN ('north', 'east')", lambda rows: rows.site.isin(["north", "east"])),
    Filter("site <> 'south' AND lead < 3", lambda rows: (rows.site != "south") & (rows.lead < 3)),
    Filter("lead = 3", lambda rows: rows.lead == 3),
    Filter("lead IN (1, 2)", lambda rows: rows.lead.isin([1, 2])),
    Filter(
        "lead BETWEEN 2 AND 3 OR site = 'east'", lambda rows: rows.lead.between(2, 3) | (rows.site == "east")
    ),
    Filter("step < 33", lambda rows: rows.step < 33),
    Filter("step BETWEEN 5 AND 31", lambda rows: rows.step.between(5, 31)),
    Filter("day < DATE '2024-02-02'", lambda rows: rows.day < on(2, 2)),
    Filter(
        "day >= DATE '2024-01-09' AND station = 1", lambda rows: (rows.day >= on(1, 9)) & (rows.station == 1)
    ),
    Filter(
        "day BETWEEN DATE '2024-01-04' AND DATE '2024-02-01'",
        lambda rows: rows.day.between(on(1, 4), on(2, 1)),
    ),
    Filter("NOT (wind > 7)", lambda rows: rows.wind <= 7),
    Filter("wind IS NULL OR wind * 2 > 5", lambda rows: rows.wind.isna() | (rows.wind * 2 > 5)),
    Filter("a < 0.9", lambda rows: rows.a < 0.9, uses=("a",)),
    Filter("gust > 3", lambda rows: rows.gust > 3, options=MISSING),
    Filter("NOT gust > 5", lambda rows: rows.gust.between(0, 5), options=MISSING),
    Filter("nvl(gust, 9) > 5", lambda rows: ~rows.gust.between(0, 5), options=MISSING),
    Filter("rain <> 'T' AND rain > 2.5", lambda rows: rows.rain.isin(["3.0", "12.5"])),
    Filter("if(rain = 'T', 0, rain) < 10", lambda rows: rows.rain != "12.5"),
    Filter(
        "day >= date_sub('2024-02-01', 20) AND step DIV 2 <> 9",
        lambda rows: (rows.step >= 11) & (rows.step // 2 != 9),
    ),
    Filter("weekday(day) < 5", lambda rows: rows.step % 7 < 5),
]

DERIVED = [
    Derived("c", "(a + b) / 2", lambda rows: (rows.a + rows.b) / 2, uses=("a", "b")),
    Derived("b", "1 - b", lambda rows: 1 - rows.b, uses=("b",)),
    Derived("p", "p * p", lambda rows: rows.p * rows.p, uses=("p",)),
    Derived("y", "1 - y", lambda rows: 1 - rows.y, uses=("y",)),
    Derived("valid", "step + lead", lambda rows: rows.step + rows.lead, options=(("time", "valid"),)),
    Derived(
        "month",
        "date_format(day, 'MM')",
        lambda rows: [f"{own.month:02d}" for own in rows.day],
        options=(("by", ["month"]),),
    ),
    Derived(
        "sky",
        "CASE WHEN wind > 5 THEN 'wild' ELSE 'calm' END",
        lambda rows: np.where(rows.wind > 5, "wild", "calm"),
        options=(("by", ["sky"]),),
    ),
]
