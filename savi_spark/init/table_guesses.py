"""The keys of a job for one table are guessed in order: the time, the values, the groups and the lag.

Each step rests on those before it. In particular, a column may make groups only if the outcome does not
decide it, so while the outcome or the time is in question, the groups are too.

An inference table, which logs each model's answer to each request, takes a shorter way. Its requests are its
cases, it has no groups, and its lag is always asked for.

For both kinds, what would stop a run from reading the columns in use is asked too, with the cell that shows
it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from savi_spark.findings.checks import MOST_SKIPPED
from savi_spark.folding.arrow_values import TICKS_A_DAY
from savi_spark.init.groups import Grouping, Groups, label_columns, lead_bins, mean_rounds
from savi_spark.init.lags import Lags, find_lead
from savi_spark.init.long_tables import model_guess, named_models
from savi_spark.init.pairings import amount_pairing
from savi_spark.init.sample import BadCells, Sample, bad_cells
from savi_spark.init.times import Times, find_times, instants, is_finer_than_a_day
from savi_spark.init.value_columns import Values, find_values
from savi_spark.sources.formats.tables import sql_name
from savi_spark.sources.formats.text.dates import interval_start
from savi_spark.sources.layouts.guesses import Guess, method_guess, needed, paths_guess
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import counted, listed, share_text

# In an inference table, at most the first share of the rows repeat a model's answer to a request. At least
# the second share of the answers are to a request that another model has answered too.
_RETRIED, _SHARED = 0.02, 0.05
_DAY = "request_day"


def table_guesses(sample: Sample) -> Iterator[Guess]:
    """Guess the keys of a job for an inference table, if the sample is of one, and else for a plain table."""
    times = find_times(sample)
    free = [name for name in sample.names if name not in times.taken]
    if log := _find_log(sample, times, free):
        return _inference_guesses(sample, times, log, free)
    return _PlainTable(sample, times, free).guesses()


def _present(*names: str | None) -> list[str]:
    return [name for name in names if name]


class _PlainTable:
    """Each step takes the columns that it recognises, and leaves the others `free` for the next."""

    def __init__(self, sample: Sample, times: Times, free: Sequence[str]) -> None:
        self._sample, self._times = sample, times
        stated = [sample.spec.outcome, *sample.stated_forecasts]
        self._lead = find_lead(sample, [name for name in free if name not in stated])
        free = [name for name in free if name != self._lead]
        self._values = values = find_values(sample, times.time, _present(self._lead, times.issued), free)
        rest = [name for name in free if name not in (*values.taken, *values.long_columns)]
        self._labels = label_columns(sample, rest)
        self._groups = Groups(sample, times.time, values.errors)
        if self._lead and self._is_decided(self._lead):
            self._lead = None

    def guesses(self) -> Iterator[Guess]:
        sample, times, values, lead = self._sample, self._times, self._values, self._lead
        yield times.guess()
        yield from values.guesses
        dates = [*times.time, *times.candidates, *_present(times.issued)]
        yield from _interval_guesses(sample, dates)
        yield from _reading_questions(sample, times, [*dates, *(values.used or values.taken)], values)

        grouping = self._groups.choose(self._known, self._labels, _present(lead))
        by, by_guess = grouping.by, self._by_guess(grouping)
        bins = lead_bins(sample, times.time, by, lead) if times.time and lead else None
        if bins:
            yield bins.derive()
        yield bins.question(by_guess, is_long=bool(values.long_columns)) if bins else by_guess
        yield from grouping.offers
        if values.long_columns:
            yield from self._ids_guess(by, [bins.lead] if bins else [])

        if times.issued:
            yield Guess(
                "issued", times.issued, "it comes before the time; each group gets at least the lag it needs"
            )
        lags = Lags(sample, times, values, by).guess(lead)
        for guess in lags.guesses:
            yield (
                guess._replace(value=bins.name)
                if bins and (guess.key, guess.value) == ("lag", lead)
                else guess
            )

        rounds = None
        if sample.is_whole and times.time:
            rounds = bins.rounds if bins else mean_rounds(sample, times.time, by)
        yield method_guess(is_lagged=lags.is_lagged, has_range=values.has_range, rounds=rounds)
        # The groups and the models are unknown while the outcome or the time is.
        known_rounds = None if self._unknown_key else rounds
        yield paths_guess(groups=sample.distinct(by), models=self._count_models(), rounds=known_rounds)

    def _count_models(self) -> int:
        """Count the models. While they are in question, count all the columns that could be one."""
        values = self._values
        if values.long_columns:
            return self._sample.distinct(values.long_columns[:1])
        guessed = next((guess.value for guess in values.guesses if guess.key == "forecasts"), None)
        return len(self._sample.spec.forecasts or guessed or values.taken)

    @property
    def _known(self) -> list[str]:
        """List the columns that are known to tell rows apart."""
        return [*self._times.time, *_present(self._lead, self._times.issued), *self._values.long_columns]

    @property
    def _unknown_key(self) -> str | None:
        """Name the open key, if any, without which the other columns cannot be judged."""
        if self._values.is_outcome_open:
            return "outcome"
        return None if self._times.time else "time"

    def _is_decided(self, lead: str) -> bool:
        """Tell whether the outcome may decide a column that is named like a lead, such as a lead in goals."""
        sample, time = self._sample, self._times.time
        is_recurring = sample.splits(time, lead) and sample.fills(time, [lead])
        if is_recurring and self._groups.panel_keys(self._known, self._labels) is not None:
            return False
        return self._groups.may_be_decided(lead, in_a_panel=self._times.issued is not None)

    def _by_guess(self, grouping: Grouping) -> Guess:
        """Turn `by` into a question if it has candidates that cannot be judged while another key is open."""
        sample, candidates = self._sample, grouping.by
        if not self._times.time:
            candidates = [name for name in self._labels if 10 * sample.distinct([name]) <= sample.height]
        if not self._unknown_key or set(candidates) <= {self._lead}:
            return grouping.guess
        question = (
            f"Which columns, if any, make the groups: {listed(candidates)}? They must be known "
            f"before the outcome. `savi init` finds them if it is given --{self._unknown_key}."
        )
        return needed("by", grouping.guess.value, question)

    def _ids_guess(self, by: Sequence[str], binned: Sequence[str]) -> Iterator[Guess]:
        """Guess `ids`. A lead that is `binned` is among them, so that no model gains by a shorter one."""
        times, long_columns = self._times, self._values.long_columns
        known = [*times.time, *by, *long_columns]
        issued = [name for name in _present(times.issued) if self._sample.splits(known, name)]
        others = [name for name in (*self._labels, *times.taken) if name not in (*known, *issued)]
        if ids := [*binned, *issued, *self._groups.ids([*known, *issued], others, long_columns[0])]:
            yield Guess(
                "ids", ids, "they tell apart the cases within a round", is_open=bool(self._unknown_key)
            )


class _Log(NamedTuple):
    """An inference table's columns of models and of requests, and each row's time in microseconds."""

    model: str
    request: str
    moments: Floats


def _find_log(sample: Sample, times: Times, free: Sequence[str]) -> _Log | None:
    """Recognise an inference table by its requests, which the models share though their times differ."""
    if len(times.time) != 1 or times.issued or (moments := instants(sample, times.time[0])) is None:
        return None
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
            do_times_differ = sample.splits([name], times.time[0])
            is_like_a_request = is_answered_once and is_shared and do_times_differ
            if (
                is_like_a_request
                and _is_brief(sample, moments, name)
                and not _is_an_outcome(sample, name, free)
            ):
                return _Log(model, name, moments)
    return None


def _is_an_outcome(sample: Sample, name: str, free: Sequence[str]) -> bool:
    """Tell whether a column is a count that forecasts follow. Models share that as they would a request."""
    if not sample.is_number(name):
        return False
    numbers = [other for other in free if other != name and sample.is_number(other)]
    return name == sample.spec.outcome or amount_pairing(sample, name, numbers).strength > 0


def _is_brief(sample: Sample, moments: Floats, request: str) -> bool:
    """Tell whether a request's rows mostly lie close in time: within a day, or a fiftieth of the record.

    The rows that merely share the value of a count would be spread over the whole record.
    """
    keys = sample.keys([request]).to_numpy()
    order = np.lexsort((moments, keys))
    gaps = np.diff(moments[order])[keys[order][1:] == keys[order][:-1]]
    return bool(np.nanmedian(gaps) <= max(TICKS_A_DAY, 0.02 * (np.nanmax(moments) - np.nanmin(moments))))


def _day_sql(sample: Sample, time: str, moments: Floats) -> str:
    """Give SQL for the day of a time, which may be a number that counts from 1970."""
    if not sample.is_number(time):
        return f"CAST({sql_name(time)} AS DATE)"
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


def _inference_guesses(sample: Sample, times: Times, log: _Log, free: Sequence[str]) -> Iterator[Guess]:
    (time,) = times.time
    yield Guess("layout", "inference", f"its models share each {log.request}, but not its {time}")
    yield Guess("ids", [log.request], "each model answers it once")
    unit, moments = "round", log.moments
    if is_finer_than_a_day(sample, [time]) and not sample.spec.time:
        unit = "day"
        yield Guess("derive", {_DAY: _day_sql(sample, time, moments)}, "a day's requests make one round")
        yield Guess("time", _DAY, "as derived")
        moments = moments // TICKS_A_DAY
    else:
        yield times.guess()
    # The request takes the place of the time, as it is what the models of a case share.
    values = find_values(sample, [log.request], [], [name for name in free if name != log.request])
    yield from values.guesses if values.long_columns else _as_long(sample, values, log)
    yield from _reading_questions(sample, times, [time, *values.used], values)
    question = (
        f"How many {unit}s pass from a request until its label is known? It is 1 if labels come at once, and "
        f"2 if by the end of the next {unit}. Too few gives false discoveries."
    )
    yield needed("lag", 2, question)
    rounds = len(np.unique(moments[np.isfinite(moments)])) if sample.is_whole else None
    yield method_guess(is_lagged=True, has_range=values.has_range, rounds=rounds)
    yield paths_guess(groups=1, models=sample.distinct([log.model]), rounds=rounds)


def _reading_questions(
    sample: Sample, times: Times, columns: Sequence[str], values: Values
) -> Iterator[Guess]:
    """Ask about whatever would stop a run from reading the table. `columns` are those that it may read."""
    yield from _spelling_questions(sample, columns)
    yield from _cell_questions(sample, values.used, values.limits)
    if times.time:
        yield from _time_questions(sample, times.time[0])


def _spelling_questions(sample: Sample, names: Sequence[str]) -> Iterator[Guess]:
    """Ask for `date_format` or `decimal` if a column's text can be read in two ways."""
    unsettled = {sample.columns[name].unsettled: name for name in reversed(names)}
    if date := unsettled.get("date_format"):
        yield needed(
            "date_format", "dmy", f"In which order does {date} give day, month and year: dmy, mdy or ymd?"
        )
    if number := unsettled.get("decimal"):
        yield needed("decimal", "comma", f"Is the decimal mark of {number} a point or a comma?")


