"""A grid's notices have codes, and reading the grid does not change what it said on opening."""

import numpy as np
import pytest
import xarray as xr

import savi_spark as savi
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.tables import Request
from savi_spark.sources.grids.grid import Grid
from savi_spark.spec.options import Spec
from tests.sources.grids.truths import compared, field, off_by_1_and_2, perfect

Y = field()
MODELS = off_by_1_and_2(perfect(Y))
# Each model has weights of its own, which is found out only when they are read.
WEIGHTED = {
    name: model.to_dataset().assign(w=("lat", np.arange(1.0, 4) ** power))
    for power, (name, model) in enumerate(MODELS.items())
}


def codes(notices):
    return [notice.code for notice in notices]


def test_what_comes_up_in_a_read_is_given_with_each_such_read_and_no_other():
    spec = Spec.of({"forecasts_from": WEIGHTED, "outcome": "t", "score": "mae", "weight": "w"})
    grid = Grid(PolarsEngine({}), Y, spec)
    for _ in range(2):
        assert codes(grid.read(Request(["a", "t", "w"])).notices) == ["variable_in_several_models"]
        assert not grid.read(Request(["a", "t"])).notices
        assert codes(grid.opening_notices) == ["grid_understood"]
        assert not grid.notices


def test_a_warning_from_a_read_stops_strict_unless_it_is_accepted():
    with pytest.raises(savi.InputError, match="variable_in_several_models"):
        compared(Y, WEIGHTED, weight="w", strict=True)
    result = compared(Y, WEIGHTED, weight="w", strict=True, accept=["variable_in_several_models"])
    assert codes(result.notices).count("variable_in_several_models") == 1


def test_valid_times_that_disagree_are_told_of_once():
    late = MODELS["a"]["init_time"] + 2 * MODELS["a"]["step"]
    models = {name: model.rename(name).assign_coords(valid_time=late) for name, model in MODELS.items()}
    result = savi.compare(xr.Dataset(models), outcomes=Y, forecasts=["a", "b"], outcome="t", score="mae")
    assert codes(result.notices).count("valid_time_disagrees") == 1


def test_files_that_overlap_are_refused_by_their_earliest_shared_time(tmp_path):
    Y[:40].to_netcdf(tmp_path / "early.nc")
    Y[20:].to_netcdf(tmp_path / "late.nc")
    with pytest.raises(savi.InputError, match="has the time 2023-01-11 00:00:00"):
        compared(tmp_path / "*.nc", MODELS)
