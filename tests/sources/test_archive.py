"""Nothing changes an archive once it is resolved, and no notice of its files is lost."""

import copy
import dataclasses

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.archive import Archive, resolve
from savi_spark.sources.decode import decode, stored_contents
from savi_spark.sources.layouts.layout import Source
from savi_spark.spec.options import Spec
from savi_spark.support.notices import settled
from tests.helpers import OPTIONS, archive, assert_same
from tests.sources.layouts.backtests import backtest
from tests.sources.layouts.logs import LONG, logged, requests
from tests.sources.layouts.test_layouts import business_days, hub


def _grid(_):
    xarray = pytest.importorskip("xarray")
    places = {"time": np.arange(20).astype("M8[D]").astype("M8[ns]"), "lat": [0.0, 1.0], "lon": [0.0, 1.0]}
    values = np.random.default_rng(0).normal(size=(3, 20, 2, 2))
    fields = {name: (list(places), field) for name, field in zip("aby", values, strict=True)}
    options = {"forecasts": ["a", "b"], "outcome": "y", "score": "absolute"}
    return xarray.Dataset(fields, places), options


def _with_a_level_of_one_model(model, rows):
    more = rows.filter(output_type_id="0.75").with_columns(output_type_id=pl.lit("0.9"))
    return pl.concat([rows, more]) if model == "t-a" else rows


def _with_a_gap(rows):
    return rows.drop("horizon").filter(pl.int_range(pl.len()) != 5)


# Each case makes a source with its options, and has the codes that decoding gives.
CASES = {
    "wide": (lambda _: (archive(days=20), OPTIONS | {"filter": "round(a) < 2"}), []),
    "log": (lambda _: (logged(requests(60)), LONG | {"time": "ts"}), ["requests_paired"]),
    "inference": (
        lambda _: (logged(requests(60)), LONG | {"time": "ts", "layout": "inference"}),
        ["requests_paired"],
    ),
    "nixtla": (lambda _: (_with_a_gap(business_days()), {"layout": "nixtla"}), ["horizons_by_time"]),
    "mmf": (lambda _: (backtest(range(12)), {"layout": "mmf"}), ["latest_run", "lags_of_horizons"]),
    "hubverse": (
        lambda folder: (hub(folder, gap=14, change=_with_a_level_of_one_model), {}),
        ["unshared_levels"],
    ),
    "grid": (_grid, []),
}


def opened(data, options, *, is_nightly=False):
    return resolve(Source(PolarsEngine({}), data, Spec.of(options), is_nightly))


def snapshot(resolved):
    layout = resolved.layout
    return copy.deepcopy(
        [
            (resolved.spec, resolved.notices, resolved.columns),
            (layout.spec, layout.notices, layout.lags, layout.beside_outcomes, list(vars(layout))),
            [(id(table), table.notices) for table in resolved.tables],
            [(options.spec, options.conditions) for options in resolved.row_options],
        ]
    )


@pytest.mark.parametrize("case", CASES)
def test_a_whole_run_leaves_the_archive_as_it_was_resolved(case, tmp_path, monkeypatch):
    seen, make = [], Archive.__init__

    def recorded(self, *fields):
        make(self, *fields)
        seen.append((self, snapshot(self)))

    monkeypatch.setattr(Archive, "__init__", recorded)
    data, options = CASES[case][0](tmp_path)
    savi.compare(data, **options)
    ((resolved, before),) = seen
    assert snapshot(resolved) == before
    for frozen in (resolved, resolved.layout):
        with pytest.raises(dataclasses.FrozenInstanceError):
            frozen.spec = None


@pytest.mark.parametrize("case", CASES)
def test_decoding_twice_gives_the_same(case, tmp_path):
    make, codes = CASES[case]
    resolved = opened(*make(tmp_path))
    first, second = decode(resolved), decode(resolved)
    assert [notice.code for notice in first.contents.notices] == codes
    assert first.contents == second.contents
    assert (first.canonical.spec, first.canonical.lags) == (second.canonical.spec, second.canonical.lags)


def test_a_night_that_reads_no_row_has_the_notices_and_the_awaited_models_of_its_inventory(tmp_path):
    folder = hub(tmp_path, change=_with_a_level_of_one_model)
    log = LONG | {"time": "ts", "forecasts": ["1", "2", "3"]}
    for data, options, awaited in ((folder, {}, set()), (logged(requests(60), delay=0), log, {"3"})):
        table = decode(opened(data, options, is_nightly=True))
        later = opened(data, options, is_nightly=True)
        stored = stored_contents(later, table.contents.inventory, table.forecasts.reading)
        assert stored == dataclasses.replace(table.contents, native_types={})
        assert stored.awaited == awaited


def test_a_wide_table_shows_its_awaited_models_to_a_night_that_reads_rows(tmp_path):
    archive(days=5).write_delta(tmp_path)
    resolved = opened(tmp_path, OPTIONS | {"forecasts": ["a", "b", "new"]}, is_nightly=True)
    table = decode(resolved)
    contents = stored_contents(resolved, table.contents.inventory, table.forecasts.reading, [table.contents])
    assert contents.awaited == {"new"}


@pytest.mark.parametrize("path", ["model-output/t-a/all.csv", "target-data/oracle-output.csv"])
def test_a_hub_keeps_the_notices_of_its_files(path, tmp_path):
    file = hub(tmp_path) / path
    file.write_bytes(file.read_text().replace("inc", "incé", 1).encode("cp1252"))
    assert any("cp1252" in notice.text for notice in opened(tmp_path, {}).notices)


@pytest.mark.parametrize(
    ("form", "kind"), [("csv", pl.Float64), ("parquet", pl.Float32), ("arrow", pl.Float64)]
)
def test_a_hub_has_the_missing_codes_of_any_table(form, kind, tmp_path):
    def compared(name, gap, **options):
        def change(model, rows):
            is_gap = (pl.col("reference_date").dt.day() < 8) & (model == "t-a")
            return rows.with_columns(value=pl.when(is_gap).then(gap).otherwise("value").cast(kind))

        return savi.compare(hub(tmp_path / name, change=change, forms={"t-a": form}), **options).comparisons

    coded = compared("coded", -999.9, missing=["-999.9"])
    assert_same(coded, compared("null", None))
    assert coded["rows"].max() < 30


def test_a_refusal_lists_the_warning_on_an_expression_once():
    resolved = opened(archive(days=5), OPTIONS | {"filter": "round(a) < 2"})
    (doubt,) = resolved.notices
    with pytest.raises(savi.InputError) as strict, resolved.refusals_explained():
        settled(resolved.notices, (), strict=True)
    with pytest.raises(savi.InputError) as other, resolved.refusals_explained():
        raise savi.InputError("The source is empty.")
    assert str(strict.value).count(doubt.text) == str(other.value).count(doubt.text) == 1
