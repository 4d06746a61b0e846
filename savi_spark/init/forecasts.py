"""A table's outcome, forecasts and score are guessed from its columns' names and ranges of values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import polars as pl

from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.layouts.guesses import Guess, left_open
from savi_spark.support.errors import listed

_OUTCOME = r"y|y true|(obs|observed|observation|actual|outcome|truth|target|label|result)s?( value)?"
_MODEL = r"(model|forecaster|method|system|algorithm|provider)( (id|name))?"
_VALUE = r"value|p|y ?hat|y pred|(fcst|forecast|pred|prediction|predicted|prob|probability)( value)?"
_LEVEL = r"quantile( level)?|level|q|tau|output type id"
_MEMBER = r"(ensemble )?member( id)?|realization|number|sample"
_NO_FORECAST = "|".join(
    [
        *LATITUDES,
        *LONGITUDES,
        r"(.* )?(id|index|year|season|month|week|day|weight|altitude|elevation)|unnamed 0|w",
    ]
).replace("_", " ")
_NUMBERED = re.compile(r"(?P<stem>.*?)(?P<number>\d+)")
_QUANTILE = re.compile(r"(?P<model>.*?)[_ .-]?q(?P<level>0\.\d+|\d\d)", re.IGNORECASE)
_LEAST_MEMBERS, _MOST_CLASSES = 8, 10


class ForecastGuesses:
    """The outcome, forecasts and score are guessed into `guesses`. `used` lists the columns accounted for."""

    def __init__(self, sample: Sample, taken: Sequence[str]) -> None:
        self._sample = sample
        self.used = list(taken)
        # In a long table, these columns name each row's model and member.
        self.long_columns: list[str] = []
        self.guesses = list(self._guess())

    def _free(self) -> list[str]:
        return [name for name in self._sample.rows.columns if name not in self.used]

    def _take(self, key: str, name: str, reason: str = "by its name") -> Guess:
        self.used.append(name)
        return Guess(key, name, reason)

    def _guess(self) -> Iterator[Guess]:
        sample = self._sample
        usable = [name for name in self._free() if sample.values(name).n_unique() > 1]
        named = sorted(sample.named(_OUTCOME, usable), key=lambda name: not sample.is_number(name))
        binary = [name for name in usable if sample.is_binary(name)]
        outcome = next(iter([*named, *binary]), None)
        if outcome is None:
            numbers = [name for name in usable if sample.is_number(name)]
            yield left_open(
                "outcome",
                "",
                f"Needed: which column holds what happened? Numbers are in {listed(numbers, 12)}.",
            )
        else:
            yield self._take(
                "outcome", outcome, "by its name" if named else "the first column of only yes and no"
            )

        models = [
            name for name in sample.named(_MODEL, self._free()) if not sample.rows[name].dtype.is_float()
        ]
        values = sample.named(_VALUE, self._free())
        if models and values:
            yield from self._long(models[0], values[0], outcome)
        else:
            yield from self._wide(outcome, values)

    def _long(self, model: str, value: str, outcome: str | None) -> Iterator[Guess]:
        sample = self._sample
        yield self._take(
            "model",
            model,
            f"by its name; it holds {listed(sorted(map(str, sample.values(model).unique())), 6)}",
        )
        yield self._take("value", value)
        levels = [name for name in sample.named(_LEVEL, self._free()) if sample.is_within(name, 0, 1)]
        members = sample.named(_MEMBER, self._free())
        self.long_columns = [model, *[*levels, *members][:1]]
        if levels:
            yield self._take("member", levels[0], "it holds quantile levels")
            yield Guess("score", "wis", "the weighted interval score, for quantiles")
        elif members:
            yield self._take("member", members[0], "it numbers an ensemble's members")
            yield Guess("score", "crps", "for ensembles")
        else:
            yield from self._point_score([value], outcome)
        if sample.distinct([model]) == 1:
            yield self._reference()

    def _reference(self) -> Guess:
        return Guess("reference", ["climatology"], "one model needs something to be compared with")

    def _wide(self, outcome: str | None, named: list[str]) -> Iterator[Guess]:
        sample = self._sample
        numbers = [
            name for name in self._free() if sample.is_number(name) and not sample.named(_NO_FORECAST, [name])
        ]
        lists = [name for name in self._free() if sample.rows[name].dtype == pl.List]
        if outcome and sample.rows[outcome].dtype == pl.String and not sample.is_binary(outcome):
            yield from self._of_classes(outcome, numbers)
            return
        if guesses := self._quantiles(numbers) or self._ensembles(numbers, lists):
            yield from guesses
            forecasts, _score = guesses
            found = list(forecasts.value)
        else:
            found = (
                [name for name in named if name in numbers]
                if len(named) == 1 and not self._is_event(outcome)
                else []
            )
            found = found or self._like_the_outcome(numbers, outcome)
            if not found or outcome is None:
                self.used += found
                yield left_open("forecasts", found, "Needed: which columns hold the forecasts?")
                yield from self._point_score(found, outcome)
                return
            self.used += found
            reason = (
                "probabilities, as the outcome is yes or no"
                if self._is_event(outcome)
                else "numbers of the outcome's size"
            )
            yield Guess("forecasts", found, reason)
            yield from self._point_score(found, outcome)
        if len(found) == 1:
            yield self._reference()

    def _is_event(self, outcome: str | None) -> bool:
        return outcome is not None and self._sample.is_binary(outcome)

    def _like_the_outcome(self, numbers: list[str], outcome: str | None) -> list[str]:
        """Pick the columns whose range suits the outcome. How well they follow it is never looked at."""
        sample = self._sample
        if outcome is None:
            return [name for name in numbers if sample.rows[name].dtype.is_float()]
        if self._is_event(outcome):
            probabilities = [
                name
                for name in numbers
                if sample.is_within(name, 0, 1) and sample.rows[name].dtype.is_float()
            ]
            return probabilities or [
                name
                for name in numbers
                if sample.is_within(name, 0, 100) and sample.values(name).n_unique() > 5
            ]

        def size(name: str) -> float:
            return float(sample.values(name).cast(pl.Float64).abs().to_numpy().mean())

        varied = [
            name
            for name in numbers
            if sample.rows[name].dtype.is_float() or sample.distinct([name]) > sample.distinct([outcome]) / 3
        ]
        return [name for name in varied if size(outcome) / 3 <= size(name) <= 3 * size(outcome)]

    def _point_score(self, forecasts: Sequence[str], outcome: str | None) -> Iterator[Guess]:
        if not self._is_event(outcome):
            yield Guess("score", "absolute", 'for amounts; it rewards the median, and "squared" the mean')
            return
        yield Guess("score", "brier", "for probabilities of an event")
        if not all(self._sample.is_within(name, 0, 1) for name in forecasts):
            yield Guess(
                "percent", True, "the forecasts go above 1; for betting odds, give `odds` in its place"
            )

    def _quantiles(self, numbers: list[str]) -> list[Guess]:
        models: dict[str, dict[float, str]] = {}
        for match in filter(None, map(_QUANTILE.fullmatch, numbers)):
            level = float(match["level"]) if "." in match["level"] else int(match["level"]) / 100
            models.setdefault(match["model"] or "forecast", {})[level] = match.group()
        shared = sorted(set.intersection(*map(set, models.values())) - {0}) if models else []
        if len(shared) < 2:
            return []
        self.used += [name for own in models.values() for name in own.values()]
        return [
            Guess(
                "forecasts",
                {model: [own[level] for level in shared] for model, own in models.items()},
                "named like quantiles",
            ),
            Guess(
                "score", "wis:" + ",".join(f"{level:g}" for level in shared), "the levels that the names give"
            ),
        ]

    def _ensembles(self, numbers: list[str], lists: list[str]) -> list[Guess]:
        by_stem: dict[str, list[re.Match[str]]] = {}
        for match in filter(None, map(_NUMBERED.fullmatch, numbers)):
            by_stem.setdefault(match["stem"], []).append(match)
        found = {name: [name] for name in lists}
        for stem, matches in by_stem.items():
            suffixes = [int(match["number"]) for match in matches]
            if len(matches) >= _LEAST_MEMBERS and suffixes == list(range(suffixes[0], suffixes[-1] + 1)):
                found[stem.strip("_ .-") or "ensemble"] = [f"{matches[0].group()}..{matches[-1].group()}"]
                self.used += [match.group() for match in matches]
        self.used += lists
        guesses = [
            Guess("forecasts", found, "numbered columns or lists, like an ensemble's members"),
            Guess("score", "crps", "for ensembles"),
        ]
        return guesses if found else []

    def _of_classes(self, outcome: str, numbers: list[str]) -> Iterator[Guess]:
        sample = self._sample
        classes = sorted(sample.values(outcome).unique())[:_MOST_CLASSES]
        texts = (name for name in self._free() if sample.rows[name].dtype == pl.String)
        labels = [name for name in texts if set(sample.values(name).unique()) <= set(classes)]
        if len(labels) > 1:
            self.used += labels
            yield Guess("forecasts", labels, "they hold the outcome's labels")
            yield Guess("classes", classes, "the outcome's labels")
            yield Guess("score", "zero_one", "for predicted labels")
            return
        self.used += [name for name in numbers if sample.rows[name].dtype.is_float()]
        example = {model: [f"{model}_{label}" for label in classes] for model in ("one", "two")}
        yield Guess("classes", classes, "the outcome's labels; each model's columns must come in this order")
        yield left_open(
            "forecasts", example, f"Needed: each model's column for each class, of {listed(numbers, 12)}."
        )
        if not any(sample.is_within(name, 0, 1) for name in numbers):
            yield left_open("odds", "decimal", "No column holds probabilities. Are they betting odds?")
