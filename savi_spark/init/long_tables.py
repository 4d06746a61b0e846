"""A long table has a row for each model, and perhaps for each quantile level or member, of a case.

A case is one thing that is forecast, and has one outcome. So a table is long if the outcome repeats along
some column: if it stays the same in the rows of a case while that column varies. `Cases` measures this.
`LongTable` then decides, from such a column's name and values, whether it holds models, members or quantile
levels, or may be a lead.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from savi_spark.init.correlations import relation
from savi_spark.init.forecasts import LEAST_MEMBERS, REFERENCE, as_one_distribution, distribution_beside
from savi_spark.init.pairings import Kind, Pairing
from savi_spark.init.sample import Sample
from savi_spark.sources.layouts.guesses import Guess, left_open, needed
from savi_spark.spec import kinds
from savi_spark.spec.options import MOST_MODELS
from savi_spark.support.errors import listed

_MODEL = (
    r"((forecast|fcst) )?(model|forecaster|method|system|algorithm|algo|estimator|provider|source|expert)"
    r"( (id|name))?|forecast type"
)
_VALUE = r"value|p|y ?hat|y pred|(fcst|forecast|pred|prediction|predicted|prob|probability)( value)?"
_LEVEL = r"quantile( level)?|level|q|tau|output type id"
_MEMBER = (
    r"((ensemble|ens) )?(member|reali[sz]ation|sample|draw|simulation|sim|trajectory)"
    r"( (id|idx|index|number|no|nr|num))?|number"
)
_PERCENTILE = r"(quantile|percentile)( level)?"
_SPAN = r"(?i)^\s*(\d+ ?(h|d|w|m|q|y|hours?|days?|weeks?|months?)\b.*|(h|d|t|day|week|lead)[ _+-]*\d+)$"
# The rows of a case may disagree this often about the outcome, and the table still be long. A run shows them.
_FEW_CONFLICTS = 0.05
# Cases are found in whole rounds, with about this many rows in all.
_CASE_ROWS = 20_000
# A column is part of the case if, once cases are split by it, this share of the shared rows stay shared.
_STILL_SHARED = 0.6


class Repetition(NamedTuple):
    """How a value repeats along a column.

    `share` is that of the rows whose case has several values of the column. `conflicts` is the share of those
    cases in which the value differs.
    """

    share: float
    conflicts: float


class Cases:
    """The cases of a table are told apart by the `time` and by its other `labels`."""

    def __init__(self, sample: Sample, time: Sequence[str], labels: Sequence[str]) -> None:
        self._sample = sample
        rounds = sample.keys(time)
        self._is_used = (rounds.rank("dense") - 1) % math.ceil(len(rounds) / _CASE_ROWS) == 0
        self._rounds = rounds.filter(self._is_used)
        self._labels = {
            name: self._keys(name) for name in sorted(labels, key=lambda name: sample.distinct([name]))
        }
        self._cases: dict[tuple[str, str | None], pl.Series] = {}

    def _keys(self, name: str) -> pl.Series:
        return self._sample.keys([name]).filter(self._is_used)

    def _case_beside(self, along: str, value: str) -> pl.Series:
        """Number the cases by the labels that stay the same while `along` varies, other than `value`."""
        key = (along, value if value in self._labels else None)
        if key not in self._cases:
            case, varying = self._rounds, self._keys(along)
            shared = int(_has_several(varying, case).sum())
            for name, label in self._labels.items():
                if not shared or name in key:
                    continue
                finer = pl.DataFrame({"case": case, "label": label}).hash_rows()
                if _has_several(varying, finer).sum() >= _STILL_SHARED * shared:
                    case = finer
            self._cases[key] = case
        return self._cases[key]

    def repetition(self, value: str, along: str) -> Repetition:
        case = self._case_beside(along, value)
        is_shared = _has_several(self._keys(along), case)
        rows = pl.DataFrame({"case": case, "value": self._sample[value].filter(self._is_used)})
        values = rows.filter(is_shared).drop_nulls().group_by("case").agg(pl.col("value").n_unique())
        conflicts = int((values["value"] > 1).sum()) / len(values) if len(values) else 0.0
        return Repetition(int(is_shared.sum()) / len(is_shared), conflicts)

    def repeats(self, value: str, along: str) -> bool:
        """Tell whether most cases have several values of `along`, and always one `value`."""
        found = self.repetition(value, along)
        return found.share >= 0.5 and not found.conflicts


def _has_several(values: pl.Series, cases: pl.Series) -> pl.Series:
    """Mark the rows whose case has more than one of the values."""
    rows = pl.DataFrame({"case": cases, "value": values})
    return rows.select(pl.col("value").min().over("case") < pl.col("value").max().over("case")).to_series()


def named_models(sample: Sample, free: Sequence[str]) -> list[str]:
    """List the columns of few labels that are named like a column of models. Those that vary come first."""
    labels = [name for name in sample.named(_MODEL, free) if sample.is_discrete(name)]
    few = [name for name in labels if sample.distinct([name]) <= MOST_MODELS]
    return sorted(few, key=lambda name: not _varies(sample, name))


def _varies(sample: Sample, name: str) -> bool:
    return sample.distinct([name]) > 1 or name in sample.changing_later


def could_be_leads(sample: Sample, name: str) -> bool:
    """Tell whether a column holds numbers, or labels such as 24h and day 3."""
    return not sample.is_text(name) or sample.values(name).str.contains(_SPAN).all()


def model_guess(sample: Sample, name: str, reason: str) -> Guess:
    return Guess("model", name, f"{reason}; it holds {listed(sample.labels(name), 6)}")


def _member_guesses(name: str, score: str, reason: str) -> list[Guess]:
    return [Guess("member", name, reason), Guess("score", score, "it suits those")]


def _member_questions(name: str) -> list[Guess]:
    question = (
        f"Does {name} number an ensemble's members, or hold quantile levels? Each outcome is forecast "
        "for several of its values. If it does neither, remove this line, and add it to `by` or `ids`."
    )
    scores = "Which score: crps for members, wis for levels between 0 and 1, or absolute for points?"
    return [needed("member", name, question), needed("score", "crps", scores)]


class Candidates(NamedTuple):
    """The columns that may make a table long. The outcome decides none of the `undecided` labels."""

    time: Sequence[str]
    ahead: Sequence[str]  # These hold leads, or times of issue.
    models: Sequence[str]  # These are named like a column of models.
    labels: Sequence[str]
    undecided: Sequence[str]


class LongTable:
    """A reading of a table as long, which holds if it finds a column for `model` or for `member`.

    `repeating` lists the other columns along which the outcome repeats.
    """

    def __init__(self, sample: Sample, pairing: Pairing, cases: Cases, columns: Candidates) -> None:
        self._sample, self._pairing, self._cases, self._columns = sample, pairing, cases, columns
        repeating = [name for name in columns.labels if cases.repeats(pairing.outcome, name)]
        has_plain_columns = 0 < len(pairing.models) == len(pairing.columns)
        self._of_member = self._find_member(repeating) if has_plain_columns else []
        self.member: str | None = next(
            (guess.value for guess in self._of_member if guess.key == "member"), None
        )
        repeating = [name for name in repeating if name in columns.undecided or self._is_in_turn(name)]
        self.model = self._find_model(columns.models, repeating) if pairing.models else None
        if self.model and not self.member:
            self._pairing = as_one_distribution(sample, pairing) or pairing
        # A member that is in doubt may yet be a lead.
        settled = None if any(guess.is_needed for guess in self._of_member) else self.member
        self.repeating = [name for name in repeating if name not in (self.model, settled)]

    def _find_member(self, repeating: Sequence[str]) -> list[Guess]:
        """Guess `member` and its score, if a forecast runs down a column of classes, levels or members."""
        sample, pairing = self._sample, self._pairing
        if pairing.class_column:
            return pairing.scoring
        for name in sample.named(_LEVEL, repeating):
            if sample.is_within(name, 0, 1):
                return _member_guesses(
                    name, "wis", "it holds quantile levels, along which the outcome repeats"
                )
        for name in sample.named(_MEMBER, repeating):
            return _member_guesses(
                name, "crps", "it numbers an ensemble's members, which share their outcome"
            )
        if pairing.kind is Kind.AMOUNT:
            doubtful = (name for name in repeating if self._is_in_turn(name) and self._seems_no_lead(name))
            return next(map(_member_questions, doubtful), [])
        return []

    def _is_in_turn(self, name: str) -> bool:
        """Tell whether a number takes most of its values in each round. No outcome decides such a one."""
        sample, columns = self._sample, self._columns
        known = [*columns.time, *columns.ahead, *columns.models]
        return sample.is_number(name) and sample.splits(known, name) and sample.fills(known, [name])

    def _seems_no_lead(self, name: str) -> bool:
        sample, pairing = self._sample, self._pairing
        if self._columns.ahead or sample.named(_PERCENTILE, [name]):
            return True
        # Errors spread with a lead. Members are all alike or, if they are sorted, shift the error.
        forecast = next(iter(pairing.likeliest or pairing.models))
        errors = sample.tamed_numbers(pairing.outcome) - sample.tamed_numbers(forecast)
        spread, shift = (relation(values, sample.numbers(name)) for values in (np.abs(errors), errors))
        do_spread = spread.follows and spread.correlation > abs(shift.correlation)
        return sample.distinct([name]) >= LEAST_MEMBERS and not do_spread

    def _find_model(self, named: Sequence[str], repeating: Sequence[str]) -> str | None:
        """Find the column of models. Its name counts, unless its rows have different outcomes."""
        sample, pairing = self._sample, self._pairing
        has_one_value = len(pairing.clear) <= 1 or len(sample.named(_VALUE, pairing.columns)) == 1
        for name in named:
            found = self._cases.repetition(pairing.outcome, name)
            is_shared = found.share > 0 and found.conflicts <= _FEW_CONFLICTS
            if is_shared or (sample.distinct([name]) == 1 and has_one_value):
                return name
        if len(pairing.models) < len(pairing.columns):  # Only a name shows that such a table is long.
            return None
        texts = [name for name in repeating if not could_be_leads(sample, name) and name != self.member]
        texts = [name for name in texts if sample.distinct([name]) <= MOST_MODELS]
        return texts[0] if len(texts) == 1 and has_one_value else None

    @property
    def _has_vectors(self) -> bool:
        return any(len(model.columns) > 1 for model in kinds.forecasts(self._pairing.models))

    def _vector_value(self) -> Guess:
        pairing = self._pairing
        values = {model: "+".join(columns) for model, columns in pairing.models.items()}
        if len(values) == 1 and not pairing.doubts:
            return Guess("value", next(iter(values.values())), "together they fit the outcome")
        doubts = "".join(f" {values[model]} {doubt.words}." for model, doubt in pairing.doubts.items())
        question = f"Which columns hold the forecast? The candidates are {listed(values.values())}.{doubts}"
        return needed("value", values[next(iter(pairing.likeliest or values))], question)

    def value_columns(self) -> list[str]:
        """List the columns of the forecast, or none if they are asked for."""
        value = self.value()
        if value.is_open:
            return []
        return list(kinds.forecasts(self._pairing.models)[0].columns) if self._has_vectors else [value.value]

    def value(self) -> Guess:
        """Guess the column of the forecast, or ask if several could be it."""
        if self._has_vectors:
            return self._vector_value()
        sample, pairing = self._sample, self._pairing
        candidates = pairing.columns
        if self.model:
            candidates = [
                name for name in candidates if not self._cases.repeats(name, self.model)
            ] or candidates
        clear = [name for name in candidates if name not in pairing.doubts]
        # One wild model can spoil the column of all, so here a name settles a doubt.
        chosen = sample.named(_VALUE, candidates) or clear
        if len(chosen) == 1:
            return Guess("value", chosen[0], "it fits the outcome")
        doubts = "".join(
            f" {name} {doubt.words}." for name, doubt in pairing.doubts.items() if name in candidates
        )
        question = f"Which column holds the forecast? The candidates are {listed(candidates, 12)}.{doubts}"
        plausible = [name for name in candidates if name in pairing.plausible]
        return needed("value", (chosen or plausible or candidates)[0], question)

    def _shared_forecasts(self, value: str) -> Iterator[Guess]:
        """Name the forecasts that belong to the case and not to a model, such as a market's price."""
        model = self.model
        if not model or self.member or self._has_vectors or not _varies(self._sample, model):
            return
        shared = [
            name for name in self._pairing.plausible if name != value and self._cases.repeats(name, model)
        ]
        if shared:
            yield left_open(
                "forecasts",
                [value, *shared],
                f"Left out: {listed(shared, 12)}. They may be forecasts too, but are the same for every "
                "model of a case. To compare each model with such a column, remove `model`, `value` and any "
                f"`ids`, add {model} to `by`, and state this key.",
            )

    def _unused_distribution(self, value: Guess) -> Iterator[Guess]:
        """Offer the quantiles or members that stand beside the point forecast which is taken."""
        found = None if self._has_vectors else distribution_beside(self._sample, self._pairing)
        if found and value.value not in found.columns:
            question = (
                "The table has a distribution too, which may rank the models otherwise. To compare that, "
                f'state this value, and score = "{found.scoring[0].value}".'
            )
            yield left_open("value", "+".join(found.columns), question)

    def guesses(self) -> Iterator[Guess]:
        if self.model:
            yield model_guess(self._sample, self.model, "its rows share their cases and outcomes")
        else:
            yield Guess("derive", {"model_name": "'forecast'"}, "the table has one model, which needs a name")
            yield Guess("model", "model_name", "as derived")
        value = self.value()
        yield value
        yield from self._shared_forecasts(value.value)
        yield from self._of_member or self._pairing.scoring
        if not self.member:
            yield from self._unused_distribution(value)
        if not (self.model and _varies(self._sample, self.model)):
            yield REFERENCE
