"""A pairing takes one column as the outcome, and finds the columns that could be its forecasts.

A column is a forecast if it follows the outcome on the outcome's own scale: as a probability, for an event,
and with a like mean and spread, for an amount. One that only might be is never dropped or taken silently: it
gets a `Doubt`, and so becomes a question. Outcomes of several classes are paired in `class_pairings`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from savi_spark.init.correlations import Relation, relation
from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import (
    LATITUDES,
    LONGITUDES,
    is_named_like_a_forecast,
    is_named_like_a_probability,
    is_named_like_an_outcome,
    words,
)
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.support.arrays import Floats

_PLACES = "|".join([*LATITUDES, *LONGITUDES]).replace("_", " ")
# A column with such a name is taken for a forecast only if it fits the outcome closely.
_NO_FORECAST = (
    rf"{_PLACES}|w|unnamed \d+|(.* )?(id|index|year|season|month|week|day|hour|time|weight|altitude|elevation"
    r"|threshold|alpha|level|quantile|version|fold|seed|std|stdev|sd|se|var|variance"
    r"|location|station|site|store|fips|code)"
)
# Of two probabilities that sum to 1, one of these words marks a column as one side of the same forecast.
_SIDES = {
    *("home", "away", "yes", "no", "not", "win", "lose", "loss"),
    *("over", "under", "up", "down", "dem", "rep"),
}
# A column that is correlated this much with the outcome is computed from it.
_EXACT = 0.999999
# A column is a probability with a few bad cells if the first share of its values is in range. If only the
# second share is, it is in doubt.
_FEW_BAD_CELLS, _MANY_BAD_CELLS = 0.98, 0.8
# A probability that stays this close to the event's rate is a simple forecaster, such as a running mean.
_STEADY_SPREAD, _NEAR_THE_RATE = 0.1, 0.15


class Doubt(NamedTuple):
    """A reason to ask about a column. Its `words` follow the column's name in the question.

    If it `is_against` the column, the data suggest that this is no forecast, and no example includes it.
    """

    words: str
    is_against: bool = False


LOOSE = Doubt("follows the outcome only loosely")
_UNRELATED = Doubt("does not clearly follow the outcome")
_OPPOSED = Doubt("runs against the outcome", is_against=True)
_AFTERWARDS = Doubt("may be known only with the outcome", is_against=True)


class Kind(Enum):
    EVENT = auto()
    AMOUNT = auto()
    CLASS = auto()


@dataclass
class Pairing:
    """One column as the outcome, with the models that could be forecasts of it."""

    outcome: str
    kind: Kind
    # These keys say how the forecasts are scored.
    scoring: list[Guess]
    # This maps each model to its columns. It includes the models that are in `doubts`.
    models: dict[str, list[str]] = field(default_factory=dict)
    doubts: dict[str, Doubt] = field(default_factory=dict)
    # The largest correlation of a model that follows the outcome, or 0 if none does.
    strength: float = 0.0
    # Whether the outcome happens about as often as some model's probabilities say.
    is_calibrated: bool = False
    # A forecast of this size stands for certainty, where the forecasts are probabilities.
    certainty: float | None = None
    # This column names the class that each row's probability is for, where a forecast takes several rows.
    class_column: str | None = None

    def add(self, name: str, found: Relation, doubt: Doubt | None = None) -> None:
        """Add a column as a model. Only one that is in no doubt counts towards the pairing's strength."""
        self.models[name] = [name]
        if doubt:
            self.doubts[name] = doubt
        elif found.follows:
            self.strength = max(self.strength, found.correlation)

    @property
    def clear(self) -> list[str]:
        """List the models that are in no doubt."""
        return [model for model in self.models if model not in self.doubts]

    @property
    def plausible(self) -> list[str]:
        """List the models against which the data do not speak, though they may be in doubt."""
        return [
            model for model in self.models if not (model in self.doubts and self.doubts[model].is_against)
        ]

    @property
    def likeliest(self) -> dict[str, list[str]]:
        """Give the models for the example under a question: the clear ones, or else the plausible ones."""
        return {model: self.models[model] for model in self.clear or self.plausible}

    @property
    def example(self) -> list[str] | dict[str, list[str]]:
        """Give the likeliest models as a value of `forecasts`: a plain list, if each is its one column."""
        models = self.likeliest
        return list(models) if all(columns == [model] for model, columns in models.items()) else models

    @property
    def columns(self) -> list[str]:
        return [column for columns in self.models.values() for column in columns]


