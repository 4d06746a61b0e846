import numpy as np
import polars as pl
import pytest
import xarray as xr
from matplotlib.colors import to_hex

import savi_spark as savi
from savi_spark.report import plots
from savi_spark.report.prepared import geometry
from savi_spark.report.prepared.shades import COLOURS, GREY
from tests.helpers import OPTIONS, archive
from tests.report.pages import data_of, labels_of, page_of
from tests.sources.grids.test_archives import compare_archive

HOSTILE = "<script>alert(1)</script>$\\frac{$ _x"


@pytest.fixture(scope="module")
def result():
    data = archive(days=200, sites=("north", HOSTILE, None)).rename({"a": "<b>$a^$"})
    return savi.compare(data, **OPTIONS | {"forecasts": ["<b>$a^$", "b", "c"]}, paths=True)


def shades_of(mesh):
    """Give the shade of each cell, and NaN where nothing is drawn."""
    shades = {colour: shade for shade, colour in COLOURS.items()}
    return np.array(
        [shades.get(to_hex(colour).upper(), np.nan) for colour in mesh.get_array().reshape(-1, 3)]
    )


def assert_nothing_is_clipped(figure):
    figure.draw_without_rendering()
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.02


def test_the_scorecard_tells_better_worse_and_undecided_apart(result):
    axes = result.plot("scorecard", pair=("b", "<b>$a^$")).axes[0]
    table = result.comparisons.filter(model_b="b")
    expected = table["discovery"].replace_strict({"<b>$a^$": "▲", "b": "▼"}, default=None).to_list()
    assert [text.get_text()[0] if text.get_text()[0] in "▲▼" else None for text in axes.texts] == expected
    side = table["discovery"].replace_strict({"<b>$a^$": 1, "b": -1}, default=0).to_numpy()
    alone = table["winner"].replace_strict({"<b>$a^$": 1, "b": -1}, default=0).to_numpy()
    depth = 2 + np.digitize(100 * (table["advantage"] / table["loss_b"]).abs(), [3, 10, 25])
    np.testing.assert_array_equal(shades_of(axes.collections[0]), np.where(side, side * depth, alone))
    tied = savi.compare(archive(days=5), **OPTIONS).plot("matrix").axes[0]
    assert {to_hex(colour).upper() for colour in tied.collections[0].get_array().reshape(-1, 3)} == {
        GREY,
        "#FFFFFF",
    }


def test_paths_are_drawn_for_the_group_that_is_asked_for(result):
    top, bottom = result.plot("paths", pair=("b", "c"), group={"site": None, "lead": 3}).axes
    rows = result.paths.filter(pl.col("site").is_null(), lead=3, model_a="b")
    np.testing.assert_allclose(top.lines[1].get_ydata(), rows["advantage"])
    np.testing.assert_allclose(bottom.lines[1].get_ydata() * np.log(10), rows["log_e_b"])


def test_the_map_marks_each_discovery_where_it_is():
    data = savi.datasets.weather_grid(lats=4, lons=8, leads=1)
    result = savi.compare(
        data, forecasts=["physics", "neural"], outcome="rain", time="date", by=["lat", "lon"]
    )
    for marks, model in zip(result.plot().axes[0].collections[1:], ("physics", "neural"), strict=True):
        assert sorted(map(tuple, marks.get_offsets())) == sorted(
            result.comparisons.filter(discovery=model).select("lon", "lat").rows()
        )


@pytest.mark.parametrize("kind", ["scorecard", "matrix", "paths"])
def test_long_names_clip_no_caption(kind):
    names = {own: f"{own} with a name as long as any that a hub has" for own in "abc"}
    data = archive(days=60).rename(names)
    assert_nothing_is_clipped(
        savi.compare(data, **OPTIONS | {"forecasts": list(names.values())}, paths=9).plot(kind)
    )


def test_a_scorecard_says_which_rows_it_leaves_out(result, monkeypatch):
    monkeypatch.setattr(plots, "MOST_LINES", 2)
    figure = result.plot("scorecard")
    assert len(figure.axes[0].get_yticklabels()) == 2
    assert "the 2 of 3 rows with the strongest" in " ".join(figure.legends[0].get_title().get_text().split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "map"}, "lat and lon"),
        ({"kind": "pie"}, "no picture 'pie'"),
        ({"pair": ("b", "z")}, "no pair"),
        ({"kind": "paths", "group": {"lead": 9}}, "no result"),
    ],
)
def test_pictures_that_cannot_be_drawn(result, arguments, message):
    with pytest.raises(savi.InputError, match=message):
        result.plot(**arguments)


@pytest.fixture(scope="module")
def by_region():
    return compare_archive(savi.datasets.weather_archive(days=120, leads=3, lats=8, lons=16))


def test_the_scorecard_of_a_grid_has_a_panel_for_each_region_and_the_change_in_rmse(by_region):
    panels = {axes.get_title(): axes for axes in by_region.plot("scorecard").axes if axes.get_title()}
    assert list(panels) == ["global", "tropics", "europe"]
    rows = [label.get_text() for label in panels["global"].get_yticklabels()]
    assert (len(rows), rows[0], rows[-1]) == (7, "geopotential 250 (m² s⁻²)", "2m_temperature (K)")
    row = by_region.comparisons.filter(region="global", variable="geopotential").row(0, named=True)
    change, rmse = panels["global"].texts[0].get_text().strip("▲▼△▽ ").split()
    assert float(rmse) == pytest.approx(row["loss_a"] ** 0.5, rel=0.01)
    assert float(change) == pytest.approx(100 - 100 * (row["loss_a"] / row["loss_b"]) ** 0.5, abs=0.5)


