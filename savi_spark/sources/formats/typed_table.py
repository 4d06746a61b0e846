"""A table under the user's names is turned into typed columns under internal ones.

`type_columns` casts each column to its canonical type, parses text, turns maps of probabilities into plain
forecasts, and puts null for missing codes. How text is spelled can be known only from all of it, so what was
found is recorded as a `reading`. A Spark worker or a night, which sees only some rows, is given the reading
of the whole table and so types its rows in the same way.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import as_numbers, is_list, is_text
from savi_spark.folding.problems import Problems
from savi_spark.sources.formats.class_maps import ClassMaps, is_class_map, usual_size
from savi_spark.sources.formats.column_types import (
    Columns,
    InputColumn,
    ReadAs,
    Role,
    canonical_type,
    labels_of,
)
from savi_spark.sources.formats.missing_codes import frame_without_codes, stored_codes
from savi_spark.sources.formats.tables import RawTable, no_such_column, repeated_column
from savi_spark.sources.formats.text import spellings
from savi_spark.sources.formats.text.spellings import Spelling
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

# The part of a reading that is about the operands of `filter` and `derive`.
OPERANDS = "operands"
# The part of a reading that counts the classes in maps of probabilities.
_CLASSES = "classes"
# A stored reading of a job with `missing` lacks this if its codes were compared in double precision alone.
_HAS_STORED_CODES = "stored_codes"
_MAPS_GLANCED = 10_000
_PLACES = (ReadAs.KEY, ReadAs.LAG, ReadAs.TIME)
_MAY_STAY_TEXT = (ReadAs.KEY, ReadAs.LABEL, ReadAs.FEATURE, ReadAs.OPERAND)
PROBABILITY_SCORES = (
    "brier",
    "log",
    "spherical",
    "zero_one",
    "zeroone",
    "rps",
    "winkler",
    "dominance",
)


def dump_schema(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize().to_pybytes()).decode()


def load_schema(text: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


@dataclass(frozen=True)
class TypedTable:
    """A typed table is one table of the source, with internal names and canonical types."""

    frame: Frame
    # The rows that were typed, which have been through `filter` and `derive`.
    raw: RawTable
    # The user's own types, for giving keys and times back as they came.
    native_types: dict[str, Any]
    # How each column was read, as JSON. With it, a part of the table is later read just as the whole was.
    reading: dict[str, Any]
    # The rows as they were before `filter` and `derive`. Only the stage `decode` fills this in.
    as_read: RawTable | None = None

    @property
    def unused(self) -> list[str]:
        return list(self.reading["unused"])

    def reads_like(self, earlier: Mapping[str, Any], columns: Columns) -> bool:
        """Tell whether all text is spelled, and all keys and times are typed, as in an earlier reading."""
        is_spelled_alike = all(
            earlier["ways"].get(name, way) == way for name, way in self.reading["ways"].items()
        )
        return is_spelled_alike and self.has_types_of(earlier, columns)

    def has_types_of(self, earlier: Mapping[str, Any], columns: Columns) -> bool:
        """Tell whether keys, times and the operands of expressions have the types that they had."""
        now, then = (load_schema(reading["schema"]) for reading in (self.reading, earlier))
        places = [name for name in _place_labels(columns) if name in then.names]
        ways_now, ways_then = (reading.get(OPERANDS, {}).get("ways") for reading in (self.reading, earlier))
        return ways_now == ways_then and all(now.field(name).type == then.field(name).type for name in places)


def _place_labels(columns: Columns) -> dict[str, str]:
    """Give the user's names for the columns that say where a row is."""
    return {internal: column.name for internal, column in columns.items() if column.read_as in _PLACES}


