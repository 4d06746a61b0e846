"""Rows are grouped only by columns that were fixed before the outcome was known.

The evidence is a panel: time after time, each group has one row. Goals, cards or a result never make one.
Without a panel the rows of a time are pooled, which is always valid.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import polars as pl

from savi_spark.init.evidence import share_explained
from savi_spark.init.sample import Sample
from savi_spark.sources.layouts.guesses import Guess, left_open, needed
from savi_spark.support.errors import listed

_VARIABLE = r"(fcst )?(var|variable|element|parameter|indicator)( name)?"
_PLACE = r"(site|station|store|location|region|airport|city|zone|series|product|sku|unique)( (id|name|code))?"
_AFTERWARDS = r"(.* )?(rank|finish|position|result|winner|status)"
_SIDE = r"(home|away|visitor|visiting|road)( ?team)?|(team|player) ?[12ab]"
# A panel has rows for this share of its groups' times, and has at least so many times.
_FILLED, _LEAST_TIMES = 0.5, 10
_MOST_KEYS, _MOST_CANDIDATES = 4, 12
# The outcome may decide a column that explains this share of the errors. A panel's groups may have biases of
# their own, so there it takes more.
_DECIDED, _DECIDED_IN_A_PANEL = 0.02, 0.25


def label_columns(sample: Sample, free: Sequence[str]) -> list[str]:
    """List the columns that could be keys: text, whole numbers, and other numbers that repeat."""
    varying = [name for name in free if name not in sample.lists and sample.distinct([name]) > 1]
    return [
        name
        for name in varying
        if sample.is_text(name)
        or sample.is_whole_number(name)
        or 3 * sample.distinct([name]) <= sample.height
    ]


def is_filled(sample: Sample, known: Sequence[str], keys: Sequence[str]) -> bool:
    """Tell whether most of the `keys`' groups have a row wherever the `known` columns have one."""
    return sample.distinct([*known, *keys]) >= _FILLED * sample.distinct(known) * sample.distinct(keys)


