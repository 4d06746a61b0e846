"""The stored result tables are checked in two ways.

Delta has no transaction across tables, so after a crash or a restore they may not belong to the stored state.
`Repairs` checks that every night, from the id of the run that wrote each table, and the night then writes
them again. It never looks at the results themselves.

`differences` does, for `--verify`: it compares every row with that of a run from scratch.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import STAMP_KEY, DeltaTable, Native
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import (
    ABOUT,
    CHOICES,
    COMPARISONS,
    LEADERBOARD,
    MODEL_SETS,
    NOTICES,
    OVERALL,
    RUN_ID,
    RUNS,
    kind_of,
)
from savi_spark.folding.arrow_values import spelled_place
from savi_spark.folding.tables import ALARMS, FEATURES, PATHS, REJECTED, RELIABILITY
from savi_spark.nightly.runs import has_finished, is_signed_by
from savi_spark.nightly.state import Record
from savi_spark.spec.options import Spec
from savi_spark.store.output import Output
from savi_spark.support.errors import SaviError, counted
from savi_spark.support.failures import explained

_MAY_BE_EMPTY = {REJECTED, ALARMS, FEATURES, NOTICES}
_UNFINISHED = "run {} left its tables unfinished"
_OTHERS = "the result tables are not those of the state's run"


@dataclass(frozen=True)
class Repairs:
    """Each check gives the reason why the tables must be written again, or None."""

    output: Output
    existing: Mapping[str, DeltaTable]
    spec: Spec
    record: Record

    @property
    def _tables_built_on(self) -> list[str]:
        """List the tables, other than `paths`, that a night reads as well as writes."""
        main = kind_of(self.spec)
        return [main, *[REJECTED] * self.spec.skips_bad_rows, *[ALARMS] * bool(self.spec.champion)]

    @property
    def _tables_overwritten(self) -> list[str]:
        """List the tables that a night overwrites without reading them."""
        detail = MODEL_SETS if kind_of(self.spec) == COMPARISONS else RELIABILITY
        asked = {FEATURES: self.spec.tested_features, CHOICES: self.spec.champion}
        return [ABOUT, OVERALL, detail, *(name for name, option in asked.items() if option)]

    @cached_property
    def _has_finished(self) -> bool:
        return has_finished(self.output, self.existing.get(RUNS), self.record)

    def before_any_night(self, *, was_quiet: bool = False) -> str | None:
        """Check that the state's run finished, and that it wrote the tables that a night builds on.

        If that run `was_quiet`, a night with changes loses nothing by not knowing whether it finished.
        """
        expected = {*self._tables_built_on, *self._tables_overwritten, *[PATHS] * bool(self.spec.paths)}
        if not expected <= set(self.existing) or not (was_quiet or self._has_finished):
            return _UNFINISHED.format(self.record.run_id)
        if self._has_lost_alarms():
            return _OTHERS
        main, *continued = self._tables_built_on
        paths_run = self.record.paths_run if self.spec.paths else None
        return self._check_writers([*self._unstamped([main]), *continued], paths_run)

    def _unstamped(self, names: Sequence[str]) -> list[str]:
        """Leave out the tables whose schema names the state's run, since that is restored with the rows."""
        present = (name for name in names if name in self.existing)
        return [name for name in present if self.existing[name].mark(STAMP_KEY) != self.record.run_id]

    def _has_lost_alarms(self) -> bool:
        """Tell whether `alarms` is empty though the run stored some. An empty table names no writer."""
        if not (self.spec.champion and self.record.alarms and self.record.alarms["rows"]):
            return False
        engine = self.output.engine
        with suppress(SaviError), explained("read them", engine.storage.options):
            return not len(engine.collect(self._writers(ALARMS).head(1)))
        return True

    def _writers(self, name: str) -> Frame:
        table = self.existing[name].read_latest()
        return self.output.engine.select(table, {RUN_ID: (RUN_ID, pa.large_string())})

    def before_an_idle_night(self) -> str | None:
        """Check the tables that a night with changes would overwrite, but an idle night leaves alone."""
        if not self._has_finished:
            return _UNFINISHED.format(self.record.run_id)
        main = kind_of(self.spec)
        # An edit by hand leaves the stamp as it was, but shows in the history.
        may_be_edited = not self._unstamped([main]) and not is_signed_by(self.existing[main], self.record)
        if may_be_edited and (reason := self._check_writers([main], None)):
            return reason
        # A job from an earlier release may lack these two, and gets them with its next change.
        overwritten = self._unstamped([*self._tables_overwritten, LEADERBOARD, NOTICES])
        return self._check_writers(overwritten, None)

    def _check_writers(self, names: Sequence[str], paths_run: str | None) -> str | None:
        """Check that the state's run wrote all of these tables, and `paths_run` some of `paths`."""
        engine = self.output.engine
        if not names and not paths_run:
            return None
        # A table that cannot be read is written again too.
        with suppress(SaviError), explained("read them", engine.storage.options):
            found = [self._writers(name) for name in names if name in self.existing]
            expected = {self.record.run_id}
            if paths_run:
                # `paths` holds rows from many runs, so one row from the last to write there is enough.
                last = self._writers(PATHS).filter(nw.col(RUN_ID) == paths_run).head(1)
                found.append(last.with_columns(nw.lit(PATHS).alias(RUN_ID)))
                expected.add(PATHS)
            written = set(engine.collect(engine.concat(found).unique())[RUN_ID].to_pylist())
            # An empty table names no writer. Without usable rows, even the main one is empty.
            if not self.record.used or set(names) <= _MAY_BE_EMPTY:
                written.add(self.record.run_id)
            if written == expected:
                return None
        return _OTHERS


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
