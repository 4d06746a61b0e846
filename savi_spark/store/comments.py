"""Every table and column that savi writes has its comment here. `make tables` copies them to the manual.

A comment is read in a catalog, with nothing else at hand. It names no setting's value and none of the user's
columns, because one that is stored is never replaced.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from savi_spark.engines.computing import Column
from savi_spark.engines.storage import Comments
from savi_spark.findings.names import (
    ABOUT,
    CALIBRATION,
    CHOICES,
    COMPARISONS,
    COUNTERFACTUAL,
    HISTORY,
    LEADERBOARD,
    MODEL_SETS,
    NOTICES,
    OVERALL,
    RUN_ID,
    RUNS,
)
from savi_spark.folding.canonical import time_names
from savi_spark.folding.tables import ALARMS, FEATURES, PATHS, REJECTED, RELIABILITY, STATE

KEY = "A key from the source. The keys together name a group, or a family of groups. Null is a value too."
TIME = "A time column from the source. Rows of a group that share all their times make one round."
WRITER = "The nightly run that last wrote this row. It joins to run_id in the table runs."
# A name that ends so stands for two columns. In its text, {a} is that column's own side and {b} the other.
TWINS = "_{a}"


class Description(NamedTuple):
    """A description has a table's comment, and that of each column but the keys, the times and `run_id`."""

    table: str
    columns: Mapping[str, str]


_PAIR = {"model_{a}": "One of the two models that are compared. Columns that end in _{a} are about it."}
_MODEL = {"model": "The model's name."}
_COUNTS = {
    "rows": "The number of source rows that were usable: they have the forecasts and the outcome.",
    "rounds": "The number of distinct times among the usable rows. Each counts once in the means.",
    "skipped": "The number of the group's other rows, which were not usable.",
    "first_time": "The time of the first usable round. With several time columns, a struct of them.",
    "last_time": "The time of the latest usable round. With several time columns, a struct of them.",
}
_BASIS = {
    "lag": "How many rounds ahead the forecasts were made, as the test assumed.",
    "guarantee": "'finite-sample' if the error rate holds exactly, or 'asymptotic' if it is approximate.",
}
_ADVANTAGE = "The mean loss of model_b minus that of model_a. Above 0 favours model_a."
_SEQUENCE = {
    "lower": "The lower end of the advantage's confidence interval, which stays valid however often it is "
    "looked at. Null if the method gives none.",
    "upper": "The upper end of that interval for the advantage. Null if the method gives none.",
    "variance": "The summed variance of the loss differences, which sets the interval's width. Null if the "
    "method gives none.",
}
_LOG_E = {"log_e_{a}": "The natural log of the evidence (e-value) that model_{a} is better. 0 is none."}
_BIAS = "The mean stated probability minus how often it came true. Above 0 means that too much was stated."
_CALIBRATION_LOG_E = "The natural log of the evidence (e-value) that the model is miscalibrated. 0 is none."
_ONE_LOOK = "Valid for one look only, so not for a table that is checked every night."
_HISTORY_TABLE = (
    "A log with a row for each time that a discovery came, went or changed. No row is ever removed."
)
_CHANGE = {
    RUN_ID: "The nightly run that saw the change. It joins to run_id in the table runs.",
    "started": "When that run started.",
}