class Groups:
    """`errors` has the outcome less each forecast, where those are known."""

    def __init__(self, sample: Sample, time: Sequence[str], errors: Sequence[pl.Series]) -> None:
        self._sample, self._time = sample, list(time)
        each = pl.DataFrame([error.alias(f"error{index}") for index, error in enumerate(errors)])
        self._errors = each.mean_horizontal() if errors else None
        self.by: list[str] = []

    def _explained(self, name: str) -> float:
        """Give the share of the errors that a column explains. Nothing known in advance explains much."""
        sample = self._sample
        recurs = sample.distinct([*self._time, name]) >= 3 * sample.distinct([name])
        return (
            share_explained(self._errors, sample.keys([name])) if self._errors is not None and recurs else 0.0
        )

    def may_be_decided(self, name: str, *, in_a_panel: bool = False) -> bool:
        """Tell whether the outcome may decide a column."""
        limit = _DECIDED_IN_A_PANEL if in_a_panel else _DECIDED
        return self._explained(name) > limit or bool(self._sample.named(_AFTERWARDS, [name]))

    def panel_keys(self, known: Sequence[str], labels: Sequence[str]) -> list[str] | None:
        """Find the fewest labels that, with the `known` columns, give each row a place of its own."""
        sample = self._sample
        rows, cells = sample.height, sample.distinct(known)
        if rows < 1.2 * cells:
            return []
        if sample.distinct(self._time) < _LEAST_TIMES:
            return None
        filled = [name for name in labels if is_filled(sample, known, [name])]
        filled.sort(key=lambda name: (self.may_be_decided(name), not sample.is_text(name)))
        enough = rows - 0.01 * (rows - cells)
        for size in range(1, _MOST_KEYS + 1):
            for keys in itertools.combinations(filled[:_MOST_CANDIDATES], size):
                could_be_enough = cells * math.prod(sample.distinct([name]) for name in keys) >= enough
                if (
                    could_be_enough
                    and sample.distinct([*known, *keys]) >= enough
                    and is_filled(sample, known, keys)
                ):
                    return [name for name in labels if name in keys]
        return None

    def guesses(self, known: Sequence[str], labels: Sequence[str], lead: Sequence[str]) -> Iterator[Guess]:
        """Guess `by`. The time, the lead, the model and the like are `known` to tell rows apart."""
        sample = self._sample
        sides = self.sides(labels)
        labels = [name for name in labels if name not in sides]
        keys = self.panel_keys(known, labels)
        reason = "each group has one row at a time"
        if keys is None:
            keys = self._named_keys(known, labels)
            reason = "they recur at most times, and their names agree"
        self.by = [*keys, *lead]
        doubtful = [name for name in keys if self.may_be_decided(name, in_a_panel=True)]
        doubtful = [name for name in doubtful if not sample.named(f"{_VARIABLE}|{_PLACE}", [name])]
        later = [name for name in sample.changing_later if name not in known and sample[name].count()]
        later = [name for name in later if sample.is_text(name) or sample.is_whole_number(name)]
        if doubtful:
            yield needed(
                "by",
                [name for name in self.by if name not in doubtful],
                f"Which columns make the groups? The candidates are {listed(self.by)}, but the outcome may "
                f"decide {listed(doubtful)}, and grouping by that would make a wrong model win.",
            )
        elif later:
            yield needed(
                "by",
                [*later, *self.by],
                f"Which columns make the groups? The candidates are {listed([*later, *self.by])}. Only "
                f"the first rows were looked at, which have one value of {listed(later)}.",
            )
        else:
            yield Guess("by", self.by, reason if self.by else "no column makes lasting groups")
        if sides:
            yield left_open("each", "team=" + "+".join(sides), "Do you want an answer for each team?")

    def _named_keys(self, known: Sequence[str], labels: Sequence[str]) -> list[str]:
        """Without a panel, keep apart variables, and places that recur and that no outcome decides."""
        sample = self._sample
        keys = [name for name in sample.named(_VARIABLE, labels) if sample.is_text(name)][:1]
        for name in sample.named(_PLACE, labels) if sample.distinct(self._time) >= _LEAST_TIMES else ():
            is_new = sample.distinct([*known, *keys, name]) > sample.distinct([*known, *keys])
            if is_new and is_filled(sample, known, [*keys, name]) and not self.may_be_decided(name):
                keys.append(name)
        return keys

    def sides(self, labels: Sequence[str]) -> list[str]:
        """Find the two sides of a game: columns that are named so, and share most of their labels."""
        sample = self._sample
        for home, away in itertools.combinations(sample.named(_SIDE, labels), 2):
            at_home, visiting = set(sample.labels(home)), set(sample.labels(away))
            if 2 * len(at_home & visiting) > min(len(at_home), len(visiting)):
                return [home, away]
        return []

    def ids(self, known: Sequence[str], labels: Sequence[str], model: str) -> list[str]:
        """Find the columns that tell apart the cases of a long table's round, and that its models share."""
        sample = self._sample
        ids: list[str] = []

        def rank(name: str) -> tuple[bool, bool, int]:
            return self.may_be_decided(name), not sample.is_text(name), -sample.distinct([*known, name])

        for name in sorted(labels, key=rank):
            cells = [*known, *ids]
            without_model = [column for column in (*cells, name) if column != model]
            is_shared = sample.distinct([model]) == 1 or sample.distinct(without_model) < sample.distinct(
                [*cells, name]
            )
            if is_shared and sample.distinct([*cells, name]) > sample.distinct(cells):
                ids.append(name)
        return ids

    def rounds(self) -> float:
        """Give the mean number of rounds in a group."""
        return self._sample.distinct([*self._time, *self.by]) / self._sample.distinct(self.by)
