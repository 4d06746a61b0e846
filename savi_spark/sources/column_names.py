"""A column's name can suggest that it holds an outcome, a forecast, a lead, a time, a score or a position.

A name is split into lower-case words, at punctuation and at changes of case, and matched against the words
that forecasters use. These are hints for `savi init`, for grids and for warnings. A stated option wins.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

# A name is that of a lead if it has one of _LEAD_WORDS, and any other word of it is in _BESIDE_LEAD.
_LEAD_WORDS = {"lead", "leadtime", "horizon", "step", "steps", "ahead", "lag", "timedelta", "h", "fh", "fhr"}
_BESIDE_LEAD = {"forecast", "fcst", "fc", "prediction", "pred", "time", "in", "n", "num", "idx", "index"} | {
    unit + ending for unit in ("minute", "hour", "hr", "day", "week", "month", "year") for ending in ("", "s")
}
_LEAD_NAMES = {"forecast period", "forecast hour"}
_STAMP = r"(date|time|datetime|timestamp|ts|dt|day|week|month|quarter|year|period|at|on|beg)( utc)?"
_ISSUING = r"cutoff|cut off|issued?|issuance|init|origin|as ?of|reftime|vintage|made"
_ISSUE_TIME = re.compile(
    rf"((forecast|fcst|prediction|model|train|training|data) )?({_ISSUING})( ?{_STAMP})?"
    r"|(forecast|fcst|prediction|model|run|reference|ref|initial|initiali[sz]ation|base|survey"
    r"|forecast (reference|creation|run)) ?(date|time|datetime|timestamp)( utc)?"
    r"|(forecast|forecasted|predicted|forecast created|prediction created) (at|on)"
    r"|(date|time) (of )?(issued?|forecast|prediction)|(train|training) end( date| time)?|timezero"
)
# These alone are as likely to mean something else: a place, a ticket, a duration.
_AMBIGUOUS = re.compile(r"origin|issue|made|(run|model|base) ?time")
_MERIT = re.compile(
    r"\b(acc|accuracy|(roc|pr)?auc(roc|pr)?|auroc|auprc|r2|r squared|rsquared|rsq|f1(score)?|f ?score"
    r"|f ?beta|f measure|skill|precision|recall|sensitivity|specificity|hit rate|hits?|win rate|wins?"
    r"|correct|success|passed|pass (at )?(\d+|k|rate)|exact match|bleu|rouge(\d|l|lsum)?|meteor|ndcg|mrr"
    r"|iou|dice|mcc|kappa|gini|corr|correlation|explained variance|nse|kge|csi|bss|crpss|rpss|msess|psnr"
    r"|ssim|reward|profit|utility|sharpe|(log ?)?likelihood|loglik|elpd)\b"
)
# One of these words turns a merit into a loss, and a loss into a merit.
_NEGATION = re.compile(r"\b(neg|negative|negated|minus|not)\b")
_LOSS = re.compile(
    r"\b(loss|logloss|error|err|regret|deviance|brier|crps|wis|pinball|mae|mse|rmse|s?mape|mase|nll)\b"
)
_NEVER_NEGATIVE = re.compile(
    r"\b(brier|crps|rps|wis|pinball|mae|mse|rmse|[sw]?mape|mase|(abs|absolute|sq|squared)( \w+)? err(or)?)\b"
)
# One of these words makes a difference or a logarithm of a loss, which may have any value.
_TRANSFORMED = re.compile(
    rf"\b(diff|difference|delta|excess|vs|cent(red|ered))\b|\b(log|log10|ln) {_NEVER_NEGATIVE.pattern}"
)
_TARGET_TIME = re.compile(r"target (end )?(year|season|quarter|month|week|day|date|period)")
# These patterns match the names of the parts of a date.
YEAR_NAMES = "year|yr|yyyy|season"
QUARTER_NAMES = "quarter|qtr"
MONTH_NAMES = "month|mon|mo|mm"
WEEK_NAMES = "week|wk|epiweek|round|gameweek|matchday"
DAY_OF_MONTH_NAMES = "day|dd|dom|day of month"
DAY_OF_YEAR_NAMES = "day of year|dayofyear|doy|day"
_DATE_IN_PARTS = re.compile(
    f"({YEAR_NAMES}),"
    f"(({MONTH_NAMES})(,({DAY_OF_MONTH_NAMES}))?|{DAY_OF_YEAR_NAMES}|{WEEK_NAMES}|{QUARTER_NAMES})"
)
_OUTCOME = re.compile(
    r"y( (test|val|valid))?|.*\b(obs|observed|observation|actual|outcome|truth|true|target|label|result|real"
    r"|reali[sz]ed|outturn|measured|resolution|ytrue)s?\d*\b.*"
)
_FORECAST = re.compile(
    r"\b(forecast(s|ed|er)?|fcst|fcast|fc|y?pred(s|ict|icted|ictions?)?|y?hat|projected|projection|expected"
    r"|estimated?|model|baseline|benchmark|naive|persistence|climatology|ensemble|champion|challenger"
    r"|consensus|s?arimax?|ets|prophet|theta|xgb(oost)?|lgbm?|lightgbm|catboost|gbm|lstm|lasso|ridge)\d*\b"
)
_PROBABILITY = re.compile(r"\b(p|pop|proba?|probs|probwin|probability|chance|pct|percent)\d*\b")
_MEASURED_QUANTITY = re.compile(
    r"(.* )?(sales|sold|demand|units|orders|visits|cases|deaths|admissions|count)"
)


class LossRange(NamedTuple):
    """The values of a `score` lie between 0 and `most`."""

    score: str
    most: float


def words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_named_like_a_lead(name: str) -> bool:
    name_words = words(name)
    has_only_lead_words = (
        bool(_LEAD_WORDS & set(name_words)) and set(name_words) <= _LEAD_WORDS | _BESIDE_LEAD
    )
    return has_only_lead_words or " ".join(name_words) in _LEAD_NAMES


def is_named_like_an_issue_time(name: str, *, holds_times: bool = False) -> bool:
    """Tell whether a name is that of an issue time. `origin` counts only if its column `holds_times`."""
    text = " ".join(words(name))
    return bool(_ISSUE_TIME.fullmatch(text)) and (holds_times or not _AMBIGUOUS.fullmatch(text))


def is_named_like_a_target_time(name: str) -> bool:
    """Tell whether a name is that of the time that a forecast is for, like `target_year`."""
    return bool(_TARGET_TIME.fullmatch(" ".join(words(name))))


def leading_date_parts(names: Sequence[str]) -> list[str]:
    """List the first of the names, if they spell one date, as a year, a month and a day do."""
    for count in (3, 2):
        if _DATE_IN_PARTS.fullmatch(",".join(" ".join(words(name)) for name in names[:count])):
            return list(names[:count])
    return []


def is_named_like_a_forecast(name: str) -> bool:
    return bool(_FORECAST.search(" ".join(words(name))))


def is_named_like_a_probability(name: str) -> bool:
    return bool(_PROBABILITY.search(" ".join(words(name))))


def is_named_like_an_outcome(name: str) -> bool:
    """Tell whether a name is that of what happened. `prob1_outcome` is, and `outcome_prob` is not."""
    name_words = words(name)
    if not _OUTCOME.fullmatch(" ".join(name_words)) or is_named_like_a_forecast(name):
        return False
    if name_words[-1] == "type":
        return False
    return not (is_named_like_a_probability(name_words[-1]) or is_named_like_a_target_time(name))


def is_named_like_a_count(name: str) -> bool:
    """Tell whether a name is that of something that is counted and often forecast, like `sales`."""
    return bool(_MEASURED_QUANTITY.fullmatch(" ".join(words(name)))) and not is_named_like_a_forecast(name)


def is_named_like_a_merit(name: str) -> bool:
    """Tell whether a name is that of a score for which higher is better, like `auc` or `neg_log_loss`."""
    text = " ".join(words(name))
    is_negated = len(_NEGATION.findall(text)) % 2 == 1
    if _LOSS.search(text) and "skill" not in words(name):
        return is_negated
    return bool(_MERIT.search(text)) and not is_negated


def is_named_like_a_loss(name: str) -> bool:
    """Tell whether a name is that of a score for which lower is better, like `test_MeanAbsoluteError`."""
    return bool(_LOSS.search(" ".join(words(name)))) and not is_named_like_a_merit(name)


def range_of_loss(name: str) -> LossRange | None:
    """Give the range of the score that a column is named after, if that score is never below 0."""
    text = " ".join(words(name))
    found = _NEVER_NEGATIVE.search(text)
    if not found or is_named_like_a_merit(name) or _TRANSFORMED.search(text):
        return None
    return LossRange(found[0], 2 if found[0] == "brier" else math.inf)


LATITUDES = ("lat", "latitude", "xlat", "nav_lat", "obs_lat")
LONGITUDES = ("lon", "longitude", "long", "lng", "xlong", "nav_lon", "obs_lon")
