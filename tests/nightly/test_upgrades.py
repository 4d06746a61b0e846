"""A job that a release stored with a missing code scored as data rebuilds once, and no other job does."""

import polars as pl
import pytest

from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import DATA, day, days

AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount", "score": "absolute"}


@pytest.mark.parametrize(
    ("code", "single", "is_wrong"),
    [
        ("-999.9", "amount", True),
        ("-999.9", "u", True),
        ("-9999", "amount", False),
        ("-999.9", "lead", False),
    ],
)
def test_a_code_that_single_precision_cannot_hold(code, single, is_wrong, tmp_path):
    coded = {
        name: pl.when(pl.col("day").is_between(day(5), day(8))).then(float(code)).otherwise(name)
        for name in ("amount", "u")
    }
    data = DATA.with_columns(**coded).cast({single: pl.Float32})
    job = Nightly(tmp_path, **AMOUNTS, missing=[code])
    job.append(days(0, 20, data))
    # A release did not see such a code, just as if none had been named.
    job.run(missing=[] if is_wrong else [code])

    def as_released(record):
        record["settings"]["missing"] = [code]
        record["readings"][0].pop("stored_codes", None)

    job.edit_record(as_released)
    run = job.check(job.run())
    # A fifth of the rows have left the results, but none has left the source.
    assert "source_shrunk" not in [notice.code for notice in run.notices]
    reason = run.reason
    assert reason == ("a missing code in single precision may have been scored as data" if is_wrong else None)
    assert job.run().outcome == "unchanged"
    job.append(days(20, 21, data))
    assert job.check(job.run()).reason is None
