"""A table's values are an outcome with its forecasts, or ready-made losses, or else a question.

`find_values` first has the outcome chosen. If there is none, but some columns are named like scores, those
are taken as ready-made losses. If the outcome is settled, its forecasts are read from a long table or a wide
one. Otherwise the outcome is asked for, with all that depends on it, and the examples are for the likeliest
candidate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from savi_spark.init.class_pairings import as_possible_labels
from savi_spark.init.correlations import share_explained
from savi_spark.init.forecasts import wide_guesses, without_by_products
from savi_spark.init.groups import Groups, label_columns
from savi_spark.init.long_tables import (
    Candidates,
    Cases,
    LongTable,
    could_be_leads,
    model_guess,
    named_models,
)
from savi_spark.init.outcomes import OutcomeChoice, choose_outcome, events_named_like_scores
from savi_spark.init.pairings import Kind, Pairing
from savi_spark.init.ready_made_losses import loss_guesses, score_columns
from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import is_named_like_an_outcome
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.support.errors import listed

_LEAST_EVENTS = 4
# Where no column could be the outcome, this gives the questions their empty examples.
_NO_CANDIDATE = Pairing("", Kind.AMOUNT, [Guess("score", "absolute", "")])


@dataclass
class Values:
    """The guesses about a table's values, with what the guesses of the groups and the lag need to know."""

    guesses: list[Guess]
    # These columns hold values or may do so, and therefore make no groups.
    taken: list[str]
    # The job reads these columns as values. Those in `limits` are probabilities, from 0 to their limit.
    used: list[str] = field(default_factory=list)
    limits: dict[str, float] = field(default_factory=dict)
    # In a long table, these columns name each row's model and member.
    long_columns: list[str] = field(default_factory=list)
    # This holds the outcome less each forecast.
    errors: list[pl.Series] = field(default_factory=list)
    # The outcome stays the same while these columns vary, as it does along a lead.
    possible_leads: list[str] = field(default_factory=list)
    # Each value of these names one event, which is forecast in many rounds.
    events: list[str] = field(default_factory=list)
    is_outcome_open: bool = False
    has_range: bool = True


def find_values(sample: Sample, time: Sequence[str], ahead: Sequence[str], free: Sequence[str]) -> Values:
    """Find the values among the `free` columns. Those in `ahead` hold leads or times of issue."""
    models = named_models(sample, free)
    labels = [name for name in label_columns(sample, free) if sample.is_discrete(name)]
    cases = Cases(sample, time, [*labels, *ahead])

    def is_repeated(name: str) -> bool:
        return any(cases.repeats(name, along) for along in (*models, *ahead))

    choice = choose_outcome(sample, [name for name in free if name not in models], is_repeated)
    scores = score_columns(sample, free)
    has_losses = bool(scores) and not sample.spec.outcome and not _has_an_outcome(choice, scores)
    if has_losses and (events := events_named_like_scores(sample, scores, free)):
        choice = events
    elif has_losses:
        named = [model_guess(sample, name, "by its name") for name in models[:1]]
        guesses = [*named, *loss_guesses(sample, scores, is_long=bool(models))]
        used = sample.stated_forecasts or scores
        return Values(guesses, [*scores, *used], used=used, long_columns=models[:1], has_range=False)
    first = without_by_products(sample, choice.pairings[0]) if choice.pairings else _NO_CANDIDATE
    if choice.is_settled:
        values = _of_forecasts(sample, as_possible_labels(sample, first), time, ahead, free)
        values.guesses.insert(0, Guess("outcome", first.outcome, choice.reason))
        return values
    taken = [*(pairing.outcome for pairing in choice.pairings), *first.columns]
    return Values(
        list(_questions(choice, first, models)), taken, long_columns=models[:1], is_outcome_open=True
    )


def _has_an_outcome(choice: OutcomeChoice, scores: Sequence[str]) -> bool:
    """Tell whether a candidate is more than a loss that other losses follow."""
    if any(pairing.is_calibrated or is_named_like_an_outcome(pairing.outcome) for pairing in choice.pairings):
        return True
    return choice.is_settled and not set(choice.pairings[0].columns) <= set(scores)


