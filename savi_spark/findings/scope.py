"""Every verdict starts by saying what was compared, so that a person can see a wrong set-up."""

from __future__ import annotations

from collections.abc import Sequence

from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COUNTERFACTUAL
from savi_spark.folding.arrow_values import spelled
from savi_spark.support.errors import counted, listed, span

_MOST_NAMED = 12


def _series(names: Sequence[str]) -> str:
    """Join names as a sentence does: "a, b and c"."""
    if not 1 < len(names) <= _MOST_NAMED:
        return listed(names, _MOST_NAMED)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _quoted(name: str) -> str:
    return f"'{spelled(name)}'"


def _models(about: About) -> str:
    names = _series([spelled(model) for model in about.models if model != about.baseline])
    if about.kind == CALIBRATION:
        return f"Tested the calibration of {names}"
    if about.baseline is not None:
        return f"Compared {names} with the baseline {spelled(about.baseline)}"
    return f"Compared {names}" if len(about.models) > 1 else f"Judged {names}"


def _outcome(about: About) -> str:
    if about.score_name == "loss":
        return "on their ready-made losses, taking lower as better"
    if not about.outcomes:
        return "on an outcome whose name was not stored"
    names = _series([_quoted(name) for name in about.outcomes])
    derived = f" (derived as {spelled(about.outcome_sql)})" if about.outcome_sql else ""
    event = "" if about.threshold is None else f" being above {spelled(about.threshold)}"
    return f"on the outcome{'s' * (len(about.outcomes) > 1)} {names}{derived}{event}"


def _score(about: About) -> str:
    score = spelled(about.score)
    return f"as forecasts for the score {score}" if about.kind == CALIBRATION else f"by the score {score}"


def _times(findings: Findings) -> str:
    about = findings.about
    if not about.time:
        return "in no order of time"
    name = _series([_quoted(column) for column in about.time[: findings.sums.span_columns]])
    if about.grid.get("lead"):  # The column holds valid times, though it may have the name of the start.
        name = "valid times"
    times = (
        f"for {name} from {' to '.join(ends)}" if (ends := findings.sums.span) else f"in the order of {name}"
    )
    return f"{times} (the last two periods of a window of {about.window})" if about.window else times


def _groups(about: About) -> str:
    if not about.by:
        return "as one group"
    return f"in {counted(about.groups, 'group')} by {_series([spelled(name) for name in about.by])}"


def _rows(about: About) -> list[str]:
    if not about.conditions:
        return []
    conditions = ", and where ".join(spelled(condition, 200) for condition in about.conditions)
    return [f"Only rows count where {conditions}."]


def lag_source(about: About) -> str | None:
    """Say where the lag came from, unless it was given as a number."""
    if about.lag_from_issued is not None:
        return f"from the issue times in {_quoted(about.lag_from_issued)}"
    return f"from {spelled(about.lag)}" if about.lag in about.by else None


def _lag(about: About) -> str:
    if about.kind == COUNTERFACTUAL:
        return "There is no lag: the rows are taken as independent."
    if not about.lags:  # A stored result may lack them.
        return f"The lag is {spelled(about.lag)}."
    source = f", {lag_source(about)}" if lag_source(about) else ""
    if about.is_lag_one:
        return f"The lag is 1 round{source}: each outcome is taken as known before the next forecast."
    return f"The lag is {span(*about.lags)} rounds{source}."


def _units(about: About) -> list[str]:
    which = "losses, advantage, skill, margin and leaderboard"
    if about.kind == COUNTERFACTUAL:
        which = "losses and the advantage"
    return [f"Under rmse, the {which} are in squared error."] if about.score_name == "rmse" else []


def scope(findings: Findings) -> list[str]:
    """Name the models, the outcome, the score, the span of time, the groups and the lag."""
    about = findings.about
    what = f"{_models(about)} {_outcome(about)}, {_score(about)}, {_times(findings)}, {_groups(about)}."
    return [what, *_rows(about), _lag(about), *_units(about)]
