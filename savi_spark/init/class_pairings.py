"""An outcome of a few classes is paired with probabilities, betting odds or predicted labels.

A model's probabilities may stand in neighbouring columns that sum to 1, in one column of maps, or down a
column beside one that names each row's class. Which column belongs to which class is found from the data, by
the matching that makes them follow the classes best.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.optimize import linear_sum_assignment

from savi_spark.folding.arrow_values import spelled
from savi_spark.init.correlations import relation
from savi_spark.init.pairings import LOOSE, Doubt, Kind, Pairing, event_pairing
from savi_spark.init.sample import MOST_CLASSES, Sample
from savi_spark.sources.column_names import is_named_like_a_forecast
from savi_spark.sources.formats.class_maps import class_position
from savi_spark.sources.formats.text.spellings import MISSING
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import listed

# Probabilities sum to 1 within rounding. Those that odds imply include the bookmaker's margin.
_SUM_OF_PROBABILITIES, _SUM_OF_IMPLIED = (0.97, 1.03), (0.93, 1.25)
_BRIER = Guess("score", "brier", "for probabilities of classes")


def class_pairing(sample: Sample, outcome: str, others: Sequence[str]) -> Pairing:
    """Try probabilities, odds, one event and labels, in that order.

    Give the first pairing that is followed, or else the first that has any model.
    """
    numbers = [name for name in others if sample.is_number(name) and not sample.is_flag(name)]
    pairings = [_with_vectors(sample, outcome, numbers, are_odds=are_odds) for are_odds in (False, True)]
    if sample.is_text(outcome):
        if len(sample.labels(outcome)) == 2:
            pairings.append(_as_event(sample, outcome, numbers))
        pairings.append(_with_labels(sample, outcome, [name for name in others if sample.is_text(name)]))
    return max(pairings, key=lambda pairing: (pairing.strength > 0, bool(pairing.models)))


def map_pairing(sample: Sample, outcome: str, others: Sequence[str]) -> Pairing | None:
    """Pair an outcome with the maps that have a key for each of its labels. Give None if there are none."""
    maps = [name for name in others if name in sample.maps]
    if not maps or sample.distinct([outcome]) > 1 + max(len(sample.maps[name]) for name in maps):
        return None
    labels = sample.labels(outcome)
    maps = [
        name for name in maps if all(class_position(label, list(sample.maps[name])) >= 0 for label in labels)
    ]
    if not maps or len(labels) < 2:
        return None
    classes = list(dict.fromkeys(key for name in maps for key in sample.maps[name]))
    pairing = Pairing(outcome, Kind.CLASS, [_BRIER])
    is_numbered = classes == list(map(str, range(len(classes)))) and sample.is_number(outcome)
    if not is_numbered:
        spellings = {class_position(label, classes): label for label in labels}
        as_spelled = [spellings.get(at, key) for at, key in enumerate(classes)]
        pairing.scoring.append(Guess("classes", as_spelled, "the keys of the maps"))
    for name in maps:
        keys = list(sample.maps[name])
        relations = [
            relation(
                sample.indicator(outcome, label),
                sample.probabilities(name, keys[class_position(label, keys)]),
            )
            for label in labels
        ]
        pairing.add(name, max(relations, key=lambda found: found.correlation))
        pairing.is_calibrated |= all(found.follows and found.is_unbiased for found in relations)
    return pairing


def _as_event(sample: Sample, outcome: str, numbers: Sequence[str]) -> Pairing:
    """Treat an outcome of two labels as an event. The event is the label that probabilities follow best."""
    labels = sample.labels(outcome)
    choices = []
    for classes in (labels, labels[::-1]):
        pairing = event_pairing(sample, outcome, sample.indicator(outcome, classes[-1]), numbers)
        pairing.scoring.append(Guess("classes", classes, "the probabilities are those of the second label"))
        choices.append(pairing)
    chosen, other = sorted(choices, key=lambda pairing: pairing.strength, reverse=True)
    if other.strength or not chosen.strength:
        chosen.doubts |= dict.fromkeys(chosen.models, Doubt("could be the probability of either label"))
    return chosen


def _probabilities(sample: Sample, names: Sequence[str], *, are_odds: bool) -> Floats:
    values = np.column_stack([sample.numbers(name) for name in names])
    return 1 / np.maximum(values, 1) if are_odds else values


def _vectors(sample: Sample, numbers: Sequence[str], size: int, *, are_odds: bool) -> Iterator[list[str]]:
    """Yield the runs of neighbouring columns whose probabilities sum to 1."""
    limits = (1, np.inf) if are_odds else (0, 1)
    low, high = _SUM_OF_IMPLIED if are_odds else _SUM_OF_PROBABILITIES
    names = [name for name in numbers if sample.share_within(name, *limits) > 0.9]
    start = 0
    while len(run := names[start : start + size]) == size:
        totals = _probabilities(sample, run, are_odds=are_odds).sum(axis=1)
        totals = totals[np.isfinite(totals)]
        if len(totals) and np.mean((totals >= low) & (totals <= high)) > 0.9:
            yield run
            start += size
        else:
            start += 1


def _with_vectors(sample: Sample, outcome: str, numbers: Sequence[str], *, are_odds: bool) -> Pairing:
    """Pair the outcome with runs of columns that hold a probability, or odds, for each class."""
    classes = sample.labels(outcome)
    scoring = [
        _BRIER,
        Guess("classes", classes, "the outcome's labels; each model's columns come in this order"),
    ]
    if are_odds:
        scoring.append(Guess("odds", "decimal", "their inverses sum to 1 and a bookmaker's margin"))
    pairing = Pairing(outcome, Kind.CLASS, scoring)
    happened = [sample.indicator(outcome, label) for label in classes]
    for run in _vectors(sample, numbers, len(classes), are_odds=are_odds):
        columns = _probabilities(sample, run, are_odds=are_odds).T
        relations = [[relation(indicator, column) for column in columns] for indicator in happened]
        correlations = [[found.correlation for found in row] for row in relations]
        _, order = linear_sum_assignment(correlations, maximize=True)
        matched = [row[at] for row, at in zip(relations, order, strict=True)]
        model = os.path.commonprefix(run).strip("_ .-")  # noqa: RUF071  These are names, and not paths.
        model = model if model and model not in pairing.models else "+".join(run)
        pairing.models[model] = [run[at] for at in order]
        # Once all classes but one have their columns, the last has its own too.
        if sum(found.follows for found in matched) >= len(classes) - 1:
            pairing.strength = max(pairing.strength, *(found.correlation for found in matched))
            pairing.is_calibrated |= all(found.is_unbiased for found in matched)
        else:
            pairing.doubts[model] = Doubt("does not show which column is for which class")
    return pairing


def column_pairing(sample: Sample, outcome: str, others: Sequence[str]) -> Pairing | None:
    """Find a column that lists every class in turn, beside the probability of each row's class."""
    plain = [name for name in others if name not in sample.lists]
    few = [name for name in plain if 1 < sample.distinct([name]) <= MOST_CLASSES + 1]
    shares = [name for name in plain if sample.is_within(name, 0, 1) and not sample.is_flag(name)]
    for name in few if shares else ():
        happened = sample.agreement(outcome, name)
        for value in shares:
            found = relation(happened, sample.numbers(value))
            # A flag that was drawn at random takes its two values in turn too.
            is_likely = found.is_unbiased and (found.follows or sample.distinct([name]) > 2)
            if is_likely and (classes := _classes_in_turn(sample, outcome, name, value)):
                scoring = [
                    _BRIER,
                    Guess("classes", classes, f"the labels in {name}"),
                    Guess("member", name, "it names the class that each probability is for"),
                ]
                pairing = Pairing(
                    outcome, Kind.CLASS, scoring, is_calibrated=found.follows, class_column=name
                )
                pairing.add(value, found)
                return pairing
    return None


