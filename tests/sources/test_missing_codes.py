"""One archive with missing codes gives one answer, in whatever type it is stored and however it is read."""

import itertools

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.formats.missing_codes import nan_for_codes, stored_codes
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import may_have_scored_codes, type_columns
from savi_spark.spec.options import Spec
from tests import naive
from tests.helpers import assert_matches, assert_same, stored
from tests.routing.test_running import route_of
from tests.sources.expressions.evaluating import values

CODES = ["-999.9", "9.96921e36", "1e20", "-9999"]
VALUES = ["a", "b", "y", "w"]
# One site is named like a code, which a key never is.
PLACES = {"time": range(24), "site": [-9999, 1], "cell": range(9)}
ASKED = {"outcome": "y", "time": "time", "by": ["site"], "lag": 1, "weight": "w", "score": "absolute"}
WIDE = ASKED | {"forecasts": ["a", "b"]}
# Each way to store a number has the types that it passes through, and the codes that those can hold.
STORAGES = {
    "float16": ([pl.Float16], ["-999.9", "-9999"]),
    "float32": ([pl.Float32], CODES),
    "float64": ([pl.Float64], CODES),
    "widened": ([pl.Float32, pl.Float64], CODES),
    "integers": ([pl.Int32], ["-9999"]),
    "decimals": ([pl.String, pl.Decimal(38, 18)], ["-999.9", "-9999"]),
    "text": ([pl.Float32, pl.String], CODES),
}
NUMERIC = [storage for storage in STORAGES if storage != "text"]
OF_GRIDS = [storage for storage in NUMERIC if storage != "decimals"]
SEEDS = range(2)


def truth(seed):
    """Small whole numbers, which every type holds exactly, with a tenth of each column missing."""
    random = np.random.default_rng(seed)
    places = pl.DataFrame(list(itertools.product(*PLACES.values())), list(PLACES), orient="row")
    shape = (len(places), len(VALUES))
    numbers = np.where(random.random(shape) < 0.1, np.nan, random.integers(1, 40, shape))
    return places.hstack(pl.DataFrame(numbers, VALUES).fill_nan(None))


def with_codes(rows, storage, names=VALUES):
    """Put a random code in each gap, and then store the columns."""
    types, codes = STORAGES[storage]
    random = np.random.default_rng(0)
    for name in names:
        column = rows[name].fill_null(pl.Series(random.choice(codes, len(rows)).astype(float)))
        for kind in types:
            column = column.cast(kind)
        rows = rows.with_columns(column)
    return rows


def wide(rows, folder):
    return rows, WIDE


def long(rows, folder):
    rows = rows.unpivot(["a", "b"], index=[*PLACES, "y", "w"], variable_name="model")
    return rows, ASKED | {"model": "model", "value": "value", "ids": ["cell"]}


def derived(rows, folder):
    """The arithmetic would turn a code into a number that is none."""
    rows = rows.rename({"a": "a0", "y": "y0"})
    return rows, WIDE | {"derive": {"a": "(a0 + 1) * 2 - a0 - 2", "y": "(y0 + 1) * 2 - y0 - 2"}}


def second_table(rows, folder):
    return rows.drop("y"), WIDE | {"outcomes": rows.select(*PLACES, "y"), "on": list(PLACES)}


def csv_file(rows, folder):
    rows.write_csv(folder / "rows.csv")
    return folder / "rows.csv", WIDE


def grid(rows, folder):
    xr = pytest.importorskip("xarray")
    shape = [len(labels) for labels in PLACES.values()]
    fields = {name: (list(PLACES), rows[name].to_numpy().reshape(shape)) for name in VALUES}
    return xr.Dataset(fields, {name: list(labels) for name, labels in PLACES.items()}), WIDE


def assert_right(result, rows):
    assert_matches(result.comparisons, naive.compare(rows, **WIDE)["comparisons"])


@pytest.mark.parametrize("way", [wide, long, derived, second_table])
@pytest.mark.parametrize("storage", STORAGES)
def test_every_way_to_read_a_table_gives_the_answer_of_the_truth(storage, way, tmp_path):
    for rows in map(truth, SEEDS):
        source, options = way(with_codes(rows, storage), tmp_path)
        assert_right(savi.compare(source, **options, missing=CODES), rows)


@pytest.mark.parametrize("storage", ["float32", "float64", "widened", "integers", "decimals"])
def test_so_does_a_text_file_that_was_written_from_any_type(storage, tmp_path):
    source, options = csv_file(with_codes(truth(0), storage), tmp_path)
    assert_right(savi.compare(source, **options, missing=CODES), truth(0))


@pytest.mark.parametrize("route", ["grid_sums/stream", "rows/stream"])
@pytest.mark.parametrize("storage", OF_GRIDS)
def test_so_does_a_grid(storage, route, force, tmp_path):
    force(route)
    for rows in map(truth, SEEDS):
        source, options = grid(with_codes(rows, storage), tmp_path)
        result = savi.compare(source, **options, missing=CODES)
        assert route_of(result) == route
        assert_right(result, rows)


@pytest.mark.spark
@pytest.mark.parametrize(
    ("storage", "way", "route"),
    [
        *((storage, wide, "sql_sums/driver") for storage in STORAGES),
        ("float32", long, "sql_sums/driver"),
        ("float32", derived, "rows/shuffle"),
    ],
)
def test_so_does_spark(storage, way, route, spark, force, tmp_path):
    source, options = way(with_codes(truth(0), storage), tmp_path)
    force(route)
    with savi.compare(source, **options, missing=CODES, engine="spark") as result:
        assert route_of(result) == route
        assert_right(result, truth(0))


