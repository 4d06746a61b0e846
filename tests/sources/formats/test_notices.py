"""A read gives its notices with its rows, and changes nothing in the table."""

import pytest

import savi_spark as savi
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.opening import open_table
from savi_spark.sources.formats.tables import Request
from savi_spark.sources.formats.text.spellings import AmbiguousSpellingError
from savi_spark.sources.formats.union import UnionPart, UnionTable
from savi_spark.spec.options import Spec

OPTIONS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": ["site"], "score": "mae"}
REQUEST = Request(["t", "site", "y", "a", "b"])
HEADER = "t,site,y,a,b\n"


def with_a_short_row(time):
    return f"{HEADER}{time},x,1,2\n{time},z,1,2,3\n"


def with_totals():
    return HEADER + "".join(f"{time},x,1,2,3\n" for time in range(10, 15)) + "15,,5,10,15\n"


def codes(notices):
    return [notice.code for notice in notices]


def test_each_read_gives_the_notices_of_its_own_files(tmp_path):
    (tmp_path / "1.csv").write_text(with_a_short_row(1))
    (tmp_path / "2.csv").write_bytes(f"{HEADER}2,Zürich,1,2,3\n".encode("cp1252"))
    table = open_table(PolarsEngine({}), tmp_path, Spec.of(OPTIONS))
    assert codes(table.read(REQUEST).notices) == ["short_rows", "windows_encoding"]
    assert codes(table.read_some([table.files[1].path], REQUEST).notices) == ["windows_encoding"]
    assert not table.notices
    union = UnionTable(PolarsEngine({}), [UnionPart(table, {}, {"model": name}) for name in "mn"])
    assert codes(union.read(Request([*REQUEST.names, "model"])).notices) == ["short_rows", "windows_encoding"]


@pytest.mark.parametrize("more", [{}, {"derive": {"y": "y + 0"}}])
def test_the_cap_on_many_files_keeps_a_warning_of_each_code(more, tmp_path):
    for time in range(5):
        (tmp_path / f"{time}.csv").write_text(with_a_short_row(time))
    (tmp_path / "5.csv").write_text(with_totals())
    found = codes(savi.compare(tmp_path, **OPTIONS, **more).notices)
    assert [found.count(code) for code in ("short_rows", "totals_row", "more_on_files")] == [3, 1, 1]
    with pytest.raises(savi.InputError, match="looks like a totals row"):
        savi.compare(tmp_path, **OPTIONS, **more, strict=True, accept=["short_rows"])


@pytest.mark.parametrize(
    ("row", "option"), [('1,x,"1,234",2,3', "decimal"), ("01/02/2024,x,1,2,3", "date_format")]
)
def test_an_ambiguous_spelling_names_the_option_that_settles_it(row, option, tmp_path):
    (tmp_path / "rows.csv").write_text(f"{HEADER}{row}\n")
    with pytest.raises(AmbiguousSpellingError) as caught:
        savi.compare(tmp_path / "rows.csv", **OPTIONS)
    assert caught.value.option == option
