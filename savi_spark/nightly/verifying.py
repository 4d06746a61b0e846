"""A job's tables are checked against those of a run from scratch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import Native
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import RUN_ID
from savi_spark.folding.columns import spelled_place
from savi_spark.folding.task.schemas import REJECTED
from savi_spark.store.output import Output
from savi_spark.support.errors import counted

# Sums are taken in another order when rows come in other batches.
_RELATIVE, _ABSOLUTE = 1e-7, 1e-10


def _differs(name: str, is_float: bool) -> nw.Expr:
    found, right = nw.col(name), nw.col(f"right_{name}")
    unequal = found != right
    if is_float:
        unequal = unequal & ~((found - right).abs() < _ABSOLUTE + _RELATIVE * right.abs())
    return unequal.fill_null(found.is_null() != right.is_null())


def differences(output: Output, tables: Mapping[str, Native], expected: Findings) -> Iterator[str]:
    """Yield a line of text for each table that differs from the `expected` one."""
    engine, about = output.engine, expected.about
    for name, native in tables.items():
        table = expected.tables[name]
        names = about.internal_names(name)
        right = output.as_table(engine.named(table.frame, table.columns, restore_types=False), names).frame
        found = output.as_table(native, names).frame.drop(RUN_ID, strict=False)
        if dict(found.collect_schema()) != dict(right.collect_schema()):
            yield f"{name}: the columns or their types differ."
            continue
        labels = {key: label for label, key in names.items()} | {
            key: key for key in ("model", "model_a", "model_b", "feature", "bin", "rival")
        }
        labels = {key: label for key, label in labels.items() if key in right.columns}
        if wrong := _wrong_rows(expected, found, right, right.columns if name == REJECTED else list(labels)):
            count, first = wrong
            place = spelled_place(first, labels)
            yield f"{name}: {counted(count, 'row')} wrong, missing or extra, the first at {place}."


def _wrong_rows(
    expected: Findings, found: Frame, right: Frame, on: list[str]
) -> tuple[int, dict[str, object]] | None:
    """Count the rows that are wrong, missing or extra, and give the first. Return None if there are none."""
    engine, schema = expected.engine, right.collect_schema()
    values = [name for name in schema if name not in on]
    both = engine.join(found, right.rename({name: f"right_{name}" for name in values}), on, "inner")
    checks = [_differs(name, schema[name].is_float()) for name in values]
    wrong = [engine.join(found, right, on, "anti"), engine.join(right, found, on, "anti")]
    if values:
        wrong.append(both.filter(nw.any_horizontal(*checks, ignore_nulls=True)))
        wrong.append(found.group_by(*on).agg(nw.len()).filter(nw.col("len") > 1))
    rows = engine.keep(engine.concat(frame.select(*on) for frame in wrong))
    count = expected.engine.count(rows)
    return (count, expected.rows(rows.sort(*on).head(1))[0]) if count else None
