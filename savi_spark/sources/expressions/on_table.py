"""The steps of `derive` and `filter` are taken on an engine's whole table.

The columns that the steps use, their operands, are typed first, and the other wanted columns pass through
unread. The result is again a raw table under the user's names, so a derived column is then typed like any
other.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.folding.arrow_values import is_number, is_text
from savi_spark.folding.problems import STRUCTURE, Check, Problems
from savi_spark.sources.expressions.evaluation import Evaluation, Expressions, Operand, Step, as_portable
from savi_spark.sources.expressions.values import TextColumn
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.missing_codes import stored_codes
from savi_spark.sources.formats.tables import PATH_COLUMN, RawTable
from savi_spark.sources.formats.text import dates
from savi_spark.sources.formats.text.spellings import COMMA, POINT, Evidence, Spelling
from savi_spark.sources.formats.typed_table import OPERANDS, TypedTable, type_columns
from savi_spark.spec.options import Spec

# Beside a derived time: the source's column from which it is made, as it is stored.
STORED_TIME = "savi_time_guide"
# Under `bad_rows`: the name of the operand whose text a row could not be evaluated with.
UNREADABLE_OPERAND = "savi_unreadable_operand"
# A stored reading lacks this if its expressions saw NaN, codes and words as they were stored.
HAS_TYPED_OPERANDS = "typed"


class EvaluatedTable(NamedTuple):
    raw: RawTable
    reading: dict[str, Any]  # What the table's reading must keep of its operands.


def evaluate(
    engine: Engine,
    expressions: Expressions,
    raw: RawTable,
    earlier: Mapping[str, Any] | None,
    *,
    is_filtered: bool = False,
) -> EvaluatedTable:
    """Derive the columns and filter the rows. `earlier` is the reading of the whole table.

    `is_filtered` says that the scan has done all that the steps would, which are then only checked.
    """
    if not expressions.steps:
        return EvaluatedTable(raw, {})
    typed, evaluation, names = prepare(engine, expressions, raw, earlier)
    reading = {OPERANDS: typed.reading | {HAS_TYPED_OPERANDS: True}}
    raw = replace(raw, pool=None, skipped_texts={})
    empty, marks = engine.schema(typed.frame).empty_table(), evaluation.marks
    converts_text = evaluation.evaluate(empty, is_trial=True).unreadable is not None
    if converts_text and marks is None:
        _refuse_unreadable(engine, expressions, evaluation, typed.frame, names)
    elif is_filtered and marks is None:
        return EvaluatedTable(raw, reading)

    frame = engine.map(typed.frame, evaluation, evaluation(empty).schema)
    named = [Column(name, internal, typed.native_types.get(internal)) for internal, name in names.items()]
    evaluated = replace(
        raw,
        native=engine.named(frame, named, restore_types=True),
        untyped=raw.untyped - set(evaluation.results.values()),
        stored_types={
            name: kind for name, kind in raw.stored_types.items() if not expressions.is_derived(name)
        },
        offered=raw.offered or engine.native_schema(raw.native).names,
    )
    return EvaluatedTable(evaluated, reading)


class Prepared(NamedTuple):
    typed: TypedTable
    evaluation: Evaluation
    names: dict[str, str]  # The user's name for each column that the evaluation gives.


def prepare(
    engine: Engine, expressions: Expressions, raw: RawTable, earlier: Mapping[str, Any] | None
) -> Prepared:
    """Type the operands, and set up the evaluation of the steps on them."""
    passed = _passed_columns(expressions, engine.native_schema(raw.native))
    columns = _operand_columns(expressions)
    columns |= {internal: InputColumn(name, ReadAs.UNREAD) for internal, name in passed.items()}
    typed = type_columns(engine, raw, columns, expressions.spec, earlier.get(OPERANDS) if earlier else None)

    derived = filter(expressions.is_derived, expressions.wanted)
    results = {f"savi_result{index}": name for index, name in enumerate(derived)}
    marks = UNREADABLE_OPERAND if expressions.lists_unreadable else None
    operands = _operands(engine, expressions, typed)
    evaluation = Evaluation(expressions.steps, operands, list(passed), results, marks, expressions.now)
    names = {internal: STORED_TIME if internal == STORED_TIME else name for internal, name in passed.items()}
    return Prepared(typed, evaluation, names | results | ({marks: marks} if marks else {}))


def _operand_columns(expressions: Expressions) -> dict[str, InputColumn]:
    """Give the operands internal names. One that says where a row is has the role of a key."""
    spec, columns = expressions.spec, {}
    for index, name in enumerate(expressions.operands):
        is_place = name in (*spec.groupers, *spec.time, *spec.ids) and not expressions.is_derived(name)
        role = Role.KEY if is_place else Role.HELPER
        columns[f"savi_operand{index}"] = InputColumn(name, ReadAs.OPERAND, role)
    return columns


def _passed_columns(expressions: Expressions, given: pa.Schema) -> dict[str, str]:
    """Give internal names to the source's columns that go through the steps unread."""
    wanted = (*expressions.wanted, PATH_COLUMN)
    plain = [name for name in wanted if name in given.names and not expressions.is_derived(name)]
    passed = {f"savi_carried{index}": name for index, name in enumerate(plain)}
    time = next(iter(expressions.spec.time), "")
    is_time_derived = time in expressions.wanted and expressions.is_derived(time)
    if is_time_derived and set(expressions.operands) <= set(given.names):
        proxy = expressions.time_proxy_of(time, given)
        passed |= {STORED_TIME: proxy} if proxy else {}
    return passed


