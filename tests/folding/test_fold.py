"""The fold on bare Arrow batches, with no source or engine behind it."""

import dataclasses
import itertools

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import savi_spark as savi
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.fold import FoldTask, error_account, fold_batches, merged_account, total_counts
from savi_spark.folding.monitors import notices_of
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.rounds import OutOfOrderError
from savi_spark.spec.fold_options import FoldOptions
from tests import naive
from tests.helpers import OPTIONS, archive, assert_same

DATA = archive(days=60, copies=2, gaps=0.1)
NAMES = {"site": "k0", "lead": "k1", "day": "t0", "a": "f0_0", "b": "f1_0", "c": "f2_0", "y": "y"}
PLACES = ["k0", "k1", "model_a", "model_b"]
each_setting = pytest.mark.parametrize(
    "settings", [{}, {"method": "long_run", "min_rounds": 10}, {"hypothesis": "periodwise"}]
)


def planned(data=DATA, **options):
    """A plan, and the rows under their internal names."""
    rows = data.select(list(NAMES)).rename(NAMES).to_arrow()
    return Plan.of(Canonical.of(FoldOptions.of(OPTIONS | options), rows.schema)), rows


def account_of(plan, rows):
    task = FoldTask(plan)
    list(task.stream([rows]))
    return task.account()


def share_out(rows):
    return [part.to_arrow() for part in pl.DataFrame(rows).partition_by("k0")]


@each_setting
def test_bare_batches_give_the_numbers_of_plain_loops(settings):
    plan, rows = planned(**settings)
    tables, counts = fold_batches(plan, rows.to_batches(max_chunksize=100))
    expected = naive.compare(DATA, **OPTIONS | settings)["comparisons"].rename(NAMES, strict=False)
    numbers = ["rounds", "rows", "loss_a", "loss_b", "advantage", "lower", "upper", "log_e_a", "log_e_b"]
    found, expected = (
        frame.select(*PLACES, pl.col(numbers).cast(pl.Float64)).sort(PLACES)
        for frame in (pl.DataFrame(tables["pairs"]), expected)
    )
    assert_same(found, expected, 1e-8)
    assert (counts.rows, counts.rounds, counts.groups, counts.lags) == (720, 360, 6, [1, 3])


@each_setting
def test_cutting_the_batches_anywhere_changes_nothing(settings):
    plan, rows = planned(**settings, paths=7, classical=True, champion="c")
    whole = fold_batches(plan, [rows])
    random_cuts = np.sort(np.random.default_rng(0).integers(0, len(rows), 40)).tolist()
    for cuts in ([0], [1], [len(rows) - 1], random_cuts, range(len(rows))):
        batches = (rows[start:stop] for start, stop in itertools.pairwise([0, *cuts, len(rows)]))
        tables, counts = fold_batches(plan, batches)
        for name, table in whole.tables.items():
            order = [key for key in ("k0", "k1", "pair", "rival", "t0") if key in table.column_names]
            found, expected = pl.DataFrame(tables[name]).sort(order), pl.DataFrame(table).sort(order)
            assert_frame_equal(found, expected, rel_tol=1e-9, abs_tol=1e-11)
        assert (counts.rows, counts.used, counts.absent) == (720, whole.counts.used, whole.counts.absent)
        assert notices_of(plan, counts) == notices_of(plan, whole.counts)


def test_the_counts_are_frozen():
    plan, rows = planned()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fold_batches(plan, [rows]).counts.rows = 0


def test_no_batches_give_empty_tables():
    plan, rows = planned()
    tables, counts = fold_batches(plan, [])
    assert tables["pairs"].schema == fold_batches(plan, [rows]).tables["pairs"].schema
    assert (len(tables["pairs"]), counts.rows, counts.used, notices_of(plan, counts)) == (0, 0, [0, 0, 0], [])


def test_rows_that_go_back_in_time_are_refused():
    plan, rows = planned()
    with pytest.raises(OutOfOrderError):
        fold_batches(plan, [rows[100:], rows[:100]])


def test_sharing_out_the_groups_changes_no_notice():
    faulty = DATA.with_columns(
        pl.col("site").replace("south", "south "),
        pl.col("lead").replace(1, 0),
        pl.when(pl.int_range(pl.len()) < 300).then("c").alias("c"),
        b="y",
    )
    plan, rows = planned(faulty, champion="c")
    accounts = [account_of(plan, share) for share in share_out(rows)]
    notices = notices_of(plan, total_counts([accounts[2], merged_account(accounts[:2])]))
    assert notices == notices_of(plan, fold_batches(plan, [rows]).counts)
    assert [notice.code for notice in notices] == [
        "leads_start_at_zero",
        "perfect_forecast",
        "champion_stopped",
    ]


def test_sharing_out_the_groups_changes_no_error():
    plan, rows = planned(DATA.with_columns(pl.col("a") * 2))
    with pytest.raises(savi.InputError, match="'a' is not a probability") as alone:
        fold_batches(plan, [rows])
    with pytest.raises(savi.InputError) as shared:
        total_counts(account_of(plan, share) for share in share_out(rows))
    with pytest.raises(savi.InputError) as carried:
        total_counts([error_account(alone.value)])
    assert str(shared.value) == str(carried.value) == str(alone.value)
