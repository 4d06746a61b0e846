"""`forecasts_from`, `variables` and `regions` on tables."""

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, assert_same

DATA = archive(days=40, copies=2, gaps=0.05).with_columns(y=pl.col("y").first().over("day", "site", "copy"))
KEYS = ["day", "site", "lead", "copy"]
APART = OPTIONS | {"forecasts": None, "ids": "copy"}


def test_a_table_for_each_model_in_any_form(engine, tmp_path):
    DATA.select(*KEYS, y="a").write_csv(tmp_path / "a.csv")
    DATA.select(*KEYS, y="b").with_columns(pl.col("lead").cast(pl.Int8)).write_delta(tmp_path / "b")
    sources = {"a": tmp_path / "a.csv", "b": tmp_path / "b", "c": DATA.select(*KEYS, y="c").to_pandas()}
    sources["c"]["day"] = sources["c"]["day"].dt.date
    outcomes = DATA.filter(lead=1).select("day", "site", "copy", "y", "w")
    wide = DATA.drop("w").join(outcomes.drop("y"), ["day", "site", "copy"], nulls_equal=True)
    with savi.compare(outcomes, forecasts_from=sources, **APART, weight="w", engine=engine) as result:
        assert_same(result.comparisons, savi.compare(wide, **OPTIONS, weight="w").comparisons)


def test_several_variables():
    sources = {"one": DATA.select(*KEYS, y="a", amount="u"), "two": DATA.select(*KEYS, y="b", amount="v")}
    options = APART | {"outcome": None, "score": "absolute", "correction": "none"}
    found = savi.compare(DATA, forecasts_from=sources, variables=["y", "amount"], **options).comparisons
    alone = savi.compare(DATA, forecasts_from=sources, **options | {"outcome": "amount"}).comparisons
    assert_same(found.filter(variable="amount").drop("variable"), alone)
    assert len(found) == 2 * len(alone)


def test_regions_that_overlap(engine):
    north = (pl.col("site") == "north").fill_null(False)
    data = DATA.with_columns(
        Lat=pl.when(north).then(50).otherwise(0), lon=pl.when(north).then(355).otherwise(90)
    )
    options = OPTIONS | {"by": ["lead"]}
    parts = {
        "global": data,
        "europe": data.filter(north),
        "tropics": data.filter(~north),
        "mine": data.filter("chosen"),
    }
    stacked = pl.concat(part.with_columns(region=pl.lit(name)) for name, part in parts.items())
    regions = "global,europe=35:75:-12.5:42.5,tropics,mine=chosen"
    with savi.compare(data, **options, regions=regions, engine=engine) as result:
        assert_same(
            result.comparisons, savi.compare(stacked, **options | {"by": ["region", "lead"]}).comparisons
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forecasts_from": "a,b"}, "a source for each model"),
        ({"forecasts_from": {"a": DATA}, "outcomes": DATA}, "leave out --outcomes"),
        ({"forecasts_from": {"a": DATA, "b": DATA.drop("y")}, "forecasts": None}, "no column 'y'"),
        ({"variables": "y"}, "leave out --outcome"),
        ({"variables": "y", "outcome": None}, "needs a source for each model"),
        ({"regions": "tropics"}, "needs a column named lat or latitude"),
        ({"regions": "heavy=w"}, "must be 0 or 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(DATA, **OPTIONS | options)
