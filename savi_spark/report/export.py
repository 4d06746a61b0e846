"""The main table as CSV or JSON, streamed at full precision."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import IO

import narwhals as nw
import polars as pl

from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.findings.findings import Findings

# A spreadsheet would run these as formulas. A plain negative number is safe.
_FORMULA, _NUMBER = r"^\s*[=+@-]|^[\t\r]", r"^[+-]?\d+(\.\d+)?$"


def frames(findings: Findings) -> Iterator[pl.DataFrame]:
    """Yield the main table in batches. The first is empty, so that a table without rows has its header."""
    engine, local, main = findings.engine, PolarsEngine({}), findings.main
    for table in chain([engine.schema(main.frame).empty_table()], engine.batches(main.sorted(engine))):
        frame = nw.from_native(pl.DataFrame(table).lazy())
        yield local.named(frame, main.columns, restore_types=False).collect()


def defused(text: pl.Series) -> pl.Series:
    """Put an apostrophe before any text that a spreadsheet would run."""
    return (
        ("'" + text)
        .zip_with(text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER), text)
        .alias(text.name)
    )


def _for_csv(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Struct:
        parts = column.struct.unnest().cast(pl.String)
        return parts.select(pl.concat_str(pl.all(), separator=" ")).to_series().alias(column.name)
    return defused(column) if column.dtype == pl.String else column


def write_csv(findings: Findings, out: IO[str]) -> None:
    for index, frame in enumerate(frames(findings)):
        safe = pl.DataFrame([_for_csv(column) for column in frame])
        safe.columns = defused(pl.Series(frame.columns)).to_list()
        out.write(safe.write_csv(include_header=index == 0, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ"))


def write_json(findings: Findings, out: IO[str]) -> None:
    """Write one array, with a row on each line."""
    lead = "["
    for frame in frames(findings):
        for line in frame.write_ndjson().split("\n")[:-1]:
            out.write(f"{lead}\n{line}")
            lead = ","
    out.write("[]\n" if lead == "[" else "\n]\n")
