"""From a table under the user's names to typed columns under internal ones."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.storage import FileSet, Native
from savi_spark.folding.columns import is_text
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Problems
from savi_spark.sources.text import spellings
from savi_spark.sources.text.spellings import Spelling
from savi_spark.sources.types import Role, canonical_type
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, nearest

# The part of a memory that is about the operands of `filter` and `derive`.
OPERANDS = "operands"
_PLACES = (Role.KEY, Role.LAG, Role.TIME)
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


class Want(NamedTuple):
    name: str
    role: Role


@dataclass
class Raw:
    """A table as it was read. `untyped` columns came as text from a format that has no types."""

    native: Native
    untyped: frozenset[str] = frozenset()
    semicolons: bool = False
    # Every column of the source, if `native` holds only those that were asked for.
    offered: list[str] = field(default_factory=list)
    # Temporary files last as long as this is held.
    held: Any = None
    # Gives the rows of a plan that takes pooled ones, where the source can sum them itself. It takes the
    # source's name for each canonical column too.
    pool: Callable[[Plan, Mapping[str, str]], Frame] | None = None
    # Set for text that is held whole on this machine, whose distinct values can be found at little cost.
    is_in_memory: bool = False
    # Lists the Parquet files that hold just these rows, where there are such.
    files: Callable[[], FileSet | None] | None = None


def no_such_column(name: str, offered: Iterable[str], where: str = "") -> InputError:
    return InputError(f"There is no column {name!r}{where}. {nearest(name, offered)}")


def dump_schema(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize().to_pybytes()).decode()


def load_schema(text: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


@dataclass(frozen=True)
class Typed:
    frame: Frame
    raw: Raw
    # The user's own types, for giving keys and times back as they came.
    likes: dict[str, Any]
    # JSON. With it, a part of the table is later read just as the whole was.
    memory: dict[str, Any]

    @property
    def unused(self) -> list[str]:
        return list(self.memory["unused"])

    def reads_like(self, memory: Mapping[str, Any], wants: Mapping[str, Want]) -> bool:
        ways = all(memory["ways"].get(name, way) == way for name, way in self.memory["ways"].items())
        return ways and self.has_types_of(memory, wants)

    def has_types_of(self, memory: Mapping[str, Any], wants: Mapping[str, Want]) -> bool:
        """Whether keys, times and the operands of expressions have the types that they had."""
        now, then = (load_schema(own["schema"]) for own in (self.memory, memory))
        places = [name for name, want in wants.items() if want.role in _PLACES and name in then.names]
        ways_now, ways_then = (own.get(OPERANDS, {}).get("ways") for own in (self.memory, memory))
        return ways_now == ways_then and all(now.field(name).type == then.field(name).type for name in places)


def read(
    engine: Engine,
    raw: Raw,
    wants: Mapping[str, Want],
    spec: Spec,
    memory: Mapping[str, Any] | None = None,
    awaited: Mapping[str, str] | None = None,
) -> Typed:
    """`awaited` maps forecasts that may not have come yet to a column of the type that they will have."""
    given, known = engine.native_schema(raw.native), load_schema(memory["schema"]) if memory else None
    columns: dict[str, tuple[str | None, pa.DataType]] = {}
    for internal, (name, role) in wants.items():
        if given.names.count(name) > 1:
            raise InputError(
                f"There are {given.names.count(name)} columns named {name!r}. Rename all but one."
            )
        if name in given.names:
            columns[internal] = (name, canonical_type(given.field(name).type, role, name))
        elif known is not None and role in (Role.FORECAST, Role.OUTCOME):
            columns[internal] = (None, known.field(internal).type)
        elif awaited and internal in awaited:
            like = wants[awaited[internal]].name
            kind = canonical_type(given.field(like).type, role, like)
            columns[internal] = (None, pa.float64() if is_text(kind) else kind)
        else:
            raise no_such_column(name, raw.offered or given.names)
    frame = engine.select(raw.native, columns)
    schema = pa.schema([(internal, kind) for internal, (_, kind) in columns.items()])

    portable_spec = replace(spec.without_sources(), score=spec.score_name)
    texts = {
        internal: Spelling(name, role, portable_spec, not spec.percent or role is not Role.FORECAST)
        for internal, (name, role) in wants.items()
        if is_text(schema.field(internal).type)
        and role is not Role.CARRIED
        and (name in raw.untyped or role not in (Role.KEY, Role.LABEL, Role.FEATURE, Role.OPERAND))
    }
    found, ways = {}, {}
    if texts:
        distinct = _distinct_texts(frame, texts) if raw.is_in_memory and engine.is_near(frame) else {}
        others = {name: own for name, own in texts.items() if name not in distinct}
        examined = [
            spellings.examine({name: texts[name]}, iter([pa.table({name: own})]))
            for name, own in distinct.items()
        ]
        examined += engine.digest(frame.select(*others), partial(spellings.examine, others)) if others else []
        dumps = map(json.loads, examined)
        blank = {name: spellings.Evidence().dump() for name in texts}
        found = spellings.weigh([blank, *dumps, memory["evidence"] if memory else {}])
        ways = spellings.decide(texts, found, raw.semicolons)
        strict = {name: own for name, own in texts.items() if not own.may_misfit}
        if wrong := {name: own for name, own in strict.items() if found[name].misfits[ways[name]]}:
            labels = {name: want.name for name, want in wants.items() if want.role in _PLACES}
            Problems.merged(
                engine.digest(frame, partial(spellings.find_misfits, wrong, ways, labels))
            ).raise_first()
        _check_percent_signs(wants, found, spec)
        schema = pa.schema(
            (own.name, spellings.type_of(ways[own.name], found[own.name]) if own.name in ways else own.type)
            for own in schema
        )
        for name, own in distinct.items():
            frame = _replaced(
                frame, name, own, texts[name].converted(own, ways[name]).cast(schema.field(name).type)
            )
        if others:
            frame = engine.map(frame, partial(spellings.convert, others, ways, schema), schema)
        if distinct:
            frame = engine.keep(frame)

    floats = [
        name
        for name, want in wants.items()
        if want.role in _PLACES and pa.types.is_floating(schema.field(name).type)
    ]
    if floats:
        frame = frame.with_columns(nw.col(name).fill_nan(None) for name in floats)
    natives = engine.native_types(raw.native)
    likes = {
        internal: natives[name] for internal, (name, _) in columns.items() if name and internal not in texts
    }
    used = {want.name.strip().lower() for want in wants.values()}
    unused = [name for name in raw.offered or given.names if name.strip().lower() not in used]
    evidence = {name: own.dump() for name, own in found.items()}
    return Typed(
        frame,
        raw,
        likes,
        {"schema": dump_schema(schema), "ways": ways, "evidence": evidence, "unused": unused},
    )


def _distinct_texts(frame: Frame, texts: Mapping[str, Spelling]) -> dict[str, pa.Array]:
    """Of the columns that repeat themselves, so that each text is read once."""
    names = [name for name, own in texts.items() if own.repeats]
    found = pl.collect_all([frame.to_native().select(pl.col(name).unique().drop_nulls()) for name in names])
    return {name: own.to_series().to_arrow() for name, own in zip(names, found, strict=True)}


def _replaced(frame: Frame, name: str, texts: pa.Array, values: pa.Array) -> Frame:
    if values.equals(texts):
        return frame
    positions = pl.col(name).cast(pl.Enum(pl.Series(texts))).to_physical()
    replaced: Frame = nw.from_native(
        frame.to_native().with_columns(pl.lit(pl.Series(values)).gather(positions).alias(name))
    )
    return replaced


def _check_percent_signs(
    wants: Mapping[str, Want], found: Mapping[str, spellings.Evidence], spec: Spec
) -> None:
    """An amount of 37% is read as 0.37, which is wrong beside an amount of 37."""
    if spec.score_name in PROBABILITY_SCORES and spec.threshold is None:
        return
    amounts = [name for name in found if name in wants and wants[name].role in (Role.FORECAST, Role.OUTCOME)]
    signed, bare = (
        [name for name in amounts if trait in found[name].traits] for trait in ("percent", "bare")
    )
    if signed and bare:
        raise InputError(
            f"Column {wants[signed[0]].name!r} has percent signs ({found[signed[0]].traits['percent']}) and "
            f"{wants[bare[0]].name!r} has values without ({found[bare[0]].traits['bare']}).\n"
            "Write the forecasts and the outcome in the same way."
        )
