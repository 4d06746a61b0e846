"""`filter` and `derive`: SQL on one row at a time.

Polars evaluates it for both engines, so that a job means the same whichever of them continues it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine
from savi_spark.engines.types import INSTANT, portable
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.tables import PATH_COLUMN, RawTable
from savi_spark.sources.formats.typed_table import OPERANDS, type_columns
from savi_spark.spec.kinds import Derived
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, InputError
from savi_spark.support.failures import brief

# Beside a derived time: the source's column from which it is made, as it is stored.
STORED_TIME = "savi_time_guide"
_FILTER = "savi_filter"
_QUOTED = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`""")
_ACROSS_ROWS = re.compile(
    r"\b(?:over|select)\b|\b(?:avg|mean|sum|total|min|max|count|median|quantile\w*|std\w*|var\w*|covar\w*|corr"
    r"|first\w*|last\w*|lag|lead|\w*rank|row_number|ntile|\w+_agg|listagg|group_concat)\s*\(",
    re.IGNORECASE,
)
_BARE_DATE = re.compile(r"(?<!date )(?<!timestamp )'\d{4}-\d\d-\d\d([ T][\d:.]+)?'", re.IGNORECASE)
_QUOTING = 'Put text in single quotes, and a name with spaces in double quotes: "lead time" <= 5.'


def _label(step: Derived) -> str:
    return f"--filter {step.sql!r}" if step.name == _FILTER else f"--derive {step.name}={step.sql!r}"


def _operands(step: Derived) -> list[str]:
    if match := _ACROSS_ROWS.search(_QUOTED.sub("''", step.sql)):
        raise InputError(
            f"{_label(step)} uses {match[0].strip('( ').upper()}, but sees only one row at a time. Prepare "
            "that column beforehand."
        )
    try:
        return list(dict.fromkeys(pl.sql_expr(step.sql).meta.root_names()))
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{_label(step)} is not valid SQL: {brief(error)}\n{_QUOTING}") from None


def _apply(rows: pl.DataFrame, step: Derived) -> pl.DataFrame:
    rows = rows.with_columns(pl.sql_expr(step.sql).alias(step.name))
    return rows.filter(_FILTER) if step.name == _FILTER else rows


def _fitted(step: Derived, sample: pl.DataFrame) -> Derived:
    """The step, with its dates marked as dates if its operands need that."""
    dated = _BARE_DATE.sub(lambda match: f"{'TIMESTAMP' if match[1] else 'DATE'} {match[0]}", step.sql)
    failure = ""
    for sql in (step.sql, dated):
        try:
            _apply(sample, step._replace(sql=sql))
            return step._replace(sql=sql)
        except pl.exceptions.PolarsError as error:
            failure = failure or brief(error)
    types = ", ".join(f"{name} is {sample.schema[name]}" for name in _operands(step))
    raise InputError(f"{_label(step)} does not suit its columns ({types}): {failure}")


@dataclass(frozen=True)
class _Evaluation:
    """Of a table whose `operands` and `carried` columns have internal names."""

    steps: list[Derived]
    operands: dict[str, str]
    carried: list[str]
    results: dict[str, str]

    def named(self, table: pa.Table) -> pl.DataFrame:
        """Times lose their zone, which is UTC, so that they can be compared with plain literals."""
        rows = pl.DataFrame(table).rename(self.operands)
        return rows.with_columns(pl.col(pl.Datetime("us", "UTC")).dt.replace_time_zone(None))

    def __call__(self, table: pa.Table) -> pa.Table:
        rows = self.named(table)
        for step in self.steps:
            try:
                rows = _apply(rows, step)
            except pl.exceptions.PolarsError as error:
                raise InputError(
                    f"{_label(step)} fails on some rows: {brief(error)}\nCorrect them, or use TRY_CAST."
                ) from None
        columns = {name: rows[name] for name in self.carried}
        found = pl.DataFrame(columns | {own: rows[name] for own, name in self.results.items()}).to_arrow()
        kinds = (INSTANT if pa.types.is_timestamp(own.type) else portable(own.type) for own in found.schema)
        return found.cast(pa.schema(zip(found.column_names, kinds, strict=True)))


class Evaluated(NamedTuple):
    raw: RawTable
    reading: dict[str, Any]