def is_event(sample: Sample, name: str) -> bool:
    """Tell whether a column holds 0 and 1, and perhaps 0.5 for a tie."""
    if not sample.is_within(name, 0, 1):
        return False
    return {0, 1} <= set(map(float, sample.values(name).unique().head(4))) <= {0, 0.5, 1}


def event_pairing(sample: Sample, outcome: str, happened: Floats, others: Sequence[str]) -> Pairing:
    """Pair an event, which `happened` or not, with probabilities, percentages or predicted labels."""
    score = Guess("score", "brier", "for probabilities of an event")
    if (happened == 0.5).any():
        score = Guess("score", "squared:0,1", "the Brier score for an event that counts a tie as 0.5")
    numbers = [name for name in others if not sample.is_flag(name) and not sample.is_counter(name)]
    pairing = Pairing(outcome, Kind.EVENT, [score], certainty=1)
    shares = [name for name in numbers if sample.share_within(name, 0, 1) >= _MANY_BAD_CELLS]
    _add_probabilities(pairing, sample, happened, shares)

    percent = Pairing(outcome, Kind.EVENT, [score, Guess("percent", True, "they run to 100")], certainty=100)
    large = [name for name in numbers if name not in shares]
    percentages = [name for name in large if sample.share_within(name, 0, 100) >= _FEW_BAD_CELLS]
    _add_probabilities(percent, sample, happened, percentages)
    if percent.is_calibrated and not pairing.strength:
        for name in filter(is_named_like_a_model, pairing.models):
            percent.add(name, Relation(), Doubt("is never above 1"))
        return percent
    for name in large:
        if doubt := _other_unit(sample, name, happened):
            pairing.add(name, Relation(), doubt)
    if not pairing.models:
        _add_predicted_labels(pairing, sample, happened, [name for name in others if sample.is_flag(name)])
    return pairing


def is_named_like_a_model(name: str) -> bool:
    return is_named_like_a_forecast(name) or is_named_like_a_probability(name)


def _other_unit(sample: Sample, name: str, happened: Floats) -> Doubt | None:
    """Say in which other unit a column would be a calibrated probability, if there is one."""
    values = sample.numbers(name)
    if sample.is_within(name, 0, 100) and relation(happened, values / 100).is_calibrated:
        return Doubt("looks like a percentage, which needs `derive` to divide it by 100")
    if sample.is_within(name, 1, np.inf) and relation(happened, 1 / values).is_calibrated:
        return Doubt('looks like betting odds, which need odds = "decimal"')
    return None


def _add_probabilities(pairing: Pairing, sample: Sample, happened: Floats, names: Sequence[str]) -> None:
    """Add those of the columns that could be probabilities of the event, each with any doubt."""
    certainty = pairing.certainty or 1
    for name in names:
        values = sample.numbers(name) / certainty
        found = relation(happened, np.where((values >= 0) & (values <= 1), values, np.nan))
        is_mostly_in_range = sample.share_within(name, 0, certainty) >= _FEW_BAD_CELLS
        if sample.named(_NO_FORECAST, [name]) and not found.is_calibrated:
            continue
        if not is_mostly_in_range:
            if found.follows or is_named_like_a_model(name):
                pairing.add(name, found, Doubt(f"is often outside 0 to {certainty:g}"))
        elif found.follows or is_named_like_a_model(name) or not sample.is_whole_number(name):
            pairing.add(name, found, _doubt_of_probability(name, found))
            pairing.is_calibrated |= found.is_calibrated
    for name in [name for name, doubt in pairing.doubts.items() if doubt == _OPPOSED]:
        _settle_mirror(pairing, sample, name)


