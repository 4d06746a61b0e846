"""A column's name can suggest that it holds a lead, an issue time, a score or a position."""

from __future__ import annotations

import re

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
    r"|f ?beta|f measure|skill|precision|recall|sensitivity|specificity|hit rate|hits?|win rate|wins?|correct|success"
    r"|passed|pass (at )?(\d+|k|rate)|exact match|bleu|rouge(\d|l|lsum)?|meteor|ndcg|mrr|iou|dice|mcc|kappa"
    r"|gini|corr|correlation|explained variance|nse|kge|csi|bss|crpss|rpss|msess|psnr|ssim"
    r"|reward|profit|utility|sharpe|(log ?)?likelihood|loglik|elpd)\b"
)
# One of these words turns a merit into a loss, and a loss into a merit.
_NEGATION = re.compile(r"\b(neg|negative|negated|minus|not)\b")
_LOSS = re.compile(
    r"\b(loss|logloss|error|err|regret|cost|deviance|brier|crps|wis|pinball|mae|mse|rmse|s?mape|mase|nll)\b"
)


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


def is_named_like_a_merit(name: str) -> bool:
    """Tell whether a name is that of a score for which higher is better, like `auc` or `neg_log_loss`."""
    text = " ".join(words(name))
    is_negated = bool(_NEGATION.search(text))
    if _LOSS.search(text) and "skill" not in words(name):
        return is_negated
    return bool(_MERIT.search(text)) and not is_negated


def is_named_like_a_loss(name: str) -> bool:
    """Tell whether a name is that of a score for which lower is better, like `test_MeanAbsoluteError`."""
    return bool(_LOSS.search(" ".join(words(name)))) and not is_named_like_a_merit(name)


LATITUDES = ("lat", "latitude", "xlat", "nav_lat", "obs_lat")
LONGITUDES = ("lon", "longitude", "long", "lng", "xlong", "nav_lon", "obs_lon")
