"""A totals row or a units row is refused by that name, and rows that only resemble one are data."""

import csv

import openpyxl
import polars as pl
import pytest

import savi_spark as savi

HEADER = ["name", "t", "site", "y", "a", "b"]
ROWS = [[f"r{t}", t, "Oslo", t % 2, 0.25, 0.5] for t in range(1, 21)]
SUMS = [10, 5, 10]
OPTIONS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": "site", "score": "absolute"}


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(rows):
        path = tmp_path / f"in.{request.param}"
        if request.param == "csv":
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([HEADER, *rows])
        else:
            book = openpyxl.Workbook()
            for row in (HEADER, *rows):
                book.active.append(row)
            book.save(path)
        return path

    return save


def groups(path, **options):
    result = savi.compare(path, **OPTIONS | options)
    assert "totals" not in result.verdict
    return result.comparisons.select("site", "rows").rows()


TOTALS = {
    "label for a time": [[None, "Total", None, *SUMS]],
    "label for a key": [[None, None, "Grand total", *SUMS]],
    "label in an unused column": [["Sum:", None, None, *SUMS]],
    "average": [["AVERAGE", None, None, 0.5, 0.25, 0.5]],
    "no label": [[None, None, None, *SUMS]],
    "time summed too": [[None, 210, None, *SUMS]],
    "before a footnote": [["Total", None, None, *SUMS], ["Source: us", *[None] * 5]],
}


@pytest.mark.parametrize("form", TOTALS)
def test_a_totals_row(form, saved):
    path = saved(ROWS + TOTALS[form])
    with pytest.raises(
        savi.InputError, match=r"Row (21 after the header|22) of .* is a totals row: .*\nRemove"
    ):
        groups(path)
    assert groups(path, filter="site = 'Oslo'") == [("Oslo", 20)]


@pytest.mark.parametrize(
    "units",
    [
        [None, "UTC", None, "mm", "mm", "mm"],
        [None, None, None, None, "(%)", "(%)"],
        ["-", "yyyy-mm-dd", "-", "[K]", "[K]", "[K]"],
        [None, None, None, "m s-1", "m/s", "°C"],
        [None, None, None, "cases", "-", "-"],
    ],
)
def test_a_units_row(units, saved):
    path = saved([units, *ROWS])
    with pytest.raises(savi.InputError, match=r"Row (1 after the header|2) of .* is a units row: .*\nRemove"):
        groups(path)
    assert groups(path, filter="site = 'Oslo'") == [("Oslo", 20)]


def test_groups_named_like_units_and_totals_are_data(saved):
    rows = [["UTC", 1, "mm", 1, 0.5, 0.5], *ROWS, ["Total", 20, "Total", 11, 5.5, 10.5]]
    assert groups(saved(rows)) == [("Oslo", 20), ("Total", 1), ("mm", 1)]


def test_a_time_that_leaps_is_data(saved):
    assert groups(saved([*ROWS, ["r", 210, "Oslo", 1, 0.25, 0.5]])) == [("Oslo", 21)]


def test_a_row_that_only_lacks_its_time_is_not_called_a_total(saved):
    with pytest.raises(savi.InputError, match="Column 't' has missing times"):
        groups(saved([*ROWS, ["r", None, "Oslo", 1, 0.25, 0.5]]))


def test_a_misspelled_time_in_a_group_called_total_is_not_called_a_total(saved):
    with pytest.raises(savi.InputError, match="Column 't' cannot be read"):
        groups(saved([*ROWS, ["r", "21st", "Total", 1, 0.25, 0.5]]))


def test_sums_with_a_time_and_no_key_are_warned_of(saved):
    result = savi.compare(saved([*ROWS, [None, 20, None, *SUMS]]), **OPTIONS)
    assert "looks like a totals row" in result.verdict
    assert result.comparisons["rows"].to_list() == [20, 1]


def test_a_total_among_the_outcomes_matches_no_forecast(saved):
    forecasts = pl.DataFrame(ROWS, HEADER, orient="row").drop("y")
    outcomes = saved([*ROWS, ["Total", None, None, *SUMS]])
    assert groups(forecasts, outcomes=outcomes, on="t") == [("Oslo", 20)]


@pytest.mark.parametrize("saved", ["xlsx"], indirect=True)
def test_a_stray_cell_under_a_column_is_named(saved):
    with pytest.raises(savi.InputError, match=r"The cell E30 of .* stands alone"):
        groups(saved([*ROWS, *[[]] * 8, [None, None, None, None, 7]]))


def test_a_short_totals_row_in_aligned_text(tmp_path):
    lines = [" ".join(map(str, row)) for row in (HEADER, *ROWS, ["Total", *SUMS])]
    (path := tmp_path / "in.txt").write_text("\n".join(lines))
    with pytest.raises(savi.InputError, match=r"(?s)Row 21 .* totals row"):
        groups(path)