def type_columns(
    engine: Engine,
    raw: RawTable,
    columns: Columns,
    spec: Spec,
    earlier: Mapping[str, Any] | None = None,
    awaited: Mapping[str, str] | None = None,
) -> TypedTable:
    """Give the columns their internal names and canonical types, parsing those that are text.

    `earlier` is the reading of the whole table, where these rows are a part of it. `awaited` maps the
    forecasts that may not have come yet to a column of the type that they will have.
    """
    given = engine.native_schema(raw.native)
    casts = _casts(given, raw.offered or given.names, columns, earlier, awaited or {})
    frame = engine.select(raw.native, casts)
    schema = pa.schema([(internal, cast.type) for internal, cast in casts.items()])
    texts = _texts_to_parse(raw, columns, schema, spec)
    parsed = _Parsed(frame, schema, {}, {})
    if texts:
        parsed = _parse(engine, parsed, texts, raw, columns, earlier)
        _check_percent_signs(columns, parsed.evidence, spec)
    maps = [
        name
        for name, column in columns.items()
        if column.read_as is ReadAs.FORECAST and is_class_map(schema.field(name).type)
    ]
    extras = {}
    if maps:
        count = earlier.get(_CLASSES) if earlier else None
        extras[_CLASSES] = count or len(spec.classes) or _count_classes(engine, frame, maps)
        reader = ClassMaps.of({name: columns[name].name for name in maps}, spec, extras[_CLASSES])
        parsed = _without_maps(engine, parsed, reader, columns, skips_bad_rows=spec.skips_bad_rows)

    frame = parsed.frame
    if spec.missing:
        stored = {name: raw.stored_type(cast.source, given) for name, cast in casts.items() if cast.source}
        frame = frame_without_codes(engine, frame, _codes(columns, stored, parsed, spec))
        extras[_HAS_STORED_CODES] = True
    floats = [name for name in _place_labels(columns) if pa.types.is_floating(parsed.schema.field(name).type)]
    if floats:
        frame = frame.with_columns(nw.col(name).fill_nan(None) for name in floats)
    types = engine.native_types(raw.native)
    native_types = {
        name: types[cast.source] for name, cast in casts.items() if cast.source and name not in texts
    }
    used = {column.name.strip().lower() for column in columns.values()}
    reading = {
        "schema": dump_schema(parsed.schema),
        "ways": parsed.ways,
        "evidence": {name: found.dump() for name, found in parsed.evidence.items()},
        "unused": [name for name in raw.offered or given.names if name.strip().lower() not in used],
    }
    return TypedTable(frame, raw, native_types, reading | extras)


class _Cast(NamedTuple):
    source: str | None  # None gives a column of nulls.
    type: pa.DataType


def _casts(
    given: pa.Schema,
    offered: Sequence[str],
    columns: Columns,
    earlier: Mapping[str, Any] | None,
    awaited: Mapping[str, str],
) -> dict[str, _Cast]:
    """Give each column its source and type. A forecast or outcome that these rows may lack is null."""
    known = load_schema(earlier["schema"]) if earlier else None
    casts = {}
    for internal, column in columns.items():
        name = column.name
        if given.names.count(name) > 1:
            raise repeated_column(name, given.names.count(name))
        if name in given.names:
            casts[internal] = _Cast(name, canonical_type(given.field(name).type, column.read_as, name))
        elif known is not None and column.read_as in (ReadAs.FORECAST, ReadAs.OUTCOME):
            casts[internal] = _Cast(None, known.field(internal).type)
        elif internal in awaited:
            present = columns[awaited[internal]].name
            kind = canonical_type(given.field(present).type, column.read_as, present)
            casts[internal] = _Cast(None, pa.float64() if is_text(kind) else kind)
        else:
            raise no_such_column(name, offered)
    return casts


def _texts_to_parse(raw: RawTable, columns: Columns, schema: pa.Schema, spec: Spec) -> dict[str, Spelling]:
    """Find the text that may stand for something else. In a typed format, a key that is text stays so."""
    portable_spec = replace(spec.without_sources(), score=spec.score_name)
    texts = {}
    for internal, column in columns.items():
        if not is_text(schema.field(internal).type) or column.read_as is ReadAs.UNREAD:
            continue
        if column.name in raw.untyped or column.read_as not in _MAY_STAY_TEXT:
            is_in_percent = spec.percent and column.read_as is ReadAs.FORECAST
            of_column = replace(portable_spec, missing=column.codes_in(spec.missing))
            texts[internal] = Spelling(column.name, column.read_as, of_column, not is_in_percent)
    return texts


class _Parsed(NamedTuple):
    """These are the rows so far, with the way that each column of text was read, and the evidence for it."""

    frame: Frame
    schema: pa.Schema
    ways: dict[str, str]
    evidence: dict[str, spellings.Evidence]


def _parse(
    engine: Engine,
    rows: _Parsed,
    texts: Mapping[str, Spelling],
    raw: RawTable,
    columns: Columns,
    earlier: Mapping[str, Any] | None,
) -> _Parsed:
    """Read each column of text in the one way that fits all of it."""
    frame = rows.frame
    distinct = _distinct_texts(frame, texts) if raw.is_in_memory and engine.is_local(frame) else {}
    streamed = {name: spelling for name, spelling in texts.items() if name not in distinct}
    examined = [
        spellings.examine({name: texts[name]}, iter([pa.table({name: unique})]))
        for name, unique in distinct.items()
    ]
    if streamed:
        examined += engine.digest(frame.select(*streamed), partial(spellings.examine, streamed))
    for name, spelling in texts.items():
        if skipped := raw.skipped_texts.get(spelling.name):
            table = pa.table({name: pa.array(skipped, pa.large_string())})
            examined.append(spellings.examine({name: spelling}, iter([table])))
    blank = {name: spellings.Evidence().dump() for name in texts}
    evidence = spellings.weigh([blank, *map(json.loads, examined), earlier["evidence"] if earlier else {}])
    ways = spellings.decide(texts, evidence, raw.semicolons)

    strict = {name: spelling for name, spelling in texts.items() if not spelling.may_misfit}
    if wrong := {name: spelling for name, spelling in strict.items() if evidence[name].misfits[ways[name]]}:
        times = list(labels_of(columns, Role.TIME))
        find_misfits = partial(spellings.find_misfits, wrong, ways, _place_labels(columns), times)
        Problems.merged(engine.digest(frame, find_misfits)).raise_first()

    schema = pa.schema(
        (
            field.name,
            spellings.type_of(ways[field.name], evidence[field.name]) if field.name in ways else field.type,
        )
        for field in rows.schema
    )
    for name, unique in distinct.items():
        values = texts[name].converted(unique, ways[name]).cast(schema.field(name).type)
        frame = _replaced(frame, name, unique, values)
    if streamed:
        frame = engine.map(frame, partial(spellings.convert, streamed, ways, schema), schema)
    return _Parsed(engine.keep(frame) if distinct else frame, schema, ways, evidence)


