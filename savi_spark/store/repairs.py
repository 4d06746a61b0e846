"""Whether the result tables belong to the stored state, after a crash or a restore."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable
from savi_spark.findings.names import ABOUT, COMPARISONS, LEADERBOARD, MODEL_SETS, OVERALL, RUN_ID, kind_of
from savi_spark.folding.schemas import FEATURES, PATHS, REJECTED, RELIABILITY
from savi_spark.spec.options import Spec
from savi_spark.store.output import RUNS, Output
from savi_spark.store.runs import has_finished
from savi_spark.store.state import Record
from savi_spark.support.errors import SaviError
from savi_spark.support.failures import explained


def reason_to_repair(
    output: Output, existing: Mapping[str, DeltaTable], spec: Spec, record: Record
) -> str | None:
    """None if they do."""
    engine = output.engine
    kind = kind_of(spec)
    expected = [ABOUT, kind, OVERALL, MODEL_SETS if kind == COMPARISONS else RELIABILITY]
    expected += [REJECTED] * spec.skips_bad_rows + [FEATURES] * bool(spec.tested_features)
    is_whole = {*expected, *[PATHS] * bool(spec.paths)} <= set(existing)
    if not is_whole or not has_finished(output, existing.get(RUNS), record):
        return f"run {record.run_id} left its tables unfinished"

    def writers(name: str) -> Frame:
        return engine.select(existing[name].read(), {RUN_ID: (RUN_ID, pa.large_string())})

    # A table that cannot be read is written again too.
    with suppress(SaviError), explained("read them", engine.storage.options):
        found = [writers(name) for name in (*expected, LEADERBOARD) if name in existing]
        right = {record.run_id}
        if spec.paths and record.paths_run:
            # Many runs have a hand in the paths, so one row of the last is looked for.
            last = writers(PATHS).filter(nw.col(RUN_ID) == record.paths_run).head(1)
            found.append(last.with_columns(nw.lit(PATHS).alias(RUN_ID)))
            right.add(PATHS)
        if set(engine.collect(engine.concat(found).unique())[RUN_ID].to_pylist()) == right:
            return None
    return "the result tables are not those of the state's run"