def _classes_in_turn(sample: Sample, outcome: str, name: str, value: str) -> list[str]:
    """List a column's labels if every outcome has each equally often, and their probabilities sum to 1."""
    low, high = _SUM_OF_PROBABILITIES
    columns = {"outcome": sample[outcome], "label": sample.spellings(name), "chance": sample[value]}
    rows = pl.DataFrame(columns).drop_nulls()
    classes = rows["label"].unique().sort().to_list()
    counts = rows.group_by("outcome", "label").len().group_by("outcome").agg(least=pl.min("len"))
    is_in_turn = len(classes) * counts["least"].sum() >= low * len(rows)
    is_in_turn &= rows.n_unique(["outcome", "label"]) == len(classes) * len(counts)
    return classes if is_in_turn and low <= len(classes) * rows["chance"].to_numpy().mean() <= high else []


def as_possible_labels(sample: Sample, pairing: Pairing) -> Pairing:
    """Ask for the score if the outcome has a few whole numbers, and the forecasts have only those."""
    outcome = pairing.outcome
    has_few_values = sample.is_whole_number(outcome) and sample.values(outcome).n_unique() <= MOST_CLASSES
    if pairing.kind is not Kind.AMOUNT or not has_few_values or not pairing.likeliest:
        return pairing
    labels = set(sample.values(outcome).unique())
    given = {name: set(sample.values(name).unique().head(MOST_CLASSES + 1)) for name in pairing.models}
    if not all(given[name] <= labels for name in pairing.likeliest):
        return pairing
    # Labels that are often right need not lie on a line with the outcome.
    doubts = {
        name: doubt for name, doubt in pairing.doubts.items() if doubt != LOOSE or given[name] != labels
    }
    classes = [str(int(label)) for label in sorted(labels)]
    question = (
        f"Are {listed(classes, MOST_CLASSES)} the labels of classes, or amounts? zero_one counts every "
        "wrong label alike, and absolute counts how far off it is. They can favour different models."
    )
    scoring = [
        needed("score", "zero_one", question),
        needed("classes", classes, "Are these the classes? For amounts, remove this line."),
    ]
    return replace(pairing, scoring=scoring, doubts=doubts)


