"""Rows are grouped only by columns that were fixed before the outcome was known.

Grouping by a column that the outcome decides can make the wrong model win. The evidence that a column is safe
is a panel: time after time, each group has one row. Goals, cards or a result never make one. Without a panel
the rows of a time are pooled, which is always valid, though variables and places that recur are still kept
apart.

A lead always makes groups. One with very many values would leave each group hardly any rounds, so bins of it
are offered.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from savi_spark.init.correlations import share_explained
from savi_spark.init.sample import Sample
from savi_spark.sources.formats.tables import sql_name
from savi_spark.sources.layouts.guesses import Guess, left_open, needed
from savi_spark.support.errors import listed

_VARIABLE = r"(fcst )?(var|variable|element|parameter|indicator)( name)?"
_PLACE = r"(site|station|store|location|region|airport|city|zone|series|product|sku|unique)( (id|name|code))?"
# A column with such a name is settled only with the outcome.
_AFTERWARDS = r"(.* )?(rank|finish|position|result|winner|status)"
_SIDE = r"(home|away|visitor|visiting|road)( ?team)?|(team|player) ?[12ab]"
# A panel has at least so many times.
_LEAST_TIMES = 10
# Its keys are looked for among the combinations of up to so many of the first so many candidates.
_MOST_KEYS, _MOST_CANDIDATES = 4, 12
# The outcome may decide a column that explains this share of the errors. A panel's groups may have biases of
# their own, so there it takes more.
_DECIDED, _DECIDED_IN_A_PANEL = 0.02, 0.25
# Groups have hardly any rounds if they have fewer than this on average.
_FEW_ROUNDS = 10
_BINS = 4


def label_columns(sample: Sample, free: Sequence[str]) -> list[str]:
    """List the columns that could be keys: text, whole numbers, and other numbers that repeat."""
    varying = [name for name in free if name not in sample.lists and sample.distinct([name]) > 1]
    return [
        name for name in varying if sample.is_discrete(name) or 3 * sample.distinct([name]) <= sample.height
    ]


class Grouping(NamedTuple):
    """The later guesses assume groups `by` these columns, even if the `guess` of that key is a question."""

    by: list[str]
    guess: Guess
    offers: list[Guess]


class Groups:
    """The tests of which columns may make groups. `errors` has the outcome less each forecast, if known."""

    def __init__(self, sample: Sample, time: Sequence[str], errors: Sequence[pl.Series]) -> None:
        self._sample, self._time = sample, list(time)
        each = pl.DataFrame([error.alias(f"error{index}") for index, error in enumerate(errors)])
        self._errors = each.mean_horizontal() if errors else None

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
        """Find the fewest labels that, with the `known` columns, give each row a place of its own.

        The list is empty if the `known` columns nearly do so alone. Give None if there is no panel.
        """
        sample = self._sample
        rows, cells = sample.height, sample.distinct(known)
        if rows < 1.2 * cells:
            return []
        if sample.distinct(self._time) < _LEAST_TIMES:
            return None
        filled = [name for name in labels if sample.fills(known, [name])]
        filled.sort(key=lambda name: (self.may_be_decided(name), not sample.is_text(name)))
        enough = rows - 0.01 * (rows - cells)
        for size in range(1, _MOST_KEYS + 1):
            for keys in itertools.combinations(filled[:_MOST_CANDIDATES], size):
                could_be_enough = cells * math.prod(sample.distinct([name]) for name in keys) >= enough
                if (
                    could_be_enough
                    and sample.distinct([*known, *keys]) >= enough
                    and sample.fills(known, keys)
                ):
                    return [name for name in labels if name in keys]
        return None

    def choose(self, known: Sequence[str], labels: Sequence[str], lead: Sequence[str]) -> Grouping:
        """Choose `by` among the `labels`. The time, the model and the like are `known` to tell rows apart."""
        sides = self._sides(labels)
        labels = [name for name in labels if name not in sides]
        keys = self.panel_keys(known, labels)
        reason = "each group has one row at a time"
        if keys is None:
            keys = self._named_keys(known, labels)
            reason = "they recur at most times, and their names agree"
        by = [*keys, *lead]
        guess = self._question(known, keys, by) or Guess(
            "by", by, reason if by else "no column makes lasting groups"
        )
        each = left_open("each", "team=" + "+".join(sides), "Do you want an answer for each team?")
        return Grouping(by, guess, [each] if sides else [])

    def _question(self, known: Sequence[str], keys: Sequence[str], by: Sequence[str]) -> Guess | None:
        """Ask for `by` if the outcome may decide one of the `keys`, or if later rows may hold more groups."""
        sample = self._sample
        doubtful = [name for name in keys if self.may_be_decided(name, in_a_panel=True)]
        if doubtful := [name for name in doubtful if not sample.named(f"{_VARIABLE}|{_PLACE}", [name])]:
            return needed(
                "by",
                [name for name in by if name not in doubtful],
                f"Which columns make the groups? The candidates are {listed(by)}, but the outcome may "
                f"decide {listed(doubtful)}, and grouping by that would make a wrong model win.",
            )
        later = [name for name in sample.changing_later if name not in known and sample[name].count()]
        if later := list(filter(sample.is_discrete, later)):
            return needed(
                "by",
                [*later, *by],
                f"Which columns make the groups? The candidates are {listed([*later, *by])}. Only "
                f"the first rows were looked at, which have one value of {listed(later)}.",
            )
        return None

    def _named_keys(self, known: Sequence[str], labels: Sequence[str]) -> list[str]:
        """Without a panel, keep apart variables, and places that recur and that no outcome decides."""
        sample = self._sample
        keys = [name for name in sample.named(_VARIABLE, labels) if sample.is_text(name)][:1]
        for name in sample.named(_PLACE, labels) if sample.distinct(self._time) >= _LEAST_TIMES else ():
            is_new = sample.splits([*known, *keys], name)
            if is_new and sample.fills(known, [*keys, name]) and not self.may_be_decided(name):
                keys.append(name)
        return keys

    def _sides(self, labels: Sequence[str]) -> list[str]:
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
            if is_shared and sample.splits(cells, name):
                ids.append(name)
        return ids


class LeadBins(NamedTuple):
    """The column `name` is derived by `sql`. It holds each bin's longest lead, and so gives a safe lag."""

    lead: str
    name: str
    sql: str
    # A group has this many rounds on average, with the bins and without them.
    rounds: float
    rounds_without: float

    def derive(self) -> Guess:
        return Guess(
            "derive", {self.name: self.sql}, f"{self.name} rounds {self.lead} up to the end of a bin"
        )

    def question(self, by: Guess, *, is_long: bool) -> Guess:
        """Turn the guess of `by` into a question, whose example has the bins in place of the lead."""
        opening = by.reason if by.is_needed else "Which columns make the groups?"
        pairing = f" Models are still compared only at the same {self.lead}." if is_long else ""
        question = (
            f"{opening} {self.lead} has so many values that a group would have {self.rounds_without:.2g} "
            f"rounds on average, too few to decide anything. Its bins, {self.name}, leave about "
            f"{self.rounds:.0f}; `derive` sets their width.{pairing} To keep each lead apart, put "
            f"{self.lead} wherever a key names {self.name}, and take it out of any `ids`."
        )
        return needed("by", [self.name if key == self.lead else key for key in by.value], question)


