"""In a catalog a night skips some queries, and still announces each discovery once."""

import pytest

import savi_spark as savi
from savi_spark.nightly import runs
from tests.engines.spark.test_catalog import as_in_production, catalog  # noqa: F401
from tests.helpers import OPTIONS, archive
from tests.nightly.test_nightly import days

pytestmark = pytest.mark.spark
ROWS = archive(days=200, gaps=0, sites=("north",)).select("day", "site", "lead", "y", "a", "b", "c")


def test_the_news_of_a_run_that_crashed_before_its_log_is_announced_once(catalog, monkeypatch):  # noqa: F811
    catalog.output = catalog.schema
    found = savi.compare(ROWS, **OPTIONS).comparisons["discovery"].count()

    def night(first, end):
        catalog.append(days(first, end, ROWS))
        return catalog.night()

    def crash(*arguments):
        raise KeyboardInterrupt

    assert night(0, 3).new_discoveries == 0
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runs, "log", crash)
        night(3, 199)
    run = night(199, 200)
    assert (run.new_discoveries, "unfinished" in run.reason) == (found, True)
    assert catalog.sql("SELECT * FROM $.history").count() == found > 0
    notices = catalog.sql("SELECT code, level, text, run_id FROM $.notices").collect()
    assert {(savi.Notice(*row[:3]), row.run_id) for row in notices} == {
        (notice, run.run_id) for notice in run.notices
    }