def _doubt_of_probability(name: str, found: Relation) -> Doubt | None:
    if found.opposes:
        return _OPPOSED
    if is_named_like_a_forecast(name):
        return None
    if found.correlation > _EXACT or is_named_like_an_outcome(name):
        return _AFTERWARDS
    if abs(found.bias) > _NEAR_THE_RATE and not (found.follows and is_named_like_a_probability(name)):
        return Doubt("is far from the event's rate")
    return None if found.follows or found.spread <= _STEADY_SPREAD else _UNRELATED


def _settle_mirror(pairing: Pairing, sample: Sample, name: str) -> None:
    """Settle the doubt about a column that runs against the outcome, if it is 1 minus a clear forecast.

    It is the other side of that forecast if the names suggest so, and else a contrary model in its own right.
    """
    for other in pairing.clear:
        total = sample.numbers(name) + sample.numbers(other)
        if not np.allclose(total[np.isfinite(total)], pairing.certainty or 1, rtol=0.002):
            continue
        both = {word.rstrip("0123456789") for word in (*words(name), *words(other))}
        is_sided = bool(both & {*_SIDES, *words(pairing.outcome)}) or name[:2] == other[:2]
        if is_sided or is_named_like_a_model(name):
            pairing.doubts[name] = Doubt(
                f"is the other side of {other}, as the two sum to 1", is_against=True
            )
        else:
            del pairing.doubts[name]
        return


def _add_predicted_labels(pairing: Pairing, sample: Sample, happened: Floats, flags: Sequence[str]) -> None:
    """Add the columns of yes and no that follow the event."""
    for name in flags:
        found = relation(happened, sample.numbers(name))
        if found.follows:
            pairing.add(
                name, found, None if is_named_like_a_forecast(name) else Doubt("holds only yes and no")
            )


def amount_pairing(sample: Sample, outcome: str, others: Sequence[str]) -> Pairing:
    """Pair an amount with the columns that could be forecasts of it."""
    score = Guess("score", "absolute", 'for amounts; it rewards the median, and "squared" the mean')
    pairing = Pairing(outcome, Kind.AMOUNT, [score])
    amounts = sample.tamed_numbers(outcome)
    for name in others:
        found = relation(amounts, sample.tamed_numbers(name))
        if found.outcome_spread and _could_be_an_amount(sample, outcome, name, found):
            pairing.add(name, found, _doubt_of_amount(sample, name, found))
    return pairing


def _is_close(found: Relation) -> bool:
    return found.follows and found.correlation >= 0.5 and _is_on_scale(found, 1)


def _could_be_an_amount(sample: Sample, outcome: str, name: str, found: Relation) -> bool:
    """Tell whether a column is enough like a forecast of the amount to be taken, or asked about."""
    if sample.named(_NO_FORECAST, [name]) and not _is_close(found):
        return False
    if is_named_like_a_forecast(name):
        return True
    is_a_share = sample.is_within(name, 0, 1) and sample.share_within(outcome, 0, 1) <= _MANY_BAD_CELLS
    if is_a_share or sample.is_flag(name) or sample.is_counter(name):
        return False
    if found.follows:
        # A forecast with a large bias, or of anomalies, still moves one for one with the outcome.
        return _is_on_scale(found, 3) or (found.correlation >= 0.8 and 0.7 <= found.slope <= 1.3)
    # Whole numbers that are unrelated are mostly keys and features, unless they centre on the outcome.
    return _is_on_scale(found, 0.1 if sample.is_whole_number(name) else 1)


def _doubt_of_amount(sample: Sample, name: str, found: Relation) -> Doubt | None:
    if found.opposes:
        return _OPPOSED
    if not _is_on_scale(found, 3):
        return Doubt("is not on the outcome's scale")
    if is_named_like_a_forecast(name):
        return None
    if not found.follows:
        return _UNRELATED
    if is_named_like_an_outcome(name) or found.correlation > _EXACT:
        return _AFTERWARDS
    is_clear = _is_close(found) or (_is_on_scale(found, 1) and not sample.is_whole_number(name))
    return None if is_clear and 0.2 <= found.slope <= 3 else LOOSE


def _is_on_scale(found: Relation, spreads: float) -> bool:
    """Tell whether a column's mean is within so many of the outcome's spreads, and it varies not far more."""
    unit = found.outcome_spread
    return abs(found.bias) <= spreads * unit and found.spread <= (1.5 + spreads) * unit