def test_so_do_files_of_both_precisions_that_are_read_as_one(tmp_path):
    rows = truth(0)
    with_codes(rows[:200], "float32").write_parquet(tmp_path / "1.parquet")
    with_codes(rows[200:], "float64").write_parquet(tmp_path / "2.parquet")
    assert_right(savi.compare(tmp_path, **WIDE, missing=CODES), rows)


@pytest.mark.parametrize("storage", ["float32", "integers", "text"])
def test_so_does_a_nightly_job_that_resumes(storage, tmp_path):
    rows, source = truth(0), tmp_path / "source"
    for night in with_codes(rows, storage).iter_slices(len(rows) // 2):
        night.write_delta(source, mode="append")
        run = savi.run(source=source, output=tmp_path / "out", settle=2, missing=CODES, **WIDE)
    assert run.reason is None
    assert_matches(stored(tmp_path / "out", "comparisons"), naive.compare(rows, **WIDE)["comparisons"])


@pytest.mark.parametrize(
    ("storage", "engine"),
    [
        *((storage, "polars") for storage in NUMERIC),
        pytest.param("float32", "spark", marks=pytest.mark.spark),
    ],
    indirect=["engine"],
)
def test_a_code_in_a_list_makes_that_forecast_missing(storage, engine):
    """The two members are alike, so the ensemble's score is the absolute error."""
    rows = with_codes(truth(0), storage)
    whole = with_codes(truth(0).fill_null(1), storage)
    rows = rows.with_columns(pl.concat_list(name, whole[name]).alias(name) for name in "ab")
    with savi.compare(rows, **WIDE | {"score": "crps"}, missing=CODES, engine=engine) as result:
        expected = naive.compare(truth(0), **WIDE)["comparisons"]
        assert_matches(result.comparisons, expected.select("site", "model_b", "rows", "loss_a", "loss_b"))


@pytest.mark.parametrize("storage", ["float32", "integers", "text"])
def test_counterfactual_takes_a_code_for_null_in_forecasts_outcomes_and_features(storage):
    rows = truth(0)
    options = {"forecasts": ["a", "b"], "outcome": "y", "score": "absolute", "features": ["w"]}
    options |= {"learner": "linear"}
    coded = with_codes(rows, storage)
    if storage == "text":  # In a frame, a feature that is text holds categories.
        coded = coded.with_columns(pl.col("w").cast(pl.Float32))
    found = savi.counterfactual(coded, **options, missing=CODES)
    assert_same(found.comparisons, savi.counterfactual(rows, **options).comparisons, 1e-6)


@pytest.mark.parametrize(
    ("code", "kind", "data", "is_missing"),
    [
        ("-999.9", "i4", [-999, -1000], False),
        ("300", "i1", [44, 127], False),
        ("1e40", "f4", [np.inf], False),
        ("1e-50", "f4", [0], False),
        ("99999999", "f8", [1e8], False),
        ("99999999", "f4", [99999999], True),
        ("-999.9", ">f4", [-999.9], True),
        ("9.96921e36", "f8", [9.969209968386869e36], True),
        ("9.969209968386869e36", "f8", [9.96921e36], True),
        ("inf", "f4", [np.inf], True),
    ],
)
def test_a_code_matches_only_what_its_type_would_store_for_it(code, kind, data, is_missing):
    assert np.isnan(nan_for_codes(np.array(data, kind), [code])).tolist() == [is_missing] * len(data)


@pytest.mark.parametrize(
    ("storage", "code", "is_in_doubt"),
    [("float32", "-999.9", True), ("float32", "-9999", False), ("float64", "-999.9", False)],
)
def test_a_reading_from_a_release_is_in_doubt_only_if_a_code_is_rounded(storage, code, is_in_doubt):
    raw = RawTable(with_codes(truth(0), storage).lazy())
    columns = {"y": InputColumn("y", ReadAs.OUTCOME, Role.CASE_VALUE)}
    spec = Spec.of({"missing": code})
    of_a_release = type_columns(PolarsEngine({}), raw, columns, Spec()).reading
    assert may_have_scored_codes(of_a_release, columns, spec) == is_in_doubt
    assert not may_have_scored_codes(
        type_columns(PolarsEngine({}), raw, columns, spec).reading, columns, spec
    )


def test_a_word_or_a_type_without_numbers_has_no_stored_code():
    assert stored_codes(["?", "nan"], pa.float64()) == stored_codes(CODES, pa.date32()) == ()


def test_an_expression_sees_no_code_in_a_list_and_every_number_in_a_key():
    lists = {"x": pl.Series([[1, -999.9]], dtype=pl.List(pl.Float32))}
    assert values("element_at(x, 2) IS NULL", lists, missing=CODES) == [True]
    sites = {"site": ["-9999", "1"]}
    assert values("site < 0", sites, untyped=["site"], by=["site"], missing=CODES) == [True, False]
    assert values("site < 0", sites, untyped=["site"], missing=CODES) == [None, False]


@pytest.mark.parametrize("spelling", ["%.6f", "%.9g", "%.18e"])
def test_a_code_is_found_in_text_that_was_printed_from_single_precision(spelling, tmp_path):
    rows = np.array([[day, 1, 3, 2 if day % 4 else -999.9] for day in range(20)], np.float32)
    np.savetxt(tmp_path / "rows.csv", rows, ["%d", *[spelling] * 3], ",", header="t,a,b,y", comments="")
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "score": "mae", "missing": -999.9}
    assert savi.compare(tmp_path / "rows.csv", **options).comparisons["rows", "loss_a"].row(0) == (15, 1)


def test_a_tiny_code_does_not_match_the_zero_that_six_decimals_would_make_of_it():
    assert 0 not in stored_codes(["1e-10"], pa.float64())
