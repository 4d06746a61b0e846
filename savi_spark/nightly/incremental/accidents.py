"""A night's source is checked for signs of an accident upstream: lost rows, a missing model, or a repeat.

These checks compare tonight with the last run, so a single comparison has nothing like them.

A load that is appended twice shows as rounds in which the new rows are copies. Equal rows also occur by
nature, as where forecasts are coarse. So the rounds that a night adds to are judged against the recent rounds
that it leaves alone. Only the columns that the job reads are compared.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.storage import DeltaTable
from savi_spark.folding.arrow_values import cells, first_row, spelled_place
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.counts import Counts
from savi_spark.folding.plan import Plan
from savi_spark.nightly.incremental.replay import Replay
from savi_spark.nightly.state import Record, answering_models
from savi_spark.sources.archive import FORECASTS
from savi_spark.sources.decode import Contents
from savi_spark.sources.formats.column_types import Role, labels_of
from savi_spark.sources.steps.periods import is_ancient, time_literal
from savi_spark.store.output import Output
from savi_spark.support.errors import InputError, counted, nearest, share_text
from savi_spark.support.notices import Notice, warning

SOURCE_SHRUNK = warning(
    "source_shrunk",
    "A nightly job's source has lost a tenth or more of its rows, or of its usable rows, since the last run.",
    "Restore the rows and run again, unless they were meant to go.",
)
MODEL_AWAITED = warning(
    "model_awaited",
    "A nightly job names a model that has no forecast in the source yet.",
    "Check the model's name in `--forecasts`, or wait for its first rows.",
)
REPEATED_LOAD = warning(
    "repeated_load",
    "A night's new rows repeat others exactly, as when a load is added twice.",
    "Delete the copies or their file, or restore the source, and run again.",
)

_SHRUNK_TO = 0.9
# Fewer other rounds than this do not show whether rows repeat by nature.
_ENOUGH_ROUNDS = 5
# So many different rows of one round are all doubled by chance less than once in 4,000 times.
_MANY_ROWS = 12
_RARE_SHARE = 0.25
# A round is swollen if it is doubled, and has so many times the usual number of rows.
_SWOLLEN = 1.5
_CHANCE = 1e-4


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


def shrinkage_warnings(before: Record, counts: Counts) -> Iterator[Notice]:
    """Warn if the source has far fewer rows, or usable rows, than the last run found in the same window."""
    sizes = (("rows", before.rows, counts.rows), ("usable rows", before.used, max(counts.used)))
    for noun, then, now in sizes:
        if then and now <= _SHRUNK_TO * then:
            yield SOURCE_SHRUNK(
                f"the source has shrunk by {share_text(then - now, then)} since the last run, "
                f"from {then:,} {noun} to {now:,}."
            )
            return


def awaited_model_warnings(plan: Plan, contents: Contents, counts: Counts) -> Iterator[Notice]:
    """Warn of each model that the job names, and that the source has no forecast from yet."""
    others = contents.inventory.models or contents.unused
    for model, has_forecasts in zip(plan.spec.inputs, answering_models(counts), strict=True):
        if not has_forecasts and model.name in contents.awaited:
            hint = nearest(model.columns[0], others)
            yield MODEL_AWAITED(f"the source has no forecast from {model.name!r} yet. {hint}")


def repeat_warnings(replay: Replay, canonical: Canonical) -> Iterator[Notice]:
    """Warn if the night's new rows repeat a load. Rows before the window do not count."""
    # A long table with a repeated forecast is refused.
    if replay.archive.spec.model is not None or not replay.new_rows:
        return
    engine, window_start = replay.archive.engine, replay.window_start
    new = engine.keep(_with_forecasts(replay, engine.concat(replay.new_rows), window_start))
    first = cells(engine.collect(new.select(nw.col("t0").min()))[0])[0]
    if first is None:
        return
    places = canonical.places.names
    # The rounds with new rows are looked at first, and on most nights nothing else need be.
    touched = engine.join(_rows_from(replay, first), new.select(*places), places, "semi")
    rounds = _rounds(engine, _distinct_rows(engine, touched, new), places)
    suspects = rounds.filter(nw.col("is_new"), nw.col("is_doubled") | nw.col("is_copy"))
    example = engine.collect(suspects.sort(*canonical.times.names, *replay.keys, nulls_last=True).head(1))
    if not len(example):
        return
    recent = _rows_from(replay, window_start if replay.lookback_start is None else replay.lookback_start)
    others = engine.join(recent, new.select(*places), places, "anti")
    count = _count_repeated(engine, _distinct_rows(engine, engine.concat([touched, others]), new), canonical)
    if count:
        place = spelled_place(first_row(example), canonical.labels)
        yield REPEATED_LOAD(
            f"the new rows repeat others exactly in {counted(count, 'round')}, the first at "
            f"{place}. A load may have been added twice, and its rows then count twice. Delete the copies or "
            "their file, or restore the source, and run again."
        )


def _with_forecasts(replay: Replay, rows: Frame, start: Any) -> Frame:
    """Keep the rows from a time on that hold a forecast. Empty rows are all alike, and count for nothing."""
    forecasts = labels_of(replay.archive.columns[FORECASTS], Role.FORECAST)
    rows = rows.filter(nw.any_horizontal(*(~nw.col(name).is_null() for name in forecasts), ignore_nulls=True))
    return rows if start is None else rows.filter(nw.col("t0") >= time_literal(start))


