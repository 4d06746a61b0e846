"""The columns that follow the outcome are sorted into models: points, quantiles or ensembles.

Some such columns are only made from forecasts, as their errors and the ends of their intervals are, and those
are left out or put in doubt first. Of the rest, a run of numbered columns may be one ensemble, and columns
that are named for levels may be one model's quantiles. Any other column is a model of its own.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from savi_spark.init.pairings import Doubt, Kind, Pairing, is_named_like_a_model
from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import (
    is_named_like_a_forecast,
    is_named_like_a_loss,
)
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.spec import kinds
from savi_spark.support.errors import listed

_NUMBERED = re.compile(r"(?P<stem>.*?)(?P<number>\d+)")
_QUANTILE = re.compile(r"(?P<model>.*?)[_ .-]?(q(uantile)?[_ ]?|p)(?P<level>0\.\d+|\d\d)", re.IGNORECASE)
_BOUND = r"(.* )?(lower|upper|lo|hi|low|high|lwr|upr|lb|ub|min|max)\d*( .*)?"
_RESIDUAL = r"(.* )?(resid|residual|diff|ae|se|ape|abse|abserr|sqe|sqerr)s?( .*)?"
_MARKED = r"(.* )?(forecast|fcst|y?pred|predicted|prediction|y?hat)\d*( .*)?"
_NUMBERED_MODELS = r"(model|forecaster|expert|method|system)s? ?\d+"
# Fewer numbered columns than this are taken for separate models, and not for an ensemble.
LEAST_MEMBERS = 8
# The members of an ensemble stray alike from its mean, within this factor.
_ALIKE = 1.5
# So many rows are enough to see that one column is the error of another.
_GLANCE = 300
REFERENCE = Guess("reference", ["climatology"], "one model needs something to be compared with")


def without_by_products(sample: Sample, pairing: Pairing) -> Pairing:
    """Leave out what is made from forecasts: their errors, and the ends of their intervals."""
    if pairing.kind is Kind.CLASS:
        return pairing
    errors = [name for name in pairing.models if _is_named_like_an_error(sample, name)]
    # One that fits the outcome may be a model, named for the loss that it was trained on.
    names = [name for name in pairing.models if name in pairing.clear or name not in errors]
    middles = [name for name in names if not sample.named(_BOUND, [name])]
    names = [name for name in names if name in middles or not _is_on_one_side(sample, name, middles)]
    doubts = {name: pairing.doubts[name] for name in names if name in pairing.doubts}
    doubts |= {
        name: Doubt("is named like an error")
        for name in errors
        if name in names and not is_named_like_a_forecast(name)
    }
    if sample.is_number(pairing.outcome):
        doubts |= _errors_of_others(sample, pairing.outcome, names)
    # Where forecasts are marked as such, an unmarked column that follows the outcome may well be a feature.
    if sample.named(_MARKED, names):
        unmarked = [name for name in names if not is_named_like_a_model(name) and name not in sample.lists]
        doubts = dict.fromkeys(unmarked, Doubt("is not named like the other forecasts")) | doubts
    later = [name for name in sample.changing_later if not sample[name].count()]
    doubts |= dict.fromkeys(later, Doubt("is empty in the first rows"))
    return replace(pairing, models={name: [name] for name in (*names, *later)}, doubts=doubts)


def _is_named_like_an_error(sample: Sample, name: str) -> bool:
    return is_named_like_a_loss(name) or bool(sample.named(_RESIDUAL, [name]))


def is_an_error(sample: Sample, name: str, pairing: Pairing) -> bool:
    """Tell whether a column equals the error of one of a pairing's forecasts, and is named like an error."""
    if name == pairing.outcome or not (sample.is_number(name) and sample.is_number(pairing.outcome)):
        return False
    if not (_is_named_like_an_error(sample, name) or sample.named("e|fe", [name])):
        return False
    others = [
        column
        for column in pairing.columns
        if column != name and column in sample.columns and sample.is_number(column)
    ]
    return name in _errors_of_others(sample, pairing.outcome, [name, *others])


