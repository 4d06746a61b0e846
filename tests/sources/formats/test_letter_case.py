"""A column is found under another case only where it cannot be another column."""

import openpyxl
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same
from tests.nightly.jobs import Nightly

OLD = pl.DataFrame({"t": range(30), "y": [0, 1] * 15, "a": 0.2, "b": 0.5})
NEW = pl.DataFrame({"t": range(30, 40), "y": [0, 1] * 5, "a": 0.2, "b": 0.5, "A": 0.7})
COLUMNS = {"outcome": "y", "time": "t"}
each_form = pytest.mark.parametrize("form", ["csv", "xlsx", "ndjson", "ipc", "parquet"])


def saved(folder, form, *parts):
    for index, rows in enumerate(parts):
        path = folder / f"{index}.{form}"
        if form == "xlsx":
            book = openpyxl.Workbook()
            for row in (rows.columns, *rows.rows()):
                book.active.append(row)
            book.save(path)
        else:
            getattr(rows, f"write_{form}")(path)
    return folder


@each_form
@pytest.mark.parametrize("forecasts", [["a", "b", "A"], ["b", "A"]])
@pytest.mark.parametrize("parts", [(OLD, NEW), (NEW, OLD)], ids=["old first", "new first"])
def test_a_file_that_lacks_a_model_does_not_borrow_another(form, forecasts, parts, tmp_path):
    found = savi.compare(saved(tmp_path, form, *parts), forecasts=forecasts, **COLUMNS).comparisons
    whole = pl.concat([OLD, NEW], how="diagonal")
    assert_same(found, savi.compare(whole, forecasts=forecasts, **COLUMNS).comparisons)
    assert found.filter(model_a="b", model_b="A")["rows"].item() == 10


@each_form
def test_a_spelling_that_is_asked_for_is_not_lent(form, tmp_path):
    with pytest.raises(savi.InputError, match="no column 'A'"):
        savi.compare(saved(tmp_path, form, OLD), forecasts=["a", "A"], **COLUMNS)


@each_form
def test_harmless_differences_of_case_are_forgiven(form, tmp_path):
    later = NEW.drop("A")
    source = saved(tmp_path, form, OLD, later.rename(str.upper))
    found = savi.compare(source, forecasts=["a", "b"], **COLUMNS).comparisons
    assert_same(found, savi.compare(pl.concat([OLD, later]), forecasts=["a", "b"], **COLUMNS).comparisons)


def test_one_column_does_not_stand_for_two_models(tmp_path):
    source = saved(tmp_path, "csv", OLD.rename({"a": "Gfs"}))
    with pytest.raises(savi.InputError, match=r"'Gfs' .* could be 'gfs' or 'GFS'"):
        savi.compare(source, forecasts=["gfs", "GFS"], **COLUMNS)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_night_does_not_borrow_what_an_earlier_file_tells_apart(form, tmp_path):
    job = Nightly(tmp_path, forecasts=["b", "A"], by=[], lag=1, **COLUMNS)
    job.source.mkdir()
    saved(job.source, form, NEW)
    job.run()
    getattr(OLD.with_columns(pl.col("t") + 40), f"write_{form}")(job.source / f"1.{form}")
    job.check(job.run())
    assert savi.load(job.output).comparisons["rows"].item() == 10
