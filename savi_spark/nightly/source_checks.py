"""Signs that a night's source is not what its keepers meant it to be."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.engines.storage import DeltaTable
from savi_spark.folding.task.counts import Counts
from savi_spark.nightly.incremental.fold import FoldedNight, answering
from savi_spark.nightly.state import Record
from savi_spark.sources.archive import FORECASTS
from savi_spark.store.output import Output
from savi_spark.support.errors import WARNING, InputError, nearest, share_text

_SHRUNK_TO = 0.9


def refuse_emptied(output: Output, published: DeltaTable | None, counts: Counts) -> None:
    if published is None or any(counts.used):
        return
    if len(
        output.engine.collect(output.as_table(published.read_latest(), {}).frame.select("rounds").head(1))
    ):
        raise InputError(
            "No row has both forecasts and an outcome any more, so last night's results are left alone. Is "
            "the table of outcomes empty, or have its keys changed? If this is meant, pass --rebuild."
        )


def warnings_of(night: FoldedNight, before: Record | None, awaited: set[str]) -> Iterator[str]:
    counts = night.folded.counts
    if before is not None and before.period == night.period:
        sizes = (("rows", before.rows, counts.rows), ("usable rows", before.used, max(counts.used)))
        for noun, then, now in sizes:
            if then and now <= _SHRUNK_TO * then:
                yield (
                    f"{WARNING} the source has shrunk by {share_text(then - now, then)} since the last run, "
                    f"from {then:,} {noun} to {now:,}."
                )
                break
    others = night.inventory.models or night.readings[FORECASTS].get("unused", [])
    for model, answers in zip(night.plan.spec.inputs, answering(night.folded), strict=True):
        if not answers and model.name in awaited:
            hint = nearest(model.columns[0], others)
            yield f"{WARNING} the source has no forecast from {model.name!r} yet. {hint}"