def _codes(
    columns: Columns, stored: Mapping[str, pa.DataType], parsed: _Parsed, spec: Spec
) -> dict[str, Sequence[float]]:
    """Give the values that stand for a missing one, for each column that has any."""
    codes = {}
    for name, kind in stored.items():
        # Text is judged by the number that it spells. A class's position among the classes is not one.
        if name in parsed.ways and parsed.ways[name] != spellings.CLASS:
            kind = parsed.schema.field(name).type
        if columns[name].takes_codes(kind):
            codes[name] = stored_codes(spec.missing, kind)
    return {name: values for name, values in codes.items() if values}


def may_have_scored_codes(reading: Mapping[str, Any], columns: Columns, spec: Spec) -> bool:
    """Tell whether a stored reading is from a release that took codes in single precision for data."""
    rounded = set(stored_codes(spec.missing, pa.float32())) - set(as_numbers(spec.missing))
    if _HAS_STORED_CODES in reading or not rounded:
        return False
    # A reading does not record the precision of a list's elements, so any list may have been in single.
    return any(
        (field.type == pa.float32() or is_list(field.type)) and columns[field.name].takes_codes(field.type)
        for field in load_schema(reading["schema"])
        if field.name in columns
    )


def _count_classes(engine: Engine, frame: Frame, maps: Sequence[str]) -> int:
    firsts = (frame.select(name).drop_nulls().head(_MAPS_GLANCED) for name in maps)
    return usual_size([engine.collect(first)[0] for first in firsts])


def _without_maps(
    engine: Engine, rows: _Parsed, reader: ClassMaps, columns: Columns, *, skips_bad_rows: bool
) -> _Parsed:
    """Turn maps of probabilities into plain forecasts, and refuse bad ones unless their rows are skipped."""
    if not skips_bad_rows:
        places, times = _place_labels(columns), list(labels_of(columns, Role.TIME))
        maps = rows.frame.select(*places, *reader.labels)
        Problems.merged(engine.digest(maps, partial(reader.find_faults, places, times))).raise_first()
    frame = engine.map(rows.frame, reader.converted, reader.schema(engine.schema(rows.frame)))
    return rows._replace(frame=frame, schema=reader.schema(rows.schema))


def _distinct_texts(frame: Frame, texts: Mapping[str, Spelling]) -> dict[str, pa.Array]:
    """Collect the distinct texts of the columns that repeat themselves, so that each is parsed once."""
    names = [name for name, spelling in texts.items() if spelling.repeats]
    found = pl.collect_all([frame.to_native().select(pl.col(name).unique().drop_nulls()) for name in names])
    return {name: unique.to_series().to_arrow() for name, unique in zip(names, found, strict=True)}


def _replaced(frame: Frame, name: str, texts: pa.Array, values: pa.Array) -> Frame:
    """Replace each text in a column of a local frame by the value at its position among `texts`."""
    if values.equals(texts):
        return frame
    positions = pl.col(name).cast(pl.Enum(pl.Series(texts))).to_physical()
    replaced: Frame = nw.from_native(
        frame.to_native().with_columns(pl.lit(pl.Series(values)).gather(positions).alias(name))
    )
    return replaced


def _check_percent_signs(
    columns: Mapping[str, InputColumn], found: Mapping[str, spellings.Evidence], spec: Spec
) -> None:
    """Refuse amounts with and without percent signs: 37% is read as 0.37, which is wrong beside 37."""
    if spec.score_name in PROBABILITY_SCORES and spec.threshold is None:
        return
    amounts = [
        name
        for name in found
        if name in columns and columns[name].read_as in (ReadAs.FORECAST, ReadAs.OUTCOME)
    ]
    signed = [name for name in amounts if "percent" in found[name].traits]
    bare = [name for name in amounts if "bare" in found[name].traits]
    if signed and bare:
        with_sign, without = signed[0], bare[0]
        raise InputError(
            f"Column {columns[with_sign].name!r} has percent signs ({found[with_sign].traits['percent']}) "
            f"and {columns[without].name!r} has values without ({found[without].traits['bare']}).\n"
            "Write the forecasts and the outcome in the same way."
        )
