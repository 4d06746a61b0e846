"""On tables a region without rows is warned of, and only regions that are all empty are refused."""

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, assert_same
from tests.nightly.jobs import Nightly

LATITUDE = pl.when(site="north").then(50.0).otherwise(0.0)
DATA = archive(days=40).with_columns(lat=LATITUDE)
WARNING = "Warning: the region 'southern' holds no usable row, so it has no result. A box is SOUTH:NORTH"


def test_an_empty_region_is_named_and_the_others_have_their_results():
    result = savi.compare(DATA, **OPTIONS, regions=["global", "southern"])
    assert result.notes[0].startswith(WARNING)
    assert_same(result.comparisons, savi.compare(DATA, **OPTIONS, regions=["global"]).comparisons)


def test_so_it_is_in_a_counterfactual():
    keys = {
        "forecasts": ["a", "b"],
        "outcome": "y",
        "abstention_columns": ["p", "q"],
        "loss_columns": ["u", "v"],
    }
    result = savi.counterfactual(DATA.with_columns(p=0.0, q=0.0), **keys, regions=["global", "southern"])
    assert result.notes[0].startswith(WARNING)


def test_regions_that_are_all_empty_are_refused():
    with pytest.raises(savi.InputError, match=r"regions 'southern', 'pole' hold no place .* A box is"):
        savi.compare(DATA, **OPTIONS, regions=["southern", "pole=80:90:0:360"])
    with pytest.raises(savi.InputError, match="The source is empty"):
        savi.compare(DATA, **OPTIONS, regions=["global", "southern"], filter="lead > 9")


def test_a_night_agrees_with_a_run_from_scratch_when_a_region_empties(tmp_path):
    job = Nightly(tmp_path, regions=["global", "northern"])
    job.append(DATA)
    assert "Warning" not in str(job.run())
    job.table.delete("lat > 20")
    run = job.check(savi.run(job.file(), verify=True))
    assert run.verified
    assert "the region 'northern' holds no usable row" in str(run)
