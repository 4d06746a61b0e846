"""A job's expressions give at night what they give from scratch, whatever state it goes on from."""

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.nightly import upgrades
from savi_spark.sources.expressions import on_table
from tests.helpers import once_on_spark, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import DATA, day, days

WET = {"derive": ["y=amount > 3"], "filter": "day >= '2024-01-03' AND lead * 100 > 0"}


@pytest.mark.parametrize(
    ("change", "is_wrong", "engine"),
    once_on_spark(
        (pl.col("amount").fill_null(float("nan")), True),
        (pl.col("amount").fill_null(-9999), True),
        (pl.col("lead").mul(2).cast(pl.Int8), True),
        (pl.col("amount"), False),
    ),
)
def test_a_state_from_untyped_operands_is_rebuilt_only_if_they_changed_a_row(
    change, is_wrong, engine, tmp_path, monkeypatch
):
    data = DATA.with_columns(amount=pl.when(pl.col("day") != day(5)).then("amount")).with_columns(change)
    job = Nightly(tmp_path, **WET, missing=[-9999])
    job.append(days(0, 20, data))
    with monkeypatch.context() as patch:
        patch.setattr(on_table, "HAS_TYPED_OPERANDS", f"not {upgrades.HAS_TYPED_OPERANDS}")
        job.run()
    job.append(days(20, 21, data))
    reason = job.check(job.run(engine=engine)).reason
    assert "had taken a missing value" in reason if is_wrong else reason is None
    job.append(days(21, 22, data))
    assert job.run().reason is None


def test_a_word_that_comes_in_a_later_file_is_named_or_skipped(tmp_path):
    options = Nightly(tmp_path, derive=["y=amount > 3"]).options
    (source := tmp_path / "source").mkdir()
    days(0, 60).write_csv(source / "1.csv")
    jobs = {way: {"source": source, "output": tmp_path / way, "bad_rows": way} for way in ("stop", "skip")}
    for night, job in enumerate([*jobs.values(), jobs["skip"], jobs["skip"]]):
        if night > 1:
            word = (
                pl.when(pl.int_range(pl.len()) == 0).then(pl.lit("T")).otherwise(pl.col("amount").cast(str))
            )
            days(58 + night, 59 + night).with_columns(amount=word).write_csv(source / f"{night}.csv")
        run = savi.run(**job, **options, verify=True)
    assert (run.reason, stored(tmp_path / "skip", "rejected")["bad_column"].to_list()) == (
        None,
        ["amount"] * 2,
    )
    with pytest.raises(savi.InputError, match="of 'amount': 2 rows are not a number, the first T at"):
        savi.run(**jobs["stop"], **options)
