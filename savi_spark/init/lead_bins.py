"""A lead with very many values leaves each group hardly any rounds, so bins of it are offered."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from savi_spark.init.sample import Sample
from savi_spark.sources.formats.sql_names import sql_name
from savi_spark.sources.layouts.guesses import Guess, needed

# Groups have hardly any rounds if they have fewer than this on average.
_FEW_ROUNDS = 10
_BINS = 4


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


def lead_bins(sample: Sample, time: Sequence[str], by: Sequence[str], lead: str) -> LeadBins | None:
    """Make bins of a lead, if it leaves the groups `by` these columns few rounds and bins leave more."""
    rounds_without = sample.distinct([*time, *by]) / sample.distinct(by)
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
