"""A night's source is checked for signs of an accident upstream, such as lost rows or a missing model."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.engines.storage import DeltaTable
from savi_spark.findings.warnings import held_window_warning
from savi_spark.folding.task.counts import Counts
from savi_spark.nightly.incremental.fold import FoldedNight, which_models_have_forecasts
from savi_spark.nightly.incremental.time_ends import stored_ends
from savi_spark.nightly.state import Record
from savi_spark.sources.formats.typed_table import load_schema
from savi_spark.spec.options import Spec
from savi_spark.store.output import Output
from savi_spark.support.errors import WARNING, InputError, nearest, share_text

_SHRUNK_TO = 0.9


def refuse_emptied(output: Output, published: DeltaTable | None, counts: Counts) -> None:
    """Raise if no row is usable any more, while the published table still holds results."""
    if published is None or any(counts.used):
        return
    results = output.as_table(published.read_latest(), {}).frame
    if len(output.engine.collect(results.select("rounds").head(1))):
        raise InputError(
            "No row has both forecasts and an outcome any more, so last night's results are left alone. Is "
            "the table of outcomes empty, or have its keys changed? If this is meant, pass --rebuild."
        )


def warnings_of_idle_night(spec: Spec, record: Record) -> list[str]:
    """Warn again while a stray time holds the window, since new rows then fall before it and go unseen."""
    time_type = load_schema(record.schema).field("t0").type
    warning = held_window_warning(spec, time_type, stored_ends(record.readings), record.period)
    return [warning] if warning else []


def warnings_of(night: FoldedNight, before: Record | None) -> Iterator[str]:
    """Warn if the source has shrunk since the last run, or has no forecast yet from an `awaited` model."""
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
    others = night.contents.inventory.models or night.contents.unused
    for model, has_forecasts in zip(
        night.plan.spec.inputs, which_models_have_forecasts(night.folded), strict=True
    ):
        if not has_forecasts and model.name in night.contents.awaited:
            hint = nearest(model.columns[0], others)
            yield f"{WARNING} the source has no forecast from {model.name!r} yet. {hint}"