def test_the_page_has_the_scorecard_of_the_figure_also_from_stored_tables(by_region, tmp_path):
    by_region.write(tmp_path / "out")
    (data,) = data_of(page_of(savi.load(tmp_path / "out"), tmp_path))
    card, regions = data["card"], data["keys"][data["card"]["panel"]]
    figure = by_region.plot("scorecard")
    assert regions["labels"] == [axes.get_title() for axes in figure.axes[:3]]
    assert card["lines"] == [label.get_text() for label in figure.axes[0].get_yticklabels()]
    is_global = np.array(regions["codes"]) == 0
    np.testing.assert_array_equal(
        np.array(data["shade"])[is_global], shades_of(figure.axes[0].collections[0])
    )
    texts = [text.get_text().splitlines()[0] for text in figure.axes[0].texts]
    assert list(np.array(labels_of(card["text"]))[is_global]) == texts


@pytest.mark.parametrize("seed", range(3))
def test_a_reduced_grid_is_filled_with_its_own_cells_and_stations_are_not(seed):
    random = np.random.default_rng(seed)
    rings = 2 * random.integers(5, 20)
    counts = 20 + 4 * np.minimum(np.arange(rings), np.arange(rings)[::-1])
    lat = np.repeat(np.linspace(-85, 85, rings), counts)
    lon = np.concatenate([np.arange(count) * 360 / count for count in counts]).round(6)
    raster = geometry.raster_of(lat, lon, None, 100_000, is_gridded=bool(seed))
    assert raster.places.min() == 0
    rows, columns = np.searchsorted(raster.lat_edges, lat) - 1, np.searchsorted(raster.lon_edges, lon) - 1
    np.testing.assert_array_equal(raster.places[rows, columns], np.arange(len(lat)))
    scattered = random.uniform(40, 50, (2, 300)).round(seed + 1)
    assert geometry.raster_of(*scattered, None, 100_000, is_gridded=False) is None


def rotated_grid():
    j, i = np.meshgrid(np.arange(12.0), np.arange(16.0), indexing="ij")
    y, dims = np.random.default_rng(0).normal(size=(200, 12, 16)), ("time", "j", "i")
    places = {"TLAT": (dims[1:], 45 + j + i / 4, {"units": "degrees_north"})}
    places["TLONG"] = (dims[1:], (i - j / 3 - 5) % 360, {"units": "degrees_east"})
    size = np.where(i < 8, 0.01, 1.0)
    return xr.Dataset(
        {"a": (dims, y + 1), "b": (dims, y + 1 + size), "y": (dims, y, {"units": "mm"})}, places
    )


def test_a_curvilinear_map_is_solid_and_whole_with_coasts_and_honest_colours(tmp_path):
    grid = rotated_grid()
    result = savi.compare(grid, forecasts=["a", "b"], outcome="y", by=["TLAT", "TLONG"], score="absolute")
    (axes,) = result.plot().axes
    assert np.ptp(axes.get_xlim()) < 25
    assert np.isfinite(axes.lines[0].get_xydata()).sum() > 500
    mesh = axes.collections[0]
    east, north = np.moveaxis(mesh.get_coordinates()[:-1, :-1], -1, 0)
    i, j = np.linalg.solve([[1, -1 / 3], [1 / 4, 1]], [east.ravel() + 5, north.ravel() - 45])
    colours = mesh.get_array().reshape(-1, 3)
    assert (colours[(i > 0) & (i < 15) & (j > 0) & (j < 11)] < 1).any(axis=1).all()
    assert (colours[(i < -2) | (j > 13)] == 1).all()
    assert result.comparisons["discovery"].count() == 12 * 16
    is_inside, shades = (j > 0) & (j < 11), shades_of(mesh)
    assert set(shades[is_inside & (i > 0) & (i < 6.5)]) == {2}  # Tiny, though they are discoveries.
    assert set(shades[is_inside & (i > 8.5) & (i < 15)]) == {5}

    back = result.to_xarray()
    np.testing.assert_allclose(back["advantage"].isel(pair=0), (grid["b"] - grid["a"]).mean("time"))
    result.write(tmp_path)
    assert dict(savi.load(tmp_path).to_xarray().sizes) == {"cell": 12 * 16, "pair": 1}


def test_a_map_has_a_panel_for_three_leads_and_variables_are_not_mixed():
    archive = savi.datasets.weather_archive(days=20, leads=5, lats=4, lons=8)
    by = ["latitude", "longitude", "level", "prediction_timedelta"]
    figure = compare_archive(archive, by=by, regions=None).plot("map", group={"variable": "geopotential"})
    assert figure.get_suptitle().endswith("variable=geopotential, level=250")
    assert [axes.get_title() for axes in figure.axes] == [
        f"prediction_timedelta={own} hours" for own in (24, 72, 120)
    ]
    assert_nothing_is_clipped(figure)


def test_a_result_without_usable_rows_is_an_empty_dataset():
    result = savi.compare(archive(days=5).with_columns(y=pl.lit(None, pl.Int64)), **OPTIONS)
    assert dict(result.to_xarray().sizes) == {"site": 0, "lead": 0, "pair": 0}