def _questions(choice: OutcomeChoice, first: Pairing, models: Sequence[str]) -> Iterator[Guess]:
    """Ask for the outcome and all that depends on it. The examples are for the `first` candidate."""
    candidates = listed([pairing.outcome for pairing in choice.pairings], 20)
    yield needed(
        "outcome",
        first.outcome,
        f"Which column holds what happened{f': {candidates}' if choice.pairings else ''}? {choice.reason} "
        "Run `savi init` again with --outcome to have the rest found.",
    )
    columns = [column for model in first.plausible for column in first.models[model]]
    for_first = f" For {first.outcome}, the candidates are {listed(columns, 12)}." if columns else ""
    if models:
        yield needed("model", models[0], f"Does {models[0]} name each row's model?")
        value = "+".join(next(iter(first.likeliest.values()), []))
        yield needed("value", value, f"Which column holds the forecast?{for_first}")
    else:
        yield needed("forecasts", first.example, f"Which columns hold the forecasts?{for_first}")
    score, *others = first.scoring
    yield needed(
        "score",
        score.value,
        "Which score: brier for probabilities, zero_one for labels, or absolute for amounts?",
    )
    for guess in others:
        question = f"Is this right for that outcome: {guess.reason}? For another, remove this line."
        yield needed(guess.key, guess.value, question)


def _of_forecasts(
    sample: Sample, pairing: Pairing, time: Sequence[str], ahead: Sequence[str], free: Sequence[str]
) -> Values:
    """Guess the keys for the forecasts of a settled outcome, in a long table or a wide one."""
    stated = sample.stated_forecasts
    columns = stated or pairing.columns
    clear = stated or [name for name in columns if name not in pairing.doubts]
    taken = [pairing.outcome, *columns]
    rest = [name for name in free if name not in taken]
    errors = _errors(sample, pairing, clear)

    models = named_models(sample, rest)
    groups = Groups(sample, time, errors)
    labels = label_columns(sample, rest)
    # Within a column that the outcome decides, the outcome would seem to repeat along any other.
    undecided = [name for name in labels if name in models or not groups.may_be_decided(name)]
    # A doubtful forecast with few values may be a key, without which the cases would run together.
    doubtful_keys = [
        name for name in columns if name not in clear and sample.distinct([name]) ** 2 <= sample.height
    ]
    cases = Cases(sample, time, [*([*labels, *doubtful_keys] if models else undecided), *ahead])
    long = LongTable(
        sample, pairing, cases, Candidates(time, ahead, models, labels, undecided if models else labels)
    )
    long_columns = [name for name in (long.model, long.member) if name]
    if long_columns:
        guesses = list(long.guesses())
        columns = clear = long.value_columns()
    else:
        guesses = list(wide_guesses(sample, pairing, free))
        if len(clear) == 1:
            # Without a time there are no cases, so differing outcomes do not rule out a column of models.
            doubtful = [
                name
                for name in (*models, *long.repeating)
                if not time or not cases.repetition(pairing.outcome, name).conflicts
            ]
            guesses += _about_unpaired_models(sample, doubtful)
    limits = dict.fromkeys(clear, pairing.certainty) if pairing.certainty else {}
    possible_leads = [name for name in long.repeating if could_be_leads(sample, name)]
    events = [
        name for name in labels if clear and _names_events(sample, time, name, pairing.outcome, clear[0])
    ]
    used = [pairing.outcome, *columns]
    return Values(guesses, taken, used, limits, long_columns, errors, possible_leads, events)


def _names_events(sample: Sample, time: Sequence[str], name: str, outcome: str, forecast: str) -> bool:
    """Tell whether each value of a column keeps one outcome, and much the same forecast, over many rounds."""
    count = sample.distinct([name])
    is_lasting = count >= _LEAST_EVENTS and sample.distinct([*time, name]) >= 3 * count
    if not is_lasting or sample.distinct([name, outcome]) > count or not sample.is_number(forecast):
        return False
    return share_explained(sample[forecast].cast(pl.Float64), sample.keys([name])) > 0.5


def _about_unpaired_models(sample: Sample, names: Sequence[str]) -> Iterator[Guess]:
    """Ask whether the one column of forecasts mixes several models, where the data leave that possible."""
    if doubtful := [name for name in dict.fromkeys(names) if sample.distinct([name]) > 1]:
        yield needed(
            "model",
            doubtful[0],
            f"Does {listed(doubtful)} name each row's model? If so, give the column of forecasts as `value`, "
            "and remove `forecasts` and `reference`. Models are compared only on cases that they share.",
        )


def _errors(sample: Sample, pairing: Pairing, forecasts: Sequence[str]) -> list[pl.Series]:
    """Give each forecast's errors. For labels, give whether the first of them occurred."""
    outcome = sample[pairing.outcome]
    if pairing.kind is Kind.CLASS or not sample.is_number(pairing.outcome):
        return [(outcome.cast(pl.String) == sample.labels(pairing.outcome)[0]).cast(pl.Float64)]
    scale = pairing.certainty or 1
    numbers = [sample[name].cast(pl.Float64) for name in forecasts if sample.is_number(name)]
    return [outcome.cast(pl.Float64) - forecast / scale for forecast in numbers]
