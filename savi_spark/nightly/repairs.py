"""Whether the result tables belong to the stored state, after a crash or a restore."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable
from savi_spark.findings.names import ABOUT, COMPARISONS, LEADERBOARD, MODEL_SETS, OVERALL, RUN_ID, kind_of
from savi_spark.folding.task.schemas import FEATURES, PATHS, REJECTED, RELIABILITY
from savi_spark.nightly.runs import has_finished
from savi_spark.nightly.state import Record
from savi_spark.spec.options import Spec
from savi_spark.store.output import RUNS, Output
from savi_spark.support.errors import SaviError
from savi_spark.support.failures import explained


@dataclass(frozen=True)
class Repairs:
    """Each check gives the reason why the tables must be written again, or None."""

    output: Output
    existing: Mapping[str, DeltaTable]
    spec: Spec
    record: Record

    @property
    def _built_on(self) -> list[str]:
        """The tables that a night reads as well as writes, but for `paths`."""
        return [kind_of(self.spec), *[REJECTED] * self.spec.skips_bad_rows]

    @property
    def _replaced(self) -> list[str]:
        detail = MODEL_SETS if kind_of(self.spec) == COMPARISONS else RELIABILITY
        return [ABOUT, OVERALL, detail, *[FEATURES] * bool(self.spec.tested_features)]

    def before_any_night(self) -> str | None:
        expected = {*self._built_on, *self._replaced, *[PATHS] * bool(self.spec.paths)}
        if not expected <= set(self.existing) or not has_finished(
            self.output, self.existing.get(RUNS), self.record
        ):
            return f"run {self.record.run_id} left its tables unfinished"
        return self._check_writers(self._built_on, self.record.paths_run if self.spec.paths else None)

    def before_an_idle_night(self) -> str | None:
        """Of the tables that any other night replaces unread."""
        return self._check_writers([*self._replaced, LEADERBOARD], None)

    def _check_writers(self, names: Sequence[str], paths_run: str | None) -> str | None:
        engine = self.output.engine

        def writers(name: str) -> Frame:
            return engine.select(self.existing[name].read_latest(), {RUN_ID: (RUN_ID, pa.large_string())})

        # A table that cannot be read is written again too.
        with suppress(SaviError), explained("read them", engine.storage.options):
            found, right = [writers(name) for name in names if name in self.existing], {self.record.run_id}
            if paths_run:
                # Many runs have a hand in the paths, so one row of the last is looked for.
                last = writers(PATHS).filter(nw.col(RUN_ID) == paths_run).head(1)
                found.append(last.with_columns(nw.lit(PATHS).alias(RUN_ID)))
                right.add(PATHS)
            written = set(engine.collect(engine.concat(found).unique())[RUN_ID].to_pylist())
            if not self.record.used:  # The main table may then be empty.
                written.add(self.record.run_id)
            if written == right:
                return None
        return "the result tables are not those of the state's run"
