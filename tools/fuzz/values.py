"""A column of text is read as dates or numbers.

An input's first byte chooses the kind of column, and its second the options. Then comes a line for
--date-format, which may be empty, and a line for each cell.
"""

from __future__ import annotations

import json
from typing import Any

import pyarrow as pa

from savi_spark.sources.formats.column_types import ReadAs
from savi_spark.sources.formats.text import spellings
from savi_spark.spec.options import Spec

_KINDS: list[ReadAs] = [kind for kind in ReadAs if kind is not ReadAs.UNREAD]
_OPTIONS: list[dict[str, Any]] = [
    {},
    {"decimal": "comma"},
    {"decimal": "point"},
    {"missing": ["-9999", "?"]},
    {"bad_rows": "skip"},
    {"score": "zero_one", "classes": ["dry", "wet"]},
]


def _seed(kind: ReadAs, *cells: str, date_format: str = "") -> bytes:
    return bytes([_KINDS.index(kind), 0]) + "\n".join([date_format, *cells]).encode()


SEEDS = [
    _seed(ReadAs.TIME, "2024-03-05", "2024-12-31", "NA"),
    _seed(ReadAs.TIME, "2024-03-05T14:30:00+02:00", "9999-12-31 23:59:59.999999Z", "0001-01-01 05:00 utc"),
    _seed(ReadAs.TIME, "25/03/2024 12:05 AM", "1.2.24"),
    _seed(ReadAs.TIME, "Tue, Mar 5th, 2024 2:30:15.25 pm", "5-Sept-24", "Sept 2024"),
    _seed(ReadAs.TIME, "2024-W10", "2024Q2", "2024-09", "20240305_120000"),
    _seed(ReadAs.TIME, "06:00", "6:30 pm"),
    _seed(ReadAs.TIME, "05032024", date_format="dmy"),
    _seed(ReadAs.TIME, "2024 day 065", date_format="%Y day %j"),
    _seed(ReadAs.TIME, "0001-01-02 00:00+0100", date_format="%Y-%m-%d %H:%M%z"),
    _seed(ReadAs.FORECAST, "0.5", "37 %", "1e-3", "\N{MINUS SIGN}2", "+.5", "inf", "1.5E2%"),
    _seed(ReadAs.NUMBER, "1.234,5", "1 000", "12'345,"),
    _seed(ReadAs.OUTCOME, "yes", "F", "1", "#N/A"),
    _seed(ReadAs.KEY, "007", "1.10", "Zürich", ""),
    _seed(ReadAs.LAG, "1", "-24", "999999999999999999"),
    _seed(ReadAs.OPERAND, "2024-03-05", "5 Mar 2024"),
    _seed(ReadAs.FEATURE, "1,5", "north"),
]
WORDS = [
    *("%Y", "%m", "%d", "%H", "%z", "%Z", "%j", "%G", "%V", "%u", "%f", "%c", "%%", "dmy", "mdy", "ymd"),
    *("9999", "0001", "0000", "-23:59", "+99", "e999", "infinity", "nan", "utc", "pm", "feb", "W53", "Q4"),
    *("\xa0", "\u202f", "\N{MINUS SIGN}", "\N{ARABIC-INDIC DIGIT THREE}", "\N{SUPERSCRIPT TWO}", "\u0130"),
]


def run(data: bytes) -> object:
    kind, options = data[:2].ljust(2, b"\0")
    date_format, *cells = data[2:].decode(errors="replace").split("\n")
    spec = Spec.of(_OPTIONS[options % len(_OPTIONS)] | {"date_format": date_format or None})
    column = {"x": spellings.Spelling("x", _KINDS[kind % len(_KINDS)], spec)}
    table = pa.table({"x": pa.array(cells, pa.large_string())})
    evidence = spellings.weigh([json.loads(spellings.examine(column, iter([table])))])
    ways = spellings.decide(column, evidence, semicolons=False)
    if evidence["x"].misfits[ways["x"]] and not column["x"].may_misfit:
        return spellings.find_misfits(column, ways, {}, (), iter([table]))
    schema = pa.schema([("x", spellings.type_of(ways["x"], evidence["x"]))])
    # Messages and results show the values through Python's own types.
    return spellings.convert(column, ways, schema, table).to_pylist()
