"""A state from an earlier release may hold wrong rounds, and such a job must begin again.

Each check here stands for one fault that a release had. It tells from the stored record whether that release
wrote the state, and whether this job could have met the fault. Only then does it ask for a rebuild, whose
record passes the check. So a job rebuilds at most once, and most jobs do not.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.folding.canonical import OUTCOME, forecast_name
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.nightly.state import Record
from savi_spark.sources.archive import Archive
from savi_spark.sources.expressions.evaluation import FILTER, Evaluation
from savi_spark.sources.expressions.on_table import HAS_TYPED_OPERANDS, prepare
from savi_spark.sources.formats.typed_table import OPERANDS, load_schema, may_have_scored_codes
from savi_spark.sources.grids.grid import Grid

_FORMAT_WITH_TIES = 3
_BARE_DATE = re.compile(r"(?<!date )(?<!timestamp )'\d{4}-\d\d-\d\d([ T][\d:.]+)?'", re.IGNORECASE)


class WrongRoundsError(RebuildNeededError):
    """The stored run may have counted rows that it should not have, so its counts are no yardstick."""


def check_stored_rounds(archive: Archive, record: Record, state_format: int | None) -> None:
    """Raise WrongRoundsError if the release that stored the state may have folded this source wrongly."""
    _check_missing_codes(archive, record)
    _check_expressions(archive, record)
    _check_threshold(archive, record, state_format)


def _check_missing_codes(archive: Archive, record: Record) -> None:
    """Raise WrongRoundsError if the stored run took a code such as -999.9 in single precision for data."""
    for table, columns, reading in zip(archive.tables, archive.columns, record.readings, strict=False):
        # A grid's codes are taken out before its rows are made, and every release did that rightly.
        if not isinstance(table, Grid) and may_have_scored_codes(reading, columns, archive.spec):
            raise WrongRoundsError("a missing code in single precision may have been scored as data")


def _check_threshold(archive: Archive, record: Record, state_format: int | None) -> None:
    """Raise WrongRoundsError if the stored run took a value that equals the threshold as above it."""
    threshold = archive.spec.threshold
    if threshold is None or (state_format or 0) >= _FORMAT_WITH_TIES:
        return
    firsts = [forecast_name(model) for model in range(len(record.answering))]
    amounts = (field for field in load_schema(record.schema) if field.name in (OUTCOME, *firsts))
    if float(np.float32(threshold)) > threshold and any(field.type == pa.float32() for field in amounts):
        raise WrongRoundsError(
            "a value in single precision that equals the threshold had counted as above it"
        )


def _check_expressions(archive: Archive, record: Record) -> None:
    """Raise WrongRoundsError if the stored run's expressions gave other rows than they give now."""
    for index, (expressions, reading) in enumerate(zip(archive.expressions, record.readings, strict=False)):
        if not expressions.steps or HAS_TYPED_OPERANDS in reading.get(OPERANDS, {}):
            continue
        raw = archive.tables[index].read(archive.request(index)._replace(conditions=()))
        typed, evaluation, _ = prepare(archive.engine, expressions, raw, reading)
        if any(archive.engine.digest(typed.frame, partial(_find_difference, evaluation))):
            raise WrongRoundsError(
                "filter or derive had taken a missing value, a word or an overflow as a number"
            )


def _find_difference(evaluation: Evaluation, tables: Iterator[pa.Table]) -> str:
    """Give some text if a row differs, and none otherwise."""
    for table in tables:
        rows, unreadable = evaluation.evaluate(table)
        if unreadable is not None and unreadable.is_not_null().any():
            return "has words"
        before = _with_untyped_operands(evaluation, table)
        if before is None or not before.select(rows.columns).fill_nan(None).equals(rows.fill_nan(None)):
            return "differs"
    return ""


def _with_untyped_operands(evaluation: Evaluation, table: pa.Table) -> pl.DataFrame | None:
    """Hand each step to Polars SQL as it is, or with its dates marked. Give None if neither runs."""
    rows = pl.DataFrame(table).rename(
        {internal: operand.name for internal, operand in evaluation.operands.items()}
    )
    for operand in evaluation.operands.values():
        if rows[operand.name].dtype == pl.Datetime:
            rows = rows.with_columns(rows[operand.name].dt.replace_time_zone(None))
    for step in evaluation.steps:
        dated = _BARE_DATE.sub(lambda match: f"{'TIMESTAMP' if match[1] else 'DATE'} {match[0]}", step.sql)
        for sql in (step.sql, dated):
            with suppress(pl.exceptions.PolarsError):
                rows = rows.with_columns(pl.sql_expr(sql).alias(step.name))
                rows = rows.filter(FILTER) if step.name == FILTER else rows
                break
        else:
            return None
    return rows.with_columns(rows[name].alias(internal) for internal, name in evaluation.results.items())
