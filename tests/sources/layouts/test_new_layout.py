"""A layout is one file and one line."""

import sys

import pytest

import savi_spark as savi
from savi_spark.sources import layouts
from savi_spark.sources.layouts import registry
from tests.helpers import archive, assert_same, savi_command, stored

DUEL = """
from savi_spark.sources.formats.tables import Request
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.sources.layouts.table import TableLayout


class Duel(TableLayout):
    name = "duel"

    @classmethod
    def recognises(cls, source):
        return "challenger" in source.table.columns(Request(()))

    @classmethod
    def guesses(cls, source):
        return [Guess("by", ["site"], "a duel is fought at each site")]

    @classmethod
    def open(cls, source):
        spec = source.spec.with_defaults(forecasts=["holder", "challenger"], outcome="y", time="day", lag=3)
        return cls.of_tables(source, spec)


LAYOUT = Duel
"""


@pytest.fixture
def duel(tmp_path, monkeypatch):
    (tmp_path / "duel.py").write_text(DUEL)
    monkeypatch.setattr(layouts, "__path__", [*layouts.__path__, str(tmp_path)])
    monkeypatch.setattr(registry, "LAYOUTS", (*registry.LAYOUTS, "duel"))
    yield
    del sys.modules[f"{layouts.__name__}.duel"]


def test_reading_init_and_the_nightly_job_all_use_it(duel, tmp_path):
    data = archive(days=40)
    names = {"holder": ["a"], "challenger": ["b"]}
    right = savi.compare(data, forecasts=names, outcome="y", time="day", by="site", lag=3).comparisons
    data.rename({"a": "holder", "b": "challenger"}).write_delta(source := tmp_path / "source")
    assert_same(savi.compare(source, by="site").comparisons, right)
    (job := tmp_path / "job.toml").write_text(savi_command("init", source).out)
    assert "a duel is fought at each site" in job.read_text()
    savi.run(job)
    assert_same(stored(tmp_path / "savi-results", "comparisons"), right)
