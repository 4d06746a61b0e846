"""Names suggest issue times and scores, and everyday names raise no false alarm."""

import pytest

from savi_spark.sources.column_names import (
    is_named_like_a_loss,
    is_named_like_a_merit,
    is_named_like_an_issue_time,
)


@pytest.mark.parametrize(
    "name",
    [
        "forecast_date",
        "forecastdate",
        "modeldate",
        "cutoff",
        "vintage",
        "vintage_date",
        "origin_date",
        "forecast_origin",
        "init",
        "asof",
        "reference_date",
        "ReferenceTime",
        "issue_time_utc",
        "predicted_at",
        "train_end",
        "date_of_forecast",
    ],
)
def test_issue_times(name):
    assert is_named_like_an_issue_time(name)


@pytest.mark.parametrize(
    "name",
    [
        "target_end_date",
        "valid_time",
        "forecast",
        "reference",
        "model",
        "runtime",
        "origin_airport",
        "issue_id",
        "ds",
    ],
)
def test_other_names_are_no_issue_times(name):
    assert not is_named_like_an_issue_time(name)


def test_an_ambiguous_name_counts_if_its_column_holds_times():
    assert not is_named_like_an_issue_time("origin")
    assert is_named_like_an_issue_time("origin", holds_times=True)


@pytest.mark.parametrize(
    "name",
    [
        "accuracy",
        "val_acc",
        "test_roc_auc",
        "AUROC",
        "r2",
        "f1_macro",
        "F1Score",
        "skill",
        "brier_skill_score",
        "is_correct",
        "pass@1",
        "test_neg_mean_squared_error",
        "log_likelihood",
    ],
)
def test_merits(name):
    assert is_named_like_a_merit(name)
    assert not is_named_like_a_loss(name)


@pytest.mark.parametrize(
    "name",
    [
        "loss",
        "dice_loss",
        "one_minus_auc",
        "neg_log_likelihood",
        "inaccuracy",
        "account",
        "auction",
        "score",
        "brier_score",
        "ets",
        "AutoETS",
        "loss_ets",
        "model_a",
    ],
)
def test_other_names_are_no_merits(name):
    assert not is_named_like_a_merit(name)