def _is_on_one_side(sample: Sample, name: str, others: Sequence[str]) -> bool:
    """Tell whether a column nearly always lies on one side of another, as the end of an interval does."""
    gaps = (sample.numbers(name) - sample.numbers(other) for other in others)
    return any(min(np.sum(gap > 0), np.sum(gap < 0)) <= 0.01 * np.isfinite(gap).sum() for gap in gaps)


def _errors_of_others(sample: Sample, outcome: str, names: Sequence[str]) -> dict[str, Doubt]:
    """Find the columns that equal another's error, with either sign, or its size or square."""
    if not names:
        return {}
    columns = np.array([sample.numbers(name)[:_GLANCE] for name in names])
    errors = columns - sample.numbers(outcome)[:_GLANCE]
    doubts = {}
    for name, column in zip(names, columns, strict=True):
        is_shared = np.isfinite(errors + column)
        for form in (errors, -errors, np.abs(errors), errors**2):
            is_equal = np.isclose(form, column, rtol=1e-3, atol=1e-4) | ~is_shared
            for at in np.flatnonzero(is_equal.all(axis=1) & is_shared.any(axis=1)).tolist():
                if names[at] != name:
                    doubts[name] = Doubt(f"equals the error of {names[at]}", is_against=True)
    return doubts


def wide_guesses(sample: Sample, pairing: Pairing, free: Sequence[str]) -> Iterator[Guess]:
    """Guess the forecasts and the score of a table that has columns for each model."""
    stated, columns = sample.spec.forecasts, sample.stated_forecasts
    if len(columns) > len(stated) or set(columns) & set(sample.lists) - set(sample.maps):
        question = (
            "What do the columns of a model hold? crps scores members, wis:LEVELS quantiles, and brier the "
            "probabilities of `classes`, in their order."
        )
        yield needed("score", "crps", question)
        return
    if not stated:
        numbers = [name for name in free if sample.is_number(name) and name != pairing.outcome]
        if distributions := _as_distributions(sample, pairing, numbers):
            points = [name for name in pairing.clear if name not in _columns_of(distributions)]
            if len(points) > len(distributions.models):
                yield from _points_or_distributions(points, distributions)
                return
            pairing = distributions
        yield _forecasts_guess(sample, pairing, free, numbers)
    yield from pairing.scoring
    if len(stated or pairing.likeliest) == 1:
        yield REFERENCE


def _forecasts_guess(sample: Sample, pairing: Pairing, free: Sequence[str], numbers: Sequence[str]) -> Guess:
    """Write `forecasts` if there are some and none is in doubt, and else ask for them."""
    if not pairing.models:
        question = f"Which columns hold the forecasts? None follows {pairing.outcome} on its scale."
        others = f" The other numbers are in {listed(numbers, 12)}." if numbers else ""
        return needed("forecasts", numbers[:2], question + others)
    value = pairing.likeliest if set(pairing.likeliest) & set(sample.lists) else pairing.example
    if pairing.doubts:
        doubts = listed([f"{model} {doubt.words}" for model, doubt in pairing.doubts.items()], 6)
        lead_in = f"These seem to: {listed(pairing.clear, 12)}. But " if pairing.clear else "None is clear: "
        return needed("forecasts", value, f"Which columns hold the forecasts? {lead_in}{doubts}.")
    used = _columns_of(pairing)
    unused = [name for name in numbers if name not in used]
    others = f"; other numbers are in {listed(unused)}" if unused else ""
    if empty := [name for name in free if not sample[name].count()]:
        others += f"; nothing is in {listed(empty)}"
    return Guess("forecasts", value, f"they fit the outcome{others}")


def _as_distributions(sample: Sample, pairing: Pairing, numbers: Sequence[str]) -> Pairing | None:
    """Read the forecasts of an amount as ensembles or quantiles, if any are such."""
    if pairing.kind is not Kind.AMOUNT:
        return None
    return _as_ensembles(sample, pairing) or _as_quantiles(sample, pairing, numbers)