def _operands(engine: Engine, expressions: Expressions, typed: TypedTable) -> dict[str, Operand]:
    """Describe the operands, from their types and from what was found in their text."""
    raw, schema = typed.raw, engine.schema(typed.frame)
    given = engine.native_schema(raw.native)
    operands = {}
    for internal, column in _operand_columns(expressions).items():
        spec = replace(expressions.spec, missing=column.codes_in(expressions.spec.missing))
        kind, text = schema.field(internal).type, None
        if is_text(kind):
            dumped = typed.reading["evidence"].get(internal)
            evidence = Evidence.load(dumped) if dumped else Evidence()
            text = _text_column(column.name, spec, evidence, semicolons=raw.semicolons)
        elif column.name in raw.untyped and is_number(kind):
            text = _text_column(column.name, spec, Evidence(), semicolons=False)
        else:
            kind = raw.stored_type(column.name, given)
        operands[internal] = Operand(column.name, stored_codes(spec.missing, kind), text)
    return operands


def _text_column(name: str, spec: Spec, evidence: Evidence, *, semicolons: bool) -> TextColumn:
    """Choose the ways that fit most of a column's text. A way that fits none of it fails most often."""
    misfits = evidence.misfits
    has_commas = semicolons and misfits[COMMA] < misfits[POINT]
    mark = spec.decimal or (COMMA if has_commas else POINT)
    orders = (spec.date_format,) if spec.date_format else dates.ORDERS
    fewest = min(misfits[order] for order in orders)
    return TextColumn(
        Spelling(name, ReadAs.OPERAND, replace(spec, score=spec.score_name)),
        decimal_mark=mark,
        date_orders=[order for order in orders if misfits[order] == fewest],
        has_numbers=misfits[mark] < fewest,
        has_dates=fewest < misfits[mark],
    )


def _refuse_unreadable(
    engine: Engine, expressions: Expressions, evaluation: Evaluation, rows: Frame, names: Mapping[str, str]
) -> None:
    """Look through all the rows for text that a step needs and cannot read, and name the first."""
    spec = expressions.spec
    places = {internal: name for internal, name in names.items() if name in (*spec.by, *spec.time)}
    times = [internal for internal, name in places.items() if name in spec.time]
    Problems.merged(engine.digest(rows, partial(_find_unreadable, evaluation, places, times))).raise_first()


def _find_unreadable(
    evaluation: Evaluation, places: Mapping[str, str], times: Sequence[str], tables: Iterator[pa.Table]
) -> str:
    problems = Problems(places, times)
    for table in tables:
        rows, unreadable = evaluation.evaluate(table)
        assert unreadable is not None
        marks = unreadable.struct.unnest().with_row_index("row").drop_nulls("column")
        for (column, wanted), marked in marks.group_by("column", "wanted"):
            check = _unreadable_check(evaluation.steps, str(column), str(wanted))
            problems.add(
                check, as_portable(rows), marked["row"].to_numpy().astype(int), marked["text"].to_numpy()
            )
    return problems.dump()


def _unreadable_check(steps: Sequence[Step], column: str, wanted: str) -> Check:
    step = next((step for step in steps if column in step.operands), steps[0])
    remedy = (
        "Correct them, name the code for a missing value with --missing, or pass --bad-rows skip. To give a "
        "word a value, write CASE WHEN x = 'T' THEN 0 ELSE x END."
    )
    return Check(STRUCTURE, f"{step.label} fails on some rows of {column!r}", f"not {wanted}", remedy)
