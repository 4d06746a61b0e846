"""New files can change what the old ones meant."""

import polars as pl

import savi_spark as savi
from tests.helpers import OPTIONS, stored
from tests.nightly.test_nightly import days


def test_a_file_that_shows_two_cases_to_be_two_columns_ends_the_borrowing(tmp_path):
    (source := tmp_path / "source").mkdir()
    job = OPTIONS | {"source": source, "output": tmp_path / "out", "forecasts": ["A", "b"], "verify": True}
    days(0, 30).write_csv(source / "0.csv")
    savi.run(**job)
    reasons = []
    for first in (30, 31):
        days(first, first + 1).with_columns(A=pl.lit(0.5), b=0.4, y=1).write_csv(source / f"{first}.csv")
        reasons.append(savi.run(**job).reason)
    assert reasons == ["columns that differ only in case may have been taken for one", None]
    assert set(stored(tmp_path / "out", "comparisons")["rows"]) == {2}
