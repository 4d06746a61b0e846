"""A plain table's keys are guessed in order: the time, the values, the groups and the lag."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from savi_spark.init.groups import Groups, is_filled, label_columns
from savi_spark.init.lags import Lags, find_lead
from savi_spark.init.lead_bins import LeadBins, lead_bins
from savi_spark.init.reading import cell_questions, interval_guesses, spelling_questions, time_questions
from savi_spark.init.sample import Sample
from savi_spark.init.times import find_times
from savi_spark.init.values import find_values
from savi_spark.sources.layouts.guesses import Guess, method_guess, needed, paths_guess
from savi_spark.support.errors import listed


def _present(*names: str | None) -> list[str]:
    return [name for name in names if name]


class TableGuesses:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._times = times = find_times(sample)
        stated = [sample.spec.outcome, *sample.stated_forecasts]
        free = [name for name in sample.names if name not in times.taken]
        self._lead = find_lead(sample, [name for name in free if name not in stated])
        free = [name for name in free if name != self._lead]
        self._values = values = find_values(sample, times.time, _present(self._lead, times.issued), free)
        rest = [name for name in free if name not in (*values.taken, *values.long_columns)]
        self._labels = label_columns(sample, rest)
        self._groups = Groups(sample, times.time, values.errors)
        if self._lead and self._is_decided(self._lead):
            self._lead = None

    def guesses(self) -> Iterator[Guess]:
        sample, times, values = self._sample, self._times, self._values
        yield from times.guesses()
        yield from values.guesses
        dates = [*times.time, *times.candidates, *_present(times.issued)]
        yield from interval_guesses(sample, dates)
        yield from spelling_questions(sample, [*dates, *(values.used or values.taken)])
        yield from cell_questions(sample, values.used, values.limits)
        if times.time:
            yield from time_questions(sample, times.time[0])
        of_groups = list(self._of_groups())
        bins = self._lead_bins()
        if bins:
            yield bins.derive()
        for guess in of_groups:
            yield (
                bins.question(guess, is_long=bool(values.long_columns))
                if bins and guess.key == "by"
                else guess
            )
        if values.long_columns:
            yield from self._of_ids(values.long_columns, [bins.lead] if bins else [])
        lags = Lags(sample, times, values, self._groups.by)
        for guess in lags.guesses(self._lead):
            is_binned = bins is not None and (guess.key, guess.value) == ("lag", bins.lead)
            yield guess._replace(value=bins.name) if bins and is_binned else guess
        rounds = None
        if sample.is_whole and times.time:
            rounds = bins.rounds if bins else self._groups.rounds()
        yield method_guess(is_lagged=lags.is_lagged, has_range=values.has_range, rounds=rounds)
        # The groups and the models are unknown while the outcome or the time is.
        known_rounds = None if self._unknown_key else rounds
        groups = sample.distinct(self._groups.by)
        yield paths_guess(groups=groups, models=self._count_models(), rounds=known_rounds)

    def _count_models(self) -> int:
        """Count the models, or at least as many."""
        values = self._values
        if values.long_columns:
            return self._sample.distinct(values.long_columns[:1])
        stated = next((guess.value for guess in values.guesses if guess.key == "forecasts"), None)
        return len(self._sample.spec.forecasts or stated or values.taken)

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
        varies = sample.distinct([*time, lead]) > sample.distinct(time)
        is_recurring = varies and is_filled(sample, time, [lead])
        if is_recurring and self._groups.panel_keys(self._known, self._labels) is not None:
            return False
        return self._groups.may_be_decided(lead, in_a_panel=self._times.issued is not None)

    def _lead_bins(self) -> LeadBins | None:
        """Make bins of the lead if it needs them. The groups must have been guessed.

        The first rows of a longer table may hold only a few of its times, so there it takes a lead with
        fractions.
        """
        sample, time, lead = self._sample, self._times.time, self._lead
        if not (time and lead):
            return None
        if not sample.is_whole and sample.is_whole_number(lead):
            return None
        return lead_bins(sample, time, self._groups.by, lead)

    def _of_groups(self) -> Iterator[Guess]:
        lead = _present(self._lead)
        for guess in self._groups.guesses(self._known, self._labels, lead):
            candidates = self._groups.by if self._times.time else self._few_labels()
            if guess.key == "by" and self._unknown_key and set(candidates) - set(lead):
                question = (
                    f"Which columns, if any, make the groups: {listed(candidates)}? They must be known "
                    f"before the outcome. `savi init` finds them if it is given --{self._unknown_key}."
                )
                yield needed("by", guess.value, question)
            else:
                yield guess

    def _few_labels(self) -> list[str]:
        sample = self._sample
        return [name for name in self._labels if 10 * sample.distinct([name]) <= sample.height]

    def _of_ids(self, long_columns: Sequence[str], binned: Sequence[str]) -> Iterator[Guess]:
        """Guess `ids`. A lead that is `binned` is among them, so that no model gains by a shorter one."""
        sample, times = self._sample, self._times
        known = [*times.time, *self._groups.by, *long_columns]
        issued = [
            name
            for name in _present(times.issued)
            if sample.distinct([*known, name]) > sample.distinct(known)
        ]
        others = [name for name in (*self._labels, *times.taken) if name not in (*known, *issued)]
        if ids := [*binned, *issued, *self._groups.ids([*known, *issued], others, long_columns[0])]:
            yield Guess(
                "ids", ids, "they tell apart the cases within a round", is_open=bool(self._unknown_key)
            )
