"""A delimited file is read into cells. An input's first byte chooses the options; the rest is the file."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
from typing import Any

import pyarrow as pa

from savi_spark.sources.formats.text.delimited import read_delimited
from savi_spark.spec.options import Spec

_COLUMNS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": "site"}
_WANTED = ["site", "t", "a", "b", "y"]
_OPTIONS: list[dict[str, Any]] = [
    {},
    {"separator": ";"},
    {"separator": "space"},
    {"separator": "tab"},
    {"filter": "y < 2"},
    {"time": None},
    *({"encoding": name} for name in ("cp1252", "utf-8", "utf-16", "utf-32", "shift_jis", "utf-7", "cp037")),
]
_SPECS = [Spec.of(_COLUMNS | options) for options in _OPTIONS]
# From this first byte on, every column is read.
_ALL_COLUMNS = 200

_PLAIN = "t,site,y,a,b\n1,Zürich,1,0.75,0.5\n2,Oslo,0,0.25,0.5\n3,Oslo,1,0.5,0.5\n4,Oslo,1,1,0.5\n"


def _zipped(text: str) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo("rows.csv"), text, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


_FILES = [
    _PLAIN.encode(),
    _PLAIN.encode("utf-8-sig"),
    _PLAIN.encode("cp1252"),
    _PLAIN.replace(",", "\t").encode("utf-16"),
    _PLAIN.encode("utf-16-be"),
    _PLAIN.encode("utf-32"),
    _PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
    _PLAIN.replace(",", "|").replace("\n", "\r").encode(),
    b'Rain, by site\n"Saved: today",,\n\n T,Site ,Y,a,b,note\n1,"New\nYork",1,.5,.5,"a ""b"""\n,,,,,\n',
    b"t,site,y,a,b,note\n1,x,1,.5,.5,,,\n2,x,1,.5\n3,x,0,.5,.5,z\n\x1a",
    b'# remark\n  t  site  y  a  b\n  1 "New  York" 1 0.75\t0.5\n\n 2 Oslo NA 0.5 0.5 \n',
    gzip.compress(_PLAIN.encode(), mtime=0),
    bz2.compress(_PLAIN.encode()),
    lzma.compress(_PLAIN.encode()),
    pa.compress(_PLAIN.encode(), "zstd", asbytes=True),
    _zipped(_PLAIN),
]
SEEDS = [
    *(b"\0" + file for file in _FILES),
    bytes([_ALL_COLUMNS + 8]) + _PLAIN.encode(),
    b"\x04" + _PLAIN.encode() + b",,3,2.5,2\nTotal,,3,2.5,2\n",
    b"\x04" + _PLAIN.replace("\n", "\nUTC,,mm,(%),[K]\n", 1).encode(),
]
WORDS = ["Total", "Average", "(mm)", "UTC", "site", "\r\n", '""', ",,,,", "\ufeff", "\x1a", "sep=;", "1e999"]


def run(data: bytes) -> object:
    choice = data[0] if data else 0
    wanted = _WANTED if choice < _ALL_COLUMNS else None
    cells = read_delimited(lambda: io.BytesIO(data[1:]), "rows.csv", wanted, _SPECS[choice % len(_SPECS)])
    return [table.to_pylist() for table in cells.batches]