def _rows_from(replay: Replay, start: Any) -> Frame:
    return _with_forecasts(replay, replay.read(FORECASTS, None if is_ancient(start) else start).frame, start)


def _distinct_rows(engine: Engine, rows: Frame, new: Frame) -> Frame:
    """Give each distinct row, with its count of `copies` and how many of them are `new`."""
    counts = [rows.with_columns(copies=nw.lit(1), new=nw.lit(0)), new.with_columns(copies=nw.lit(0))]
    both = engine.concat(frame.with_columns(nw.col("copies", "new").cast(nw.Int64)) for frame in counts)
    return both.group_by(*rows.columns).agg(nw.col("copies", "new").sum()).filter(nw.col("copies") > 0)


def _rounds(engine: Engine, distinct: Frame, places: list[str]) -> Frame:
    """Describe each round.

    One `is_doubled` if all its rows come in pairs, or equally often. It `is_copy` if each of its new rows
    was there before, and just as often. Its `variety` counts the different rows that show this.
    """
    copies, new = nw.col("copies"), nw.col("new")
    marked = distinct.with_columns(
        odd=copies % 2,
        fresh=((new > 0) & (copies != 2 * new)).cast(nw.Int64),
        added=(new > 0).cast(nw.Int64),
    )
    rounds = marked.group_by(*places).agg(
        nw.col("odd", "fresh", "added").sum(), rows=copies.sum(), least=copies.min(), most=copies.max()
    )
    is_uniform = (nw.col("least") == nw.col("most")) & (nw.col("least") > 1)
    described = rounds.select(
        *places,
        "rows",
        "most",
        variety="added",
        is_new=nw.col("added") > 0,
        is_doubled=(nw.col("odd") == 0) | is_uniform,
        is_copy=(nw.col("added") > 0) & (nw.col("fresh") == 0),
    )
    return engine.keep(described)


def _counts(engine: Engine, rounds: Frame, **conditions: nw.Expr) -> dict[str, int]:
    """Count the rounds that meet each condition."""
    sums = {name: condition.fill_null(False).cast(nw.Int64).sum() for name, condition in conditions.items()}
    return {
        name: int(count or 0) for name, count in engine.collect(rounds.select(**sums)).to_pylist()[0].items()
    }


def _count_repeated(engine: Engine, distinct: Frame, canonical: Canonical) -> int:
    """Count the new rounds that repeat rows, or return 0 if nature can explain them."""
    distinct, keys = engine.keep(distinct), canonical.keys.names
    rounds = _rounds(engine, distinct, canonical.places.names)
    is_new, is_doubled, is_copy = nw.col("is_new"), nw.col("is_doubled"), nw.col("is_copy")
    usual = nw.col("rows").median().alias("usual")
    others = rounds.filter(~is_new)
    rounds = engine.join(
        rounds, others.group_by(*keys).agg(usual) if keys else others.select(usual), keys, "left"
    )
    is_suspect = is_new & (is_doubled | is_copy)
    is_swollen = is_doubled & (nw.col("rows") >= _SWOLLEN * nw.col("usual"))
    found = _counts(
        engine,
        rounds,
        new=is_new,
        suspects=is_suspect,
        copies=is_copy,
        swollen=is_new & is_swollen,
        others=~is_new,
        others_with_equal_rows=~is_new & (nw.col("most") > 1),
        others_doubled=~is_new & is_doubled,
        others_swollen=~is_new & is_swollen,
    )
    if not found["copies"] and found["others"] < _ENOUGH_ROUNDS:
        return 0
    # No row has repeated before, and the values are too fine to agree by chance.
    if not found["others_with_equal_rows"] and _has_fine_values(engine, distinct, canonical):
        return found["suspects"]
    # Some rows repeat by nature, but not all of a large round's.
    is_large = nw.col("variety") >= _MANY_ROWS + math.log2(found["new"])
    is_rare = found["others_doubled"] <= _RARE_SHARE * found["others"]
    if is_rare and _counts(engine, rounds, large=is_suspect & is_large)["large"]:
        return found["suspects"]
    # Small rounds are doubled by nature, but not so many of them at once.
    return found["suspects"] if _chance_of_so_many(found) < _CHANCE else 0


def _has_fine_values(engine: Engine, distinct: Frame, canonical: Canonical) -> bool:
    """Tell whether a group's rows mostly differ from one time to another."""
    values = [name for name in distinct.columns if name not in (*canonical.times.names, "copies", "new")]
    recurring = distinct.group_by(*values).agg(times=nw.len())
    totals = engine.collect(recurring.select(nw.len(), nw.col("times").sum())).to_pylist()[0]
    return bool(totals["len"] > (1 - _RARE_SHARE) * totals["times"])


def _chance_of_so_many(found: dict[str, int]) -> float:
    """Give the chance that so many of the swollen rounds are new ones, if new rounds are like the others."""
    from scipy.stats import hypergeom

    rounds, swollen = found["new"] + found["others"], found["swollen"] + found["others_swollen"]
    return float(hypergeom.sf(found["swollen"] - 1, rounds, swollen, found["new"]))
