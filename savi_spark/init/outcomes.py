"""The outcome is the one column that forecasts follow. Where there are several, or none, it is asked for.

Each column that could be the outcome is tried as one, which gives a `Pairing`. Being followed is not enough,
since correlation has no direction: forecasts follow each other too. So something must single the outcome out.
That may be its name, or probabilities that are calibrated for it alone, or that all forecasts of a case share
its value. The `_among_` functions hold these rules.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.init.class_pairings import class_pairing, column_pairing, map_pairing
from savi_spark.init.forecasts import is_an_error
from savi_spark.init.pairings import (
    Kind,
    Pairing,
    amount_pairing,
    event_pairing,
    is_event,
    is_named_like_a_model,
)
from savi_spark.init.sample import MOST_CLASSES, Sample
from savi_spark.sources.column_names import (
    is_named_like_a_count,
    is_named_like_a_forecast,
    is_named_like_a_probability,
    is_named_like_a_target_time,
    is_named_like_an_outcome,
)
from savi_spark.support.errors import InputError

# A column with such a name was known before the outcome, however well forecasts follow it.
_KNOWN_BEFORE = (
    r"(.* )?(last|prev|previous|prior|yesterday|lag(ged)?|budget|plan(ned)?|mean|avg|normal)\d*( .*)?"
)
# In fewer rows than this, good forecasts may well fail to show that they follow the outcome.
_ENOUGH_ROWS = 100


class OutcomeChoice(NamedTuple):
    """The one pairing that is chosen if it `is_settled`, and else the candidates. `reason` says why."""

    pairings: list[Pairing]
    reason: str
    is_settled: bool = False


def _settled(pairing: Pairing, reason: str) -> OutcomeChoice:
    return OutcomeChoice([pairing], reason, is_settled=True)


def _pairing(sample: Sample, outcome: str, free: Sequence[str]) -> Pairing | None:
    """Pair a column with forecasts of the kind that its values suggest. Give None if it can be no outcome."""
    others = [name for name in free if name != outcome]
    if of_maps := map_pairing(sample, outcome, others):
        return of_maps
    others = [name for name in others if name not in sample.maps]
    numbers = [name for name in others if sample.is_number(name) and not _is_copy(sample, name, outcome)]
    has_few_values = sample.distinct([outcome]) <= MOST_CLASSES + 1 and len(sample.labels(outcome)) > 1
    if has_few_values and (down_a_column := column_pairing(sample, outcome, others)):
        return down_a_column
    if is_event(sample, outcome):
        return event_pairing(sample, outcome, sample.numbers(outcome), numbers)
    if sample.is_text(outcome):
        return class_pairing(sample, outcome, others) if has_few_values else None
    if not sample.is_number(outcome):
        return None
    if has_few_values and sample[outcome].dtype.is_integer():
        of_classes = class_pairing(sample, outcome, others)
        if of_classes.strength:
            return of_classes
    return amount_pairing(sample, outcome, numbers)


def _is_copy(sample: Sample, name: str, outcome: str) -> bool:
    """Tell whether a column merely repeats the outcome. One that is named like a forecast is never a copy."""
    if not sample.is_number(outcome) or is_named_like_a_forecast(name):
        return False
    return np.array_equal(sample.numbers(name), sample.numbers(outcome), equal_nan=True)


def choose_outcome(sample: Sample, free: Sequence[str], is_repeated: Callable[[str], bool]) -> OutcomeChoice:
    """Choose among the `free` columns.

    `is_repeated` tells whether a column has one value in all the rows of a case, as an outcome must.
    """
    stated = sample.stated_forecasts
    if outcome := sample.spec.outcome:
        if (pairing := _pairing(sample, outcome, stated or free)) is None:
            raise InputError(
                f"The outcome {outcome!r} holds neither numbers nor 2 to {MOST_CLASSES} labels. Name another "
                "with --outcome."
            )
        return _settled(pairing, "as stated")
    possible = [
        name
        for name in free
        if name not in (*stated, *sample.lists)
        and sample.values(name).n_unique() > 1
        and not (
            is_named_like_a_forecast(name) or is_named_like_a_target_time(name) or sample.is_counter(name)
        )
    ]

    def pairings(names: Sequence[str]) -> list[Pairing]:
        return list(filter(None, (_pairing(sample, name, stated or free) for name in names)))

    named = pairings([name for name in possible if is_named_like_an_outcome(name)])
    unnamed = [name for name in possible if not is_named_like_an_outcome(name)]
    discrete = [name for name in unnamed if sample.distinct([name]) <= MOST_CLASSES + 1]
    rivals = pairings(discrete)
    if followed := [pairing for pairing in named if pairing.strength]:
        # Beside `sales`, a column `target` may be the plan.
        counts = [name for pairing in followed for name in pairing.columns if is_named_like_a_count(name)]
        return _among_named([*followed, *pairings([name for name in unnamed if name in counts])], rivals)
    rivals += pairings(
        [name for name in unnamed if name not in discrete and not is_named_like_a_probability(name)]
    )
    rivals = [
        rival for rival in rivals if not any(is_an_error(sample, rival.outcome, other) for other in rivals)
    ]
    followed = sorted(
        (rival for rival in rivals if rival.strength), key=lambda rival: rival.kind is Kind.AMOUNT
    )
    named = [pairing for pairing in named if pairing.models] or named
    if not followed:
        return _among_unfollowed(sample, named, rivals)
    if any(pairing.models for pairing in named):
        return _against_a_name(named, followed)
    if any(pairing.kind is not Kind.AMOUNT for pairing in followed):
        return _among_events(sample, followed)
    return _among_amounts(sample, followed, is_repeated)


def events_named_like_scores(
    sample: Sample, scores: Sequence[str], free: Sequence[str]
) -> OutcomeChoice | None:
    """Offer as outcomes the `scores` that are events, like `home_win`, if probabilities stand beside them.

    A short table cannot show that those follow the event. Give None if any score is no such event.
    """
    if sample.stated_forecasts and set(sample.stated_forecasts) <= set(scores):
        return None
    forecasts = sample.stated_forecasts or list(filter(is_named_like_a_model, free))
    events = [name for name in scores if name not in forecasts]
    if not events or not all(is_event(sample, name) for name in events):
        return None
    pairings = [
        pairing for name in events if (pairing := _pairing(sample, name, forecasts)) and pairing.models
    ]
    reason = (
        "It may be an event that the probabilities beside it forecast. If it is a ready-made score, name "
        "the columns to compare with --forecasts."
    )
    return OutcomeChoice(pairings, reason) if pairings else None


def _among_unfollowed(sample: Sample, named: list[Pairing], rivals: list[Pairing]) -> OutcomeChoice:
    """Choose where forecasts follow no column. A name settles it only if the data had no way to speak."""
    if len(named) == 1 and named[0].class_column:
        return _settled(named[0], "each of its classes has a probability, and its name agrees")
    if len(named) == 1 and named[0].models and _is_silent(sample, named[0]):
        return _settled(named[0], "by its name, as the forecasts are too few or too steady to tell")
    reason = (
        "No column is clearly followed by forecasts. `savi init` reads one table only: if the outcomes "
        "are in another, write the job by hand, with `outcomes` and `on`, as "
        "docs/how-to/long-tables.md shows. For ready-made losses, give the score `loss` and no outcome."
    )
    return OutcomeChoice(named or [rival for rival in rivals if rival.models] or rivals, reason)


def _against_a_name(named: Sequence[Pairing], followed: Sequence[Pairing]) -> OutcomeChoice:
    """List the candidates where one column is named like the outcome, but forecasts follow others."""
    reason = f"{named[0].outcome} is named like one, but no forecast follows it."
    # Its would-be forecasts may follow each other, which makes none of them an outcome.
    apart = [
        rival for rival in followed if named[0].kind is Kind.AMOUNT or rival.outcome not in named[0].models
    ]
    # Probabilities may follow any flag that moves with them, so only calibration outranks a name.
    likelier = [rival for rival in apart if rival.kind is Kind.AMOUNT or rival.is_calibrated]
    return OutcomeChoice([*likelier, *named, *(rival for rival in apart if rival not in likelier)], reason)


def _is_silent(sample: Sample, pairing: Pairing) -> bool:
    """Tell whether the data could not have shown that the forecasts follow the outcome."""
    are_steady = all(sample.values(name).n_unique() <= 1 for name in pairing.columns)
    return are_steady or sample[pairing.outcome].count() < _ENOUGH_ROWS


def _among_named(named: Sequence[Pairing], unnamed: Sequence[Pairing]) -> OutcomeChoice:
    """Let a name choose among followed columns, unless the data fit another better."""
    is_borne_out = any(pairing.is_calibrated for pairing in named)
    rivals = [pairing for pairing in unnamed if pairing.is_calibrated and not is_borne_out]
    if len(named) == 1 and not rivals:
        return _settled(named[0], "the forecasts follow it, and its name agrees")
    return OutcomeChoice([*named, *rivals], "Forecasts follow each of them.")


def _among_events(sample: Sample, followed: Sequence[Pairing]) -> OutcomeChoice:
    """Choose an event or a class by the data alone: probabilities must be calibrated for it, and only it."""
    events = [pairing for pairing in followed if pairing.kind is not Kind.AMOUNT]
    best = max(events, key=lambda event: event.strength)
    if best.kind is Kind.CLASS:
        # Probabilities that sum to 1 and match each class's rate are not those of a column that they miss.
        events = [event for event in events if event is best or event.is_calibrated]
    amounts = [
        pairing
        for pairing in followed
        if pairing.kind is Kind.AMOUNT and not set(pairing.columns) <= set(best.columns)
    ]
    amounts = [amount for amount in amounts if amount.outcome not in best.columns]
    is_derived = any(_is_threshold(sample, best.outcome, amount.outcome) for amount in amounts)
    # Any amounts below 100 that a flag raises can pass for its percentages.
    has_unit = best.certainty != 100 or any(map(is_named_like_a_probability, best.columns))
    has_rival_amounts = bool(amounts) and best.kind is Kind.EVENT and not is_derived
    if len(events) == 1 and best.is_calibrated and has_unit and not has_rival_amounts:
        return _settled(best, "the only column for which the forecasts are about calibrated")
    candidates = [
        *events,
        *(
            pairing
            for pairing in followed
            if pairing.kind is Kind.AMOUNT and pairing.outcome not in best.columns
        ),
    ]
    if len(candidates) == 1:
        return OutcomeChoice(candidates, "Other columns follow it, but not clearly as its probabilities.")
    return OutcomeChoice(candidates, "Other columns follow each of them.")


def _is_threshold(sample: Sample, event: str, amount: str) -> bool:
    """Tell whether an event is that an amount is above some level, as rain is of the rainfall."""
    if not sample.is_number(event):
        return False
    happened, amounts = sample.numbers(event), sample.numbers(amount)
    low, high = (amounts[(happened == side) & np.isfinite(amounts)] for side in (0, 1))
    return bool(len(low) and len(high) and low.max() <= high.min())


def _among_amounts(
    sample: Sample, followed: Sequence[Pairing], is_repeated: Callable[[str], bool]
) -> OutcomeChoice:
    """Choose among amounts that follow each other. Correlation has no direction, so it takes more."""
    repeated = [pairing for pairing in followed if is_repeated(pairing.outcome)]
    if len(repeated) == 1 and not any(map(is_repeated, repeated[0].clear)):
        return _settled(repeated[0], "the forecasts follow it, and all forecasts of a case share it")
    is_alone = len(followed) == 1 and not sample.named(_KNOWN_BEFORE, [followed[0].outcome])
    if is_alone and all(map(is_named_like_a_forecast, followed[0].clear)):
        return _settled(followed[0], "only it is followed by the columns that are named like forecasts")
    whole = [pairing for pairing in followed if sample.is_whole_number(pairing.outcome)]
    if len(whole) == 1 and is_named_like_a_count(whole[0].outcome):
        return _settled(whole[0], "the forecasts follow it, only it is in whole numbers, and its name agrees")
    return OutcomeChoice(list(followed), "They follow each other, and nothing shows which is forecast.")
