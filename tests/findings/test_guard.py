"""The guard on approximate discoveries, against a naive loop and simulated error rates."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars import engine as polars_engine
from savi_spark.folding.monitors.overlap import Overlap
from savi_spark.folding.plan import Plan
from tests import naive
from tests.helpers import assert_matches, assert_rate_within, assert_same, once_on_spark, stored
from tests.nightly.jobs import Nightly

RMSE = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": ["g"], "score": "rmse"}


def frame(**columns):
    """Each array has a row for each group, and the table is in time order."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    g, t = np.indices(shape)
    columns = {"g": g, "t": t} | columns
    return pl.DataFrame({name: np.broadcast_to(own, shape).T.ravel() for name, own in columns.items()})


def demand(seed, groups=12, rounds=130):
    """Sparse counts and skewed amounts. In some groups a is far better, and in some they are about equal."""
    random, size = np.random.default_rng(seed), (groups, rounds)
    mean = random.choice([0.03, 0.12, 0.3, 1.0], (groups, 1))
    y = np.where(mean < 1, random.poisson(mean, size), random.lognormal(-1.125, 1.5, size))
    b = mean * random.choice([1.5, 4, 9], (groups, 1)) + random.normal(0, 0.01, size)
    return frame(y=np.where(random.random(size) < 0.03, np.nan, y), a=0.5 * mean, b=b).fill_nan(None)


def guard_note(result):
    return next((note for note in result.notes if note.startswith("The guard")), None)


@pytest.mark.parametrize(
    ("options", "engine"),
    once_on_spark(
        {"margin": 0.02},
        {"lag": 2, "correction": "none"},
        {"lasting": True, "margin": 0.02},
        {"method": "long_run", "lag": 2, "correction": "fwer"},
        {"method": "long_run", "lasting": True, "correction": "none"},
        {"v_opt": 3, "lasting": True},
    ),
)
def test_discoveries_and_margins_are_those_of_a_naive_loop(options, engine, monkeypatch):
    data, options = demand(len(str(options))), RMSE | {"score": "squared", "min_rounds": 30} | options
    monkeypatch.setattr(polars_engine, "BATCH_VALUES", 1000)
    found, expected = savi.compare(data, **options, engine=engine), naive.compare(data, **options)
    assert_matches(found.comparisons, expected["comparisons"])
    assert_matches(found.overall, expected["overall"])
    assert 0 < expected["comparisons"]["discovery"].count() < expected["comparisons"]["winner"].count()


@pytest.mark.parametrize("options", [{}, {"correction": "none"}, {"lasting": True}])
def test_only_the_correction_changes_and_a_note_counts_what_is_held_back(options, monkeypatch):
    data = demand(1, groups=60)
    found = savi.compare(data, **RMSE, **options)
    table, note, verdict = found.comparisons, guard_note(found), found.verdict
    monkeypatch.setattr(Plan, "guard", None)
    unguarded = savi.compare(data, **RMSE, **options).comparisons
    changed = ["discovery", "adjusted_lower", "adjusted_upper"]
    assert_same(table.drop(changed), unguarded.drop(changed))
    held = unguarded["discovery"].count() - table["discovery"].count()
    assert held > 5 and f"held back the finding of {held} comparisons" in note
    assert "--method adaptive with --score squared:LOW,HIGH" in note and "the guard" in verdict


def test_the_exact_alternative_has_no_guard_and_decides():
    data = frame(y=np.random.default_rng(0).poisson(0.02, (1, 200)).clip(0, 1), a=0.03, b=0.9)
    assert savi.compare(data, **RMSE).comparisons["discovery"].item() is None
    exact = savi.compare(data, **RMSE | {"score": "squared:0,1"}, method="adaptive")
    assert (exact.comparisons["discovery"].item(), guard_note(exact)) == ("a", None)


def test_ready_made_losses_have_no_outcome_to_wait_for():
    random = np.random.default_rng(0)
    data = frame(a=random.normal(1, 1, (1, 200)), b=random.normal(2, 1, (1, 200)))
    for lasting in (False, True):
        result = savi.compare(data, forecasts=["a", "b"], time="t", score="loss", lasting=lasting)
        assert result.comparisons["discovery"].item() == "a"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"method": "long_run"}, {"lasting": True}, {"hypothesis": "periodwise", "lag": 2}]
)
def test_equally_good_models_on_sparse_and_skewed_outcomes_are_seldom_told_apart(options):
    random, failures = np.random.default_rng(0), []
    for _ in range(8):
        for y, mean in (
            (random.poisson(0.02, (1000, 120)), 0.02),
            (random.poisson(0.1, (1000, 200)), 0.1),
            (random.lognormal(0, 1.5, (1000, 120)), np.exp(1.125)),
        ):
            result = savi.compare(frame(y=y, a=0.5 * mean, b=1.5 * mean), **RMSE, **options)
            failures.append(result.comparisons["discovery"].count() > 0)
    assert_rate_within(failures, 0.05)


@pytest.mark.parametrize("lasting", [False, True])
def test_a_job_that_was_stored_without_the_guard_goes_on_and_says_so(lasting, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    y = np.vstack([random.poisson(0.02, 160), random.normal(0, 1, 160)])
    data = frame(y=y, a=0.0, b=np.array([[0.5], [2.0]]))
    job = Nightly(tmp_path, **RMSE, lag=None, lasting=lasting)
    job.append(data.filter(pl.col("t") < 150))
    with monkeypatch.context() as patch:
        patch.setattr(Plan, "guard", None)
        patch.setattr(Overlap, "applies", lambda plan: False)
        job.run()
    assert stored(job.output, "comparisons")["discovery"].to_list() == ["a", "a"]
    job.append(data.filter(pl.col("t") >= 150))
    run = job.run()
    assert (run.groups_recomputed, run.reason, run.withdrawn_discoveries) == (0, None, 1)
    assert stored(job.output, "comparisons")["discovery"].to_list() == [None, "a"]
    assert any("In 2 comparisons the guard" in note and "fewer rounds" in note for note in run.notes)
    assert not any("fewer rounds" in note for note in job.check(job.run(rebuild=True)).notes)
