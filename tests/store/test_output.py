import decimal
from collections import Counter

import deltalake
import polars as pl
import pytest

import savi_spark as savi
from tests.folding.rows.test_bad_input import fingerprint
from tests.helpers import OPTIONS, archive, assert_same, stored
from tests.nightly.jobs import stored_notices

DATA = archive(days=20)


@pytest.fixture(scope="module")
def result():
    return savi.compare(DATA, **OPTIONS, paths=True)


def test_tables_round_trip_at_the_lowest_protocol(result, tmp_path):
    result.write(tmp_path)
    for name in ("comparisons", "overall", "model_sets", "paths"):
        protocol = deltalake.DeltaTable(tmp_path / name).protocol()
        assert (protocol.min_reader_version, protocol.min_writer_version) == (1, 2)
        assert_same(stored(tmp_path, name), getattr(result, name))
        assert_same(getattr(savi.load(tmp_path), name), getattr(result, name))
    assert savi.load(tmp_path).verdict == result.verdict


@pytest.mark.parametrize(
    "kind",
    [
        pl.Categorical,
        pl.Enum(["1", "3"]),
        pl.UInt64,
        pl.Float32,
        pl.Decimal(9, 2),
        pl.Boolean,
        pl.Datetime("ms"),
        pl.Date,
    ],
)
def test_awkward_key_types_are_stored(kind, tmp_path):
    key = pl.col("lead").cast(pl.String) if kind in (pl.Categorical, pl.Enum) else pl.col("lead") - 1
    data = DATA.with_columns(key=key.cast(kind), day=pl.col("day").cast(pl.Datetime("ns")))
    savi.compare(data, **OPTIONS | {"by": "key", "lag": 1}).write(tmp_path)
    assert deltalake.DeltaTable(tmp_path / "comparisons").protocol().min_reader_version == 1
    assert stored(tmp_path, "comparisons")["key"].n_unique() == 2


def test_a_key_beyond_a_signed_integer_is_kept_whole(tmp_path):
    savi.compare(
        DATA.with_columns(key=pl.lit(2**64 - 1, pl.UInt64)), **OPTIONS | {"by": "key", "lag": 1}
    ).write(tmp_path)
    assert stored(tmp_path, "comparisons")["key"][0] == decimal.Decimal(2**64 - 1)


def test_a_new_result_replaces_the_old_one_whole(result, tmp_path):
    result.write(tmp_path)
    other = savi.compare(DATA, **OPTIONS | {"by": "lead"})
    other.write(tmp_path)
    assert_same(stored(tmp_path, "comparisons"), other.comparisons)
    assert stored(tmp_path, "paths").is_empty()
    savi.load(tmp_path).report(tmp_path / "report.html")


def test_the_notices_are_stored_and_replaced(result, tmp_path):
    result.write(tmp_path)
    assert stored_notices(tmp_path) == Counter(result.notices) != {}
    rows = archive(days=300, gaps=0).filter(site="north", lead=1)
    quiet = savi.compare(rows, forecasts=["b", "c"], outcome="y", time="day", lag=1)
    quiet.write(tmp_path)
    table = pl.read_delta(str(tmp_path / "notices"))
    assert table.schema == dict.fromkeys(["code", "level", "text"], pl.String)
    assert stored_notices(tmp_path) == Counter(quiet.notices) != Counter(result.notices)


@pytest.mark.parametrize("stranger", ["folder", "file", "table", "the output is a table", "another kind"])
def test_what_is_not_ours_is_left_alone(stranger, result, tmp_path):
    if stranger == "folder":
        (tmp_path / "overall").mkdir()
        (tmp_path / "overall/.notes").touch()
    elif stranger == "file":
        (tmp_path / "comparisons").write_text("mine")
    elif stranger == "another kind":
        savi.calibration(DATA, **OPTIONS).write(tmp_path)
    else:
        result.comparisons.write_delta(tmp_path / "comparisons" if stranger == "table" else tmp_path)
    before = fingerprint(tmp_path)
    with pytest.raises(savi.InputError, match=r"another output|Give a folder"):
        result.write(tmp_path)
    assert fingerprint(tmp_path) == before
