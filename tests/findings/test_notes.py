"""Advice on the method, and what is said of undecided comparisons."""

import re

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.findings.test_warnings import PLAIN
from tests.helpers import OPTIONS, archive
from tests.stats.test_error_rates import table


def said(data, **options):
    with savi.compare(data, **options) as result:
        return "\n".join(result.notes)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "Beyond lag 1, --method long_run"),
        ({"lag": 1, "by": "site"}, "On pooled rounds, --method adaptive"),
        ({"lag": 1, "score": "squared"}, "--method long_run suits this score"),
        ({"lag": 1}, None),
        ({"method": "range"}, None),
        ({"hypothesis": "every_round"}, None),
    ],
)
def test_advice_follows_the_shape_and_not_who_is_ahead(options, advice):
    data = archive()
    for own in (data, data.with_columns(b="a", c="a")):
        notes = said(own, **OPTIONS | options)
        assert advice in notes if advice else "Choose by the archive's shape" not in notes


def test_finer_times_are_said_to_need_a_larger_lag():
    data = archive(copies=4, leads=(1,))
    assert "needs a larger --lag" in said(data, **OPTIONS)
    assert "4 rounds share a value of 'day'" in said(data, **OPTIONS | {"time": ["day", "copy"], "lag": None})


@pytest.mark.parametrize("lag", [1, 4])
@pytest.mark.parametrize(
    "settings",
    [{"method": "range"}, {"method": "adaptive"}, {"method": "long_run", "min_rounds": 10}]
    + [{"method": method, "bound": 1} for method in ("bernstein", "hoeffding")],
)
def test_too_short_is_said_only_where_even_a_perfect_model_is_undecided(settings, lag):
    options = PLAIN | settings | {"score": "absolute", "lag": lag}
    perfect = table(y=np.ones((1, 400)), a=1.0, b=0.0)
    earliest = savi.compare(perfect, **options).comparisons["first_decided"].item() + 1
    even = table(y=np.arange(400)[None] % 2, a=1.0, b=0.0)
    assert "too short" not in said(even.head(earliest), **options)
    assert "too short" in said(even.head(earliest // 3), **options)


@pytest.mark.parametrize(
    "settings",
    [{"method": method, "lag": lag} for method in ("range", "bernstein", "adaptive") for lag in (1, 3)]
    + [{"method": "long_run"}, {"correction": "fwer"}, {"lasting": True}],
)
def test_the_estimate_is_near_what_a_steady_rate_then_takes(settings):
    y = np.random.default_rng(0).permutation(np.arange(200) < 108)
    data = table(y=np.tile(y, (10, 80)), a=0.7, b=0.3)

    def until(rounds):
        return savi.compare(data.filter(data["day"] < rounds), **PLAIN, **settings)

    more = re.search(r"Estimate: .* needs about ([\d,]+) more rounds", "".join(until(400).notes))
    needed = 400 + int(more[1].replace(",", ""))
    assert until(200 * int(0.7 * needed / 200)).comparisons["discovery"].count() == 0
    assert until(200 * int(1.3 * needed / 200)).comparisons["discovery"].count() == 10


def test_equal_models_and_decided_ones(engine):
    same = table(y=np.arange(600).reshape(3, 200) % 2, a=0.3, b=0.3)
    notes = said(same, **PLAIN, engine=engine)
    assert "over 1,000 times as long" in notes
    assert "too short" not in notes
    assert said(same.with_columns(a=0.05 + 0.9 * pl.col("y")), **PLAIN) == ""


def test_the_parts_of_a_date_are_one_time():
    day = pl.col("day").dt
    data = archive(copies=2, leads=(1,)).with_columns(year=day.year(), month=day.month(), day=day.day())
    options = OPTIONS | {"by": "site", "lag": None}
    assert "rounds share" not in (notes := said(data, **options | {"time": ["year", "month", "day"]}))
    assert "pools them safely" not in notes
    finer = said(data, **options | {"time": ["year", "month", "day", "copy"]})
    assert "--time year,month,day alone pools them safely" in finer