def mean_rounds(sample: Sample, time: Sequence[str], by: Sequence[str]) -> float:
    """Give the mean number of rounds in a group."""
    return sample.distinct([*time, *by]) / sample.distinct(by)


def lead_bins(sample: Sample, time: Sequence[str], by: Sequence[str], lead: str) -> LeadBins | None:
    """Make bins of a lead, if it leaves the groups `by` these columns few rounds and bins leave more.

    The first rows of a longer table may hold only a few of its times, so there only a lead with fractions is
    binned.
    """
    if not sample.is_whole and sample.is_whole_number(lead):
        return None
    rounds_without = mean_rounds(sample, time, by)
    leads = sample[lead].cast(pl.Float64, strict=False)
    values = leads.drop_nulls().to_numpy()
    span = float(values.max() - values.min())
    if rounds_without >= _FEW_ROUNDS or not span:
        return None
    width = math.ceil(span / _BINS) if span >= _BINS else float(f"{span / _BINS:.1g}")
    sql, bins = f"ceil({sql_name(lead)} / {width})", (leads / width).ceil()
    if values.min() == 0:
        sql, bins = f"greatest({sql}, 1)", bins.clip(lower_bound=1)
    others = sample.keys([name for name in by if name != lead])
    rows = pl.DataFrame({"others": others, "bin": bins, "time": sample.keys(time)})
    rounds = rows.n_unique() / rows.n_unique(["others", "bin"])
    if rounds < 1.5 * rounds_without:
        return None
    name = f"{lead}_bin"
    while name in sample.all_names:
        name += "_"
    return LeadBins(lead, name, f"{sql} * {width}", rounds, rounds_without)