class Expressions:
    """The steps that give a table's wanted columns, and drop its unwanted rows."""

    def __init__(self, spec: Spec, wanted: Sequence[str], *, filters: bool) -> None:
        self._spec, self._wanted = spec, list(wanted)
        steps = [*spec.derive, *([Derived(_FILTER, spec.filter)] if spec.filter and filters else [])]
        # For each result: the source's columns behind it, and the steps that it takes.
        self._sources: dict[str, list[str]] = {}
        self._takes: dict[str, set[str]] = {}
        for step in steps:
            operands = _operands(step)
            self._takes[step.name] = {step.name}.union(*(self._takes.get(own, ()) for own in operands))
            self._sources[step.name] = self.sources_of(operands)
        needed = set[str]().union(*(self._takes.get(name, ()) for name in (*wanted, _FILTER)))
        # Rows are dropped as early as can be, so that nothing is derived from them.
        early = self._takes.get(_FILTER, set()) if not self._shadows(steps) else needed
        self.steps = sorted(
            (step for step in steps if step.name in needed), key=lambda own: own.name not in early
        )

    def _shadows(self, steps: Sequence[Derived]) -> bool:
        """Whether a result takes the name of a source's column, so that the order of the steps matters."""
        return any(step.name in sources for step in steps for sources in self._sources.values())

    def sources_of(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(own for name in names for own in self._sources.get(name, [name])))

    @property
    def columns(self) -> list[str]:
        """What must be read of the source."""
        return self.sources_of([*self._wanted, *(step.name for step in self.steps)])

    def uses_of(self, outcome: str) -> Iterator[str]:
        """Warnings where rows are chosen by a part of what makes the outcome. Raises if by all of it."""
        spec, behind = self._spec, set(self.sources_of([outcome]))
        for name in filter(None, (_FILTER, *spec.groupers, spec.where, spec.weight, *spec.tested_features)):
            what, shared = (
                "--filter" if name == _FILTER else repr(name),
                behind & set(self.sources_of([name])),
            )
            if outcome in self._takes.get(name, ()) or (shared and shared == behind):
                if name in spec.tested_features:
                    raise InputError(
                        f"The feature {name!r} depends on the outcome {outcome!r}, so it would expose any "
                        "forecaster. Use columns that are known when the forecast is made."
                    )
                raise InputError(
                    f"{what} depends on the outcome {outcome!r}, and choosing rows by that would make a "
                    "wrong model win. Use columns that are known when the forecast is made. Rows without "
                    "an outcome are skipped anyway."
                )
            if shared:
                harm = (
                    "any forecaster can be exposed"
                    if name in spec.tested_features
                    else "a wrong model can win"
                )
                yield (
                    f"{WARNING} {what} uses {min(shared)!r}, from which {outcome!r} is derived. Unless that "
                    f"is known when the forecast is made, {harm}."
                )

    def refuse_features_of_members(self) -> None:
        """Given its members, the rank of a perfect ensemble is not uniform (Siegert et al. 2012)."""
        spec = self._spec
        columns = [spec.value] if spec.value else [own for model in spec.inputs for own in model.columns]
        for name in spec.tested_features:
            if shared := set(self.sources_of([name])) & set(self.sources_of(columns)):
                raise InputError(
                    f"The feature {name!r} comes from {min(shared)!r}, a member of an ensemble that is being "
                    "tested, and would expose even a perfect one. Use a forecast from outside the ensemble."
                )

    def time_proxy_of(self, name: str, schema: pa.Schema) -> str | None:
        """The source's column that best tells where the late values of a column are."""
        sources = self.sources_of([name])
        instants = [own for own in sources if pa.types.is_temporal(schema.field(own).type)]
        return next(iter([*instants, *sources]), None)

    def is_derived(self, name: str) -> bool:
        return name in self._sources

    def evaluate(self, engine: Engine, raw: RawTable, earlier: Mapping[str, Any] | None) -> Evaluated:
        """Derive the columns and filter the rows. `earlier` is the reading of the whole table."""
        if not self.steps:
            return Evaluated(raw, {})
        given = engine.native_schema(raw.native)
        plain = [
            name for name in (*self._wanted, PATH_COLUMN) if name in given.names and not self.is_derived(name)
        ]
        sources = self.sources_of(step.name for step in self.steps)
        operands = {f"savi_operand{index}": name for index, name in enumerate(sources)}
        carried = {f"savi_carried{index}": name for index, name in enumerate(plain)}
        wants = {own: InputColumn(name, ReadAs.OPERAND) for own, name in operands.items()}
        wants |= {own: InputColumn(name, ReadAs.UNREAD) for own, name in carried.items()}
        time = next((name for name in self._spec.time[:1] if name in self._wanted), "")
        if (
            self.is_derived(time)
            and set(sources) <= set(given.names)
            and (guide := self.time_proxy_of(time, given))
        ):
            wants[STORED_TIME], carried[STORED_TIME] = InputColumn(guide, ReadAs.UNREAD), STORED_TIME
        typed = type_columns(engine, raw, wants, self._spec, earlier and earlier.get(OPERANDS))

        derived = filter(self.is_derived, self._wanted)
        results = {f"savi_result{index}": name for index, name in enumerate(derived)}
        evaluation = _Evaluation([], operands, list(carried), results)
        empty = engine.schema(typed.frame).empty_table()
        sample = evaluation.named(empty)
        for step in self.steps:
            evaluation.steps.append(_fitted(step, sample.clear(1)))
            sample = _apply(sample, evaluation.steps[-1])
        frame = engine.map(typed.frame, evaluation, evaluation(empty).schema)
        columns = [
            Column(name, own, typed.native_types.get(own)) for own, name in (carried | results).items()
        ]
        native = engine.named(frame, columns, restore_types=True)
        untyped = raw.untyped - set(results.values())
        offered = raw.offered or given.names
        return Evaluated(
            replace(raw, native=native, untyped=untyped, offered=offered, pool=None),
            {OPERANDS: typed.reading},
        )