def _interval_guesses(sample: Sample, names: Sequence[str]) -> Iterator[Guess]:
    """Derive the start of each of these columns that holds intervals of time, under its own name."""
    marks = {name: sample.columns[name].interval_mark for name in names}
    if starts := {name: interval_start(sql_name(name), mark) for name, mark in marks.items() if mark}:
        yield Guess("derive", starts, f"{listed(starts)} holds intervals, whose starts serve as times")


def _time_questions(sample: Sample, time: str) -> Iterator[Guess]:
    """Ask about rows without a time. A run names one whose time cannot be read, such as a totals row."""
    is_absent = sample[time].is_null()
    if is_absent.any() and not sample.columns[time].bad_cells:
        absent = int(is_absent.sum())
        rows = f"the {'' if sample.is_whole else 'first '}{sample.height:,} rows"
        cause = (
            f"Row {is_absent.arg_true()[0] + 1:,} of the data has no {time}. It is missing in {absent:,} of "
            f"{rows} ({share_text(absent, sample.height)})."
        )
        yield needed("filter", f"{sql_name(time)} IS NOT NULL", f"{cause} Are such rows to be left out?")


def _cell_questions(sample: Sample, names: Sequence[str], limits: Mapping[str, float]) -> Iterator[Guess]:
    """Ask about the bad cells of the columns in use. Those in `limits` must lie between 0 and their limit."""
    found = {name: cells for name in names if (cells := sample.columns[name].bad_cells)}
    codes = {name: cells for name, cells in found.items() if cells.are_codes}
    if codes:
        texts = [*sample.spec.missing, *(text for cells in codes.values() for text in cells.texts)]
        question = f"{_described(codes)} Do they stand for missing values? If not, correct them."
        yield needed("missing", list(dict.fromkeys(texts)), question)
    invalid = {name: cells for name, cells in found.items() if not cells.are_codes}
    for name, limit in limits.items():
        values = sample[name].cast(pl.Float64)
        if cells := bad_cells(values, ~values.is_between(0, limit), are_codes=False):
            invalid[name] = cells
    if invalid:
        is_skippable = sum(len(cells.rows) for cells in invalid.values()) <= MOST_SKIPPED * sample.height
        remedy = (
            "Correct them, or skip their rows."
            if is_skippable
            else "They are too many to skip: correct them."
        )
        yield needed("bad_rows", "skip" if is_skippable else "stop", f"{_described(invalid)} {remedy}")


def _described(found: Mapping[str, BadCells]) -> str:
    sentences = [
        f"Column {name} has {counted(len(cells.rows), 'bad cell')}, the first {cells.texts[0]} in row "
        f"{cells.rows[0] + 1:,} of the data."
        for name, cells in found.items()
    ]
    return " ".join(sentences)