def distribution_beside(sample: Sample, pairing: Pairing) -> Pairing | None:
    """Find the one set of quantiles or members among the forecast columns of a long table."""
    if set(pairing.columns) & set(sample.lists):
        return None
    found = _as_distributions(sample, pairing, pairing.columns)
    return found if found and len(found.models) == 1 else None


def as_one_distribution(sample: Sample, pairing: Pairing) -> Pairing | None:
    """Take the forecast columns of a long table as quantiles or members, if that leaves none over."""
    found = distribution_beside(sample, pairing)
    return found if found and set(pairing.clear) <= _columns_of(found) else None


def _columns_of(pairing: Pairing) -> set[str]:
    """Give all the models' columns, with ranges such as m1..m50 spelled out."""
    return {column for model in kinds.forecasts(pairing.models) for column in model.columns}


def _points_or_distributions(points: list[str], distributions: Pairing) -> Iterator[Guess]:
    others = "; ".join(f"{model} in {listed(columns)}" for model, columns in distributions.models.items())
    question = f"Which forecasts are to be compared: the points in {listed(points, 12)}, or {others}?"
    yield needed("forecasts", points, question)
    score = distributions.scoring[0].value
    yield needed("score", "absolute", f"Which score: absolute for the points, or {score} for the others?")


def _as_quantiles(sample: Sample, pairing: Pairing, numbers: Sequence[str]) -> Pairing | None:
    """Find columns that are named for their levels, and rise with them."""
    by_model: dict[str, dict[float, str]] = {}
    for match in filter(None, map(_QUANTILE.fullmatch, numbers)):
        level = float(match["level"]) if "." in match["level"] else int(match["level"]) / 100
        by_model.setdefault(match["model"] or "forecast", {})[level] = match.group()
    by_model = {
        model: by_level
        for model, by_level in by_model.items()
        if set(by_level.values()) & set(pairing.models)
    }
    shared = sorted(set.intersection(*map(set, by_model.values())) - {0}) if by_model else []
    models = {model: [by_level[level] for level in shared] for model, by_level in by_model.items()}
    steps = [pair for columns in models.values() for pair in itertools.pairwise(columns)]
    if not steps or any(np.mean(sample.numbers(low) > sample.numbers(high)) > 0.1 for low, high in steps):
        return None
    levels = ",".join(f"{level:g}" for level in shared)
    score = Guess("score", f"wis:{levels}", "the columns rise with the levels that their names give")
    return replace(pairing, models=models, doubts={}, scoring=[score])


def _as_ensembles(sample: Sample, pairing: Pairing) -> Pairing | None:
    """Find lists, and runs of numbered columns that vary alike about their mean."""
    by_stem: dict[str, list[re.Match[str]]] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, pairing.models)):
        by_stem.setdefault(match["stem"], []).append(match)
    models = {name: [name] for name in pairing.models if name in sample.lists and name not in pairing.doubts}
    doubts = {}
    for stem, matches in by_stem.items():
        members = [match.group() for match in matches]
        suffixes = [int(match["number"]) for match in matches]
        is_run = len(members) >= LEAST_MEMBERS and suffixes == list(range(suffixes[0], suffixes[-1] + 1))
        if not is_run or sample.named(_NUMBERED_MODELS, members) or set(members) <= set(pairing.doubts):
            continue
        model = stem.strip("_ .-") or "ensemble"
        models[model] = [f"{members[0]}..{members[-1]}"]
        if not _are_alike(sample, members):
            doubts[model] = Doubt("has numbered columns that differ in kind, as separate models would")
    score = Guess("score", "crps", "for ensembles")
    return replace(pairing, models=models, doubts=doubts, scoring=[score]) if models else None


def _are_alike(sample: Sample, members: Sequence[str]) -> bool:
    """Tell whether no column strays far more from their mean than the others, as is true of members."""
    values = np.column_stack([sample.numbers(name) for name in members])
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        return False
    distances = np.abs(values - values.mean(axis=1, keepdims=True)).mean(axis=0)
    return bool(distances.max() <= _ALIKE * np.median(distances))
