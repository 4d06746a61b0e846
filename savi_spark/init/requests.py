"""An inference table is known by a column of requests, which its models share though their times differ."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.folding.columns import TICKS_A_DAY
from savi_spark.init.groups import label_columns
from savi_spark.init.long_tables import model_guess, named_models
from savi_spark.init.pairings import amount_pairing
from savi_spark.init.reading import cell_questions, spelling_questions, time_questions
from savi_spark.init.sample import Sample
from savi_spark.init.times import Times, find_times, instants, is_finer_than_a_day
from savi_spark.init.values import Values, find_values
from savi_spark.sources.formats.sql_names import sql_name
from savi_spark.sources.layouts.guesses import Guess, method_guess, needed, paths_guess

# A model answers all but this share of the requests once, and at least this share of its answers are shared.
_RETRIED, _SHARED = 0.02, 0.05
_DAY = "request_day"


class _Log(NamedTuple):
    model: str
    request: str


def _find_log(sample: Sample, time: Sequence[str], free: Sequence[str]) -> _Log | None:
    labels = [
        name
        for name in label_columns(sample, free)
        if sample.is_text(name) or sample[name].dtype.is_integer()
    ]
    for model in named_models(sample, free)[:1]:
        for name in labels:
            answers, requests = sample.distinct([name, model]), sample.distinct([name])
            is_answered_once = answers >= (1 - _RETRIED) * sample.height
            is_shared = answers - requests >= _SHARED * answers
            has_own_times = sample.distinct([name, *time]) > requests
            is_like_a_request = is_answered_once and is_shared and has_own_times
            if is_like_a_request and _is_brief(sample, time, name) and not _is_an_outcome(sample, name, free):
                return _Log(model, name)
    return None


def _is_an_outcome(sample: Sample, name: str, free: Sequence[str]) -> bool:
    """Tell whether a column is a count that forecasts follow. Models share that as they would a request."""
    if not sample.is_number(name):
        return False
    numbers = [other for other in free if other != name and sample.is_number(other)]
    return name == sample.spec.outcome or amount_pairing(sample, name, numbers).strength > 0


def _is_brief(sample: Sample, time: Sequence[str], request: str) -> bool:
    """Tell whether a request's rows mostly lie closer in time than any two rows, as no count's would."""
    moments = instants(sample, time[0])
    assert moments is not None
    keys = sample.keys([request]).to_numpy()
    order = np.lexsort((moments, keys))
    gaps = np.diff(moments[order])[keys[order][1:] == keys[order][:-1]]
    return bool(np.nanmedian(gaps) <= max(TICKS_A_DAY, 0.02 * (np.nanmax(moments) - np.nanmin(moments))))


def request_guesses(sample: Sample) -> list[Guess] | None:
    """Guess the keys for an inference table, or give None if the sample is of another kind."""
    times = find_times(sample)
    if len(times.time) != 1 or times.issued or instants(sample, times.time[0]) is None:
        return None
    free = [name for name in sample.names if name not in times.taken]
    log = _find_log(sample, times.time, free)
    return None if log is None else list(_guesses(sample, times, log, free))


def _day_sql(sample: Sample, time: str) -> str:
    if not sample.is_number(time):
        return f"CAST({sql_name(time)} AS DATE)"
    moments = instants(sample, time)
    assert moments is not None
    unit = np.nanmax(moments) / sample.values(time).to_numpy().max()
    return f"floor({sql_name(time)} / {round(TICKS_A_DAY / unit)})"


def _as_long(sample: Sample, values: Values, log: _Log) -> Iterator[Guess]:
    """Ask for the keys of a long table, where the values alone did not show one. A log is always long."""
    yield from (guess for guess in values.guesses if guess.key not in ("forecasts", "reference", "model"))
    yield model_guess(sample, log.model, "its rows share their requests")
    candidates = values.used[1:]
    question = (
        f"Which columns hold the forecast? Join several with a plus. All rows of one {log.request} must have "
        "the same outcome."
    )
    yield needed("value", "+".join(candidates), question)


def _guesses(sample: Sample, times: Times, log: _Log, free: Sequence[str]) -> Iterator[Guess]:
    (time,) = times.time
    yield Guess("layout", "inference", f"its models share each {log.request}, but not its {time}")
    yield Guess("ids", [log.request], "each model answers it once")
    unit, moments = "round", instants(sample, time)
    assert moments is not None
    if is_finer_than_a_day(sample, [time]) and not sample.spec.time:
        unit = "day"
        yield Guess("derive", {_DAY: _day_sql(sample, time)}, "a day's requests make one round")
        yield Guess("time", _DAY, "as derived")
        moments = moments // TICKS_A_DAY
    else:
        yield from times.guesses()
    # The request takes the place of the time, as it is what the models of a case share.
    values = find_values(sample, [log.request], [], [name for name in free if name != log.request])
    yield from values.guesses if values.long_columns else _as_long(sample, values, log)
    yield from spelling_questions(sample, [time, *values.used])
    yield from cell_questions(sample, values.used, values.limits)
    yield from time_questions(sample, time)
    question = (
        f"How many {unit}s pass from a request until its label is known? It is 1 if labels come at once, and "
        f"2 if by the end of the next {unit}. Too few gives false discoveries."
    )
    yield needed("lag", 2, question)
    rounds = len(np.unique(moments[np.isfinite(moments)])) if sample.is_whole else None
    yield method_guess(is_lagged=True, has_range=values.has_range, rounds=rounds)
    yield paths_guess(groups=1, models=sample.distinct([log.model]), rounds=rounds)