_OF_COMPARISONS = {
    COMPARISONS: Description(
        "Which of two forecasting models has been better, with a row for each group and pair of models that "
        "has a usable row. The column discovery is the answer to report.",
        {
            **_PAIR,
            **_COUNTS,
            "loss_{a}": "The mean loss of model_{a} over the rounds, by the score in the table about. Lower "
            "is better.",
            "advantage": _ADVANTAGE,
            **_SEQUENCE,
            **_LOG_E,
            "e_{a}": "The evidence now (e-value) that model_{a} is better, capped at 1e300. 1 is none, and "
            "more is stronger. It is no probability, and it can fall.",
            "p_{a}": "The p-value for model_{a} being better, which stays valid however often it is looked "
            "at. It is not corrected for the other rows.",
            "winner": "The better model, judging this row alone, or null if undecided. Among many rows some "
            "winners are flukes, so report discovery.",
            "first_decided": "The first time at which this row had a winner, or null.",
            "discovery": "The model that has been better on average, after correcting for all comparisons in "
            "the family. Report this one. Null means undecided, and not equal.",
            "adjusted_lower": "The lower end of the advantage's interval, widened because the row was picked "
            "as a discovery. Null without a discovery.",
            "adjusted_upper": "The upper end of that widened interval. Null without a discovery.",
            "method": "The statistical method. Under the hypothesis 'every_round' it is 'betting'.",
            "hypothesis": "What better means here. 'average' is better on average over the rounds so far.",
            **_BASIS,
            "one_look_dm_p_{a}": "With the option classical: the one-sided Diebold-Mariano p-value for "
            f"model_{{a}} being better. {_ONE_LOOK}",
            "one_look_gw_p": "With the option classical: the Giacomini-White p-value for equal conditional "
            f"ability. {_ONE_LOOK}",
            "one_look_lower": "With the option classical: the lower end of the interval of Lai, Gross and "
            "Shen for the advantage, valid for one look only. Null if the score has no range.",
            "one_look_upper": "With the option classical: the upper end of that interval.",
            "skill": "With the option skill: advantage over loss_b, so 0.04 means that model_a's loss is 4% "
            "lower. Null unless loss_b is above 0.",
            "skill_lower": "With the option skill: lower over loss_b.",
            "skill_upper": "With the option skill: upper over loss_b.",
            "no_worse_{a}": "With the option margin: true if model_{a} is shown, after correction, to be "
            "worse than model_{b} by less than the margin, if at all. Under the option lasting, at some "
            "point. False means not shown.",
        },
    ),
    OVERALL: Description(
        "The comparisons summed up over groups, with a row for each family and pair of models.",
        {
            **_PAIR,
            "groups": "The number of groups in which the pair was compared.",
            "log_e_{a}": "The natural log of e_{a}, without its cap.",
            "e_{a}": "The evidence that model_{a} is better in at least one group: the mean of the groups' "
            "e-values, capped at 1e300. 1 is none.",
            "discoveries_{a}": "The number of groups in which model_{a} is the discovery.",
        },
    ),
    MODEL_SETS: Description(
        "Which models may still be the best, with a row for each group and model.",
        {
            **_MODEL,
            "in_set": "True if the model may still be the group's best, and false if it is ruled out.",
        },
    ),
    LEADERBOARD: Description(
        "A ranking of the models, with a row for each family and model. Sort it by relative_loss.",
        {
            **_MODEL,
            "groups": "The number of groups in which the model was compared.",
            "relative_loss": "The model's loss as a ratio to the other models' on shared rounds, or to the "
            "baseline's. Lower is better. It is descriptive, and carries no guarantee.",
            "wins": "The number of discoveries for this model, over all groups and opponents.",
            "losses": "The number of discoveries against this model. It is a count, and not a score's loss.",
            "share_in_set": "The share of its groups, from 0 to 1, in which the model may still be the best.",
        },
    ),
    PATHS: Description(
        "How each comparison developed over time, with a row for each group, pair of models and round.",
        {
            **_PAIR,
            "rounds": "The number of rounds up to this one. The row's figures cover all of them.",
            "advantage": _ADVANTAGE,
            **_SEQUENCE,
            **_LOG_E,
        },
    ),
    CHOICES: Description(
        "Which model to use, with a row for each group. The champion is the model that is in use now.",
        {
            "model": "The model to use. This is advice, and no test.",
            "expected_gain": "What that model is expected to save against the champion, as a share of the "
            "loss. It is 0 for the champion.",
            "proven": "True if that model is a discovery against the champion in the table comparisons.",
            "last_alarm": "The time of the group's latest alarm, or null. With several time columns, a "
            "struct of them.",
        },
    ),
    ALARMS: Description(
        "A row for each alarm that the champion, the model in use, has lately been worse than a rival in a "
        "group. The time is that of the round which raised it.",
        {
            "rival": "The model that has lately been better than the champion.",
            "began": "An estimate of when that began. With several time columns, a struct of them.",
        },
    ),
    HISTORY: Description(
        _HISTORY_TABLE,
        {
            **_PAIR,
            **_CHANGE,
            "before": "The model that was the discovery before the run, or null if it was undecided.",
            "after": "The model that was the discovery after the run, or null if it was withdrawn.",
            "advantage": f"{_ADVANTAGE} It is as of that run, and null if the comparison was gone.",
        },
    ),
}
_OF_CALIBRATION = {
    CALIBRATION: Description(
        "Whether each model's forecasts can be taken at face value, with a row for each group and model. The "
        "column discovery is the answer to report.",
        {
            **_MODEL,
            **_COUNTS,
            "stated": "The mean stated probability. For classes, that of the likeliest; for quantiles and "
            "members, the mean level.",
            "observed": "How often that came true. For quantiles and members, the share of outcomes below, "
            "with ties as half.",
            "bias": _BIAS,
            "log_e": _CALIBRATION_LOG_E,
            "e": "The evidence (e-value) that the model's errors were predictable, capped at 1e300. 1 is "
            "none, and more is stronger.",
            "p": "The p-value for miscalibration, which stays valid however often it is looked at. It is not "
            "corrected for the other rows.",
            "miscalibrated": "True if miscalibration is shown, judging this row alone. Among many rows some "
            "are flukes, so report discovery.",
            "first_decided": "The first time at which miscalibration was shown for this row, or null.",
            "discovery": "True if the model is miscalibrated, after correcting for all tests in the family. "
            "Report this one. False means not shown, and does not prove calibration.",
            **_BASIS,
        },
    ),
    OVERALL: Description(
        "The calibration tests summed up over groups, with a row for each family and model.",
        {
            **_MODEL,
            "groups": "The number of groups in which the model was tested.",
            "log_e": "The natural log of e, without its cap.",
            "e": "The evidence that the model is miscalibrated in at least one group: the mean of the "
            "groups' e-values, capped at 1e300. 1 is none.",
            "discoveries": "The number of groups in which the model is miscalibrated, after correction.",
        },
    ),
    FEATURES: Description(
        "Which features predict a model's errors, with a row for each group, model and feature.",
        {
            **_MODEL,
            "feature": "The feature that the errors were tested against.",
            "log_e": "The natural log of e, without its cap.",
            "e": "The evidence (e-value) of miscalibration from this feature alone. 1 is none.",
            "direction": "How the forecasts err with this feature, in words, or null if e is at most 1. It "
            "carries no guarantee.",
        },
    ),
    RELIABILITY: Description(
        "The points of a reliability diagram, with a row for each group, model and bin. A calibrated model "
        "has observed close to stated.",
        {
            **_MODEL,
            "bin": "Which tenth of the probability scale this is or, for quantiles and members, which level.",
            "share": "The share of the forecasts that fall in this bin.",
            "stated": "The mean stated probability in this bin, or the level.",
            "observed": "How often those forecasts came true, or the share of outcomes below the level.",
        },
    ),
    PATHS: Description(
        "How each calibration test developed over time, with a row for each group, model and round.",
        {
            **_MODEL,
            "rounds": "The number of rounds up to this one. The row's figures cover all of them.",
            "bias": _BIAS,
            "log_e": _CALIBRATION_LOG_E,
        },
    ),
    HISTORY: Description(
        _HISTORY_TABLE,
        {
            **_MODEL,
            **_CHANGE,
            "before": "'miscalibrated' if that was a discovery before the run, and else null.",
            "after": "'miscalibrated' if that was a discovery after the run, and else null.",
            "bias": f"{_BIAS} It is as of that run, and null if the test was gone.",
        },
    ),
}
_OF_COUNTERFACTUAL = {
    COUNTERFACTUAL: Description(
        "How models that may abstain would compare had they answered everything, with a row for each group "
        "and pair of models. With one model, the columns about model_b are null.",
        {
            **_PAIR,
            "rows": "The number of source rows that counted.",
            "skipped": _COUNTS["skipped"],
            "coverage_{a}": "The share of rows, from 0 to 1, that model_{a} answered.",
            "selective_loss_{a}": "The mean loss of model_{a} on the rows that it answered.",
            "counterfactual_loss_{a}": "The estimated mean loss of model_{a} had it answered every row. "
            "Lower is better.",
            "lower_{a}": "The lower end of the confidence interval for counterfactual_loss_{a}.",
            "upper_{a}": "The upper end of the confidence interval for counterfactual_loss_{a}.",
            "condessa_{a}": "Condessa's score, which is high if model_{a} is right where it answers and "
            "would be wrong where it abstains. Null unless losses lie between 0 and 1.",
            "advantage": "The counterfactual loss of model_b minus that of model_a. Above 0 favours model_a.",
            "lower": "The lower end of the advantage's confidence interval.",
            "upper": "The upper end of the advantage's confidence interval.",
            "p": "The two-sided p-value for an advantage of 0. It is not corrected for the other rows.",
            "winner": "The better model, judging this row alone. Null means undecided, and not equal.",
            "capped_{a}": "The number of rows on which model_{a}'s estimated chance of abstaining was "
            "capped. Many of them put the estimate in doubt.",
            "estimator": "How the losses on unanswered rows were estimated.",
            "guarantee": "'asymptotic' if the error rate is approximate, or 'none' if there is no verdict.",
            "looks": "'one' if the intervals are valid for one look, or 'any' if for any number.",
            "reason": "Why there is no verdict, such as too few answers, or else null.",
        },
    )
}
OF_EVERY_KIND = {
    ABOUT: Description(
        "What was compared and how, with a row for each setting or fact behind the other tables here.",
        {
            "item": "The name of the setting or fact, such as score, alpha, models, by or notes.",
            "value": "Its value, as JSON text.",
        },
    ),
    NOTICES: Description(
        "The warnings and notes that came with the other tables here, a row each. For a nightly job they are "
        "those of the last run that wrote results, with its new alarms.",
        {
            "code": "The kind of notice. A code never changes, so filter on it. The option accept takes "
            "those of warnings.",
            "level": "'warning' if the results may be wrong, and else 'note'. An accepted warning is a note.",
            "text": "The notice as a person reads it. Its wording may change between releases.",
        },
    ),
    REJECTED: Description(
        "A row for each source row that was skipped for a bad value, under the option bad_rows.",
        {
            "bad_column": "The source's column that holds the bad value.",
            "bad_value": "The bad value as text, or null if it is no finite number.",
            "problem": "What is wrong with the value.",
        },
    ),
    RUNS: Description(
        "A log of the nightly job, with a row for each run. A killed run leaves no row, nor does a failed "
        "first run.",
        {
            RUN_ID: "The run's id, which the other tables carry too.",
            "started": "When the run started.",
            "seconds": "How long the run took, in seconds.",
            "outcome": "'success' if it wrote results, 'unchanged' if nothing was new, 'superseded' if "
            "another run won, or 'failed'.",
            "engine": "'polars' or 'spark'.",
            "source": "The table or path that was read.",
            "source_version": "The source's Delta version, or a digest of its file listing.",
            "rows_read": "The number of source rows that were taken into the results. With a text or derived "
            "time in a Delta table, all that were scanned.",
            "groups": "The number of groups in the results.",
            "groups_updated": "The number of groups that were new, or went on from their stored state.",
            "groups_recomputed": "The number of groups that were computed again from their start.",
            "new_discoveries": "The number of discoveries made since the last run that finished.",
            "withdrawn_discoveries": "The number of discoveries withdrawn since the last run that finished.",
            "reason": "Why groups were recomputed, or the error of a failed run, or else null.",
            "notes": "The latest new alarms, the warnings and the notes, a line each. Those lines start with "
            "'Alarm:' and 'Warning:'.",
        },
    ),
    STATE: Description(
        "The nightly job's working memory, with a row for each group and one for the run. It holds no "
        "results. Do not query or edit it.",
        {
            "settled": "The last time that the group's checkpoint covers.",
            "resume": "The time from which the group's rows are read again.",
            "latest": "The last time that the group's head covers.",
            "room": "The longest lag for which the stored arrays have room.",
            "checksum": "A checksum of the row's arrays and times.",
            "checkpoint": "The group's running sums some rounds back, as little-endian values.",
            "head": "The group's running sums now, as little-endian values.",
            "record": "In one row only: the settings, the position in the source and the verdict, as JSON.",
        },
    ),
}
OF_KIND = {COMPARISONS: _OF_COMPARISONS, CALIBRATION: _OF_CALIBRATION, COUNTERFACTUAL: _OF_COUNTERFACTUAL}


def spelled_out(name: str, text: str) -> dict[str, str]:
    """Give the comment of each column that a name stands for."""
    if not name.endswith(TWINS):
        return {name: text}
    return {name.format(a=side): text.format(a=side, b=other) for side, other in ("ab", "ba")}


def comments_on(kind: str, table: str, columns: Sequence[Column]) -> Comments:
    """Give the comments for a table of this kind of result. Columns that are not ours are keys or times."""
    description = (OF_EVERY_KIND | OF_KIND[kind])[table]
    ours = {RUN_ID: WRITER}
    for name, text in description.columns.items():
        ours |= spelled_out(name, text)
    times = time_names(len(columns))
    return Comments(
        description.table,
        {column.name: TIME if column.source in times else ours.get(column.name, KEY) for column in columns},
    )
