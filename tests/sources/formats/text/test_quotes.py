"""Rows that a stray quote has swallowed are refused, and prose with line breaks and commas is read."""

import csv

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same

OPTIONS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
ROWS = pl.DataFrame({"t": range(30), "y": np.arange(30) % 2, "a": 0.3, "b": 0.6, "note": "plain"})
PROSE = [
    "Costs:\n1,000, 2,000, 3,000\nend",
    "She had 1,360.\r\n\r\nAfter that, she has 1,360 - 142 = 1,218 left, or so.",
    "A list:\nred, green, blue, black, white\nred, green, blue, black, white",
]


@pytest.mark.parametrize("order", [ROWS.columns, ROWS.columns[::-1]], ids=["last", "first"])
@pytest.mark.parametrize("prose", PROSE)
def test_prose_in_quotes_is_one_cell(prose, order, tmp_path):
    rows = ROWS.with_columns(note=pl.when(t=7).then(pl.lit(prose)).otherwise("note")).select(order)
    with open(tmp_path / "in.csv", "w", newline="") as file:
        csv.writer(file).writerows([order, *rows.rows()])
    found = savi.compare(tmp_path / "in.csv", **OPTIONS)
    assert_same(found.comparisons, savi.compare(ROWS, **OPTIONS).comparisons)


@pytest.mark.parametrize("closing", ['12"', '"another', "never"])
@pytest.mark.parametrize("swallowed", [1, 2, 10])
def test_rows_after_a_stray_quote_are_refused(closing, swallowed, tmp_path):
    notes = ["plain"] * len(ROWS)
    notes[7], notes[7 + swallowed] = '"stray', closing
    ROWS.with_columns(note=pl.Series(notes)).write_csv(tmp_path / "in.csv", quote_style="never")
    with pytest.raises(savi.InputError, match="never closed"):
        savi.compare(tmp_path / "in.csv", **OPTIONS)