def _has_labels_of(sample: Sample, name: str, classes: Sequence[str]) -> bool:
    """Tell whether most of a column's rows, or most of its labels, are classes. In a forecast, any do."""
    values = sample.values(name)
    shared = values.filter(values.is_in(classes))
    if is_named_like_a_forecast(name):
        return len(shared) > 0
    return 2 * len(shared) > len(values) or 2 * shared.n_unique() > len(sample.labels(name))


def _with_labels(sample: Sample, outcome: str, texts: Sequence[str]) -> Pairing:
    """Pair the outcome with columns of text that predict its label."""
    classes = sample.labels(outcome)
    scoring = [
        Guess("score", "zero_one", "for predicted labels"),
        Guess("classes", classes, "the outcome's labels"),
    ]
    pairing = Pairing(outcome, Kind.CLASS, scoring)
    alike = [name for name in texts if _has_labels_of(sample, name, classes)]
    for name in alike:
        relations = [
            relation(sample.indicator(outcome, label), sample.indicator(name, label)) for label in classes
        ]
        is_clear = len(alike) > 1 or is_named_like_a_forecast(name)
        doubt = None if is_clear else Doubt("has the outcome's labels, but may be known only with it")
        others = [
            label
            for label in sample.labels(name)
            if label not in classes and label.strip().lower() not in MISSING
        ]
        if others:
            doubt = Doubt(
                f"has labels that the outcome lacks, such as {spelled(others[0], 30)!r} (put those in "
                "`classes` to count them as wrong)"
            )
        pairing.add(name, max(relations, key=lambda found: found.correlation), doubt)
    return pairing
