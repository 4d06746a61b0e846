"""Two checks read the groups' keys: for leads that start at 0, and for texts that only look the same."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow.compute as pc

from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.monitors.monitor import Context, Monitor, Results
from savi_spark.folding.plan import Plan
from savi_spark.support.lookalikes import SUSPECT, lookalikes, plain
from savi_spark.support.notices import Notice, warning

LEADS_FROM_ZERO = warning(
    "leads_start_at_zero",
    "The leads start at 0, so every lag is one too small if the outcome at lead 0 is unknown at issue.",
    "Pass `--lag-offset 1` if it is unknown then, and `--lag-offset 0` if it is known.",
)
LOOKALIKE_KEYS = warning(
    "lookalike_keys",
    "Some values of a key differ only in spaces or Unicode form, and count as different groups.",
    "If they are one group, give them one spelling.",
)

_MOST_ODD_KEYS = 200


@dataclass(frozen=True)
class ShortLeads(Summary):
    """These count the groups whose lead is 0, and those whose lead lies between 0 and one round."""

    zero: int = 0
    within_a_round: int = 0


class LeadsOfZero(Monitor):
    """Whole leads that start at 0 are in doubt. If some are shorter than a round, 0 is the time of issue."""

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        spec = plan.spec
        is_examined = spec.lag_offset is not None or spec.issued or plan.canonical.lags
        return isinstance(spec.lag, str) and not is_examined

    def summarise(self, results: Results) -> ShortLeads:
        leads = self.lags.leads_of(results.groups) / (self.plan.spec.lag_step or 1)
        return ShortLeads(int((leads == 0).sum()), int(((leads > 0) & (leads < 1 - 1e-9)).sum()))

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        leads = counts.summary(ShortLeads)
        if leads.zero and not leads.within_a_round and not context.has_layout and counts.lags != [1]:
            yield LEADS_FROM_ZERO(
                f"the leads in {plan.spec.lag!r} start at 0, so leads 0 and 1 both get a lag of 1. If the "
                "outcome at lead 0 is still unknown at issue, every later lag is one too small, which gives "
                "false discoveries: pass --lag-offset 1. If it is known by then, pass --lag-offset 0."
            )


@dataclass(frozen=True)
class OddKeys(Summary):
    """For each key that is text, `texts` has some of the values that are not in their plainest spelling."""

    texts: dict[str, list[str]] = field(default_factory=dict)

    def merged(self, other: OddKeys) -> OddKeys:
        return OddKeys({key: sorted({*texts, *other.texts[key]}) for key, texts in self.texts.items()})


def lookalike_words(column: str, found: list[list[str]], unit: str) -> str:
    """Describe sets of texts that look the same, and yet count as different groups or models."""
    more = f", and {len(found) - 1:,} more like them" * bool(found[1:])
    return (
        f"column {column!r} has {' and '.join(map(ascii, found[0]))}{more}. They differ only in spaces, "
        f"case or Unicode form, and count as different {unit}. If they are one, give them one spelling."
    )


class LookalikeKeys(Monitor):
    """Twins may be in different tasks. Each reports its odd texts, whose plain twins are then looked up."""

    def summarise_task(self) -> OddKeys:
        odd = {}
        for key, texts in self.groups.texts().items():
            suspects = texts.filter(pc.match_substring_regex(texts, SUSPECT)).to_pylist()
            odd[key] = sorted(text for text in suspects if plain(text) != text)[:_MOST_ODD_KEYS]
        return OddKeys(odd)

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        for key, odd in counts.summary(OddKeys).texts.items():
            twins = context.keys_among(key, list(map(plain, odd))) if odd else []
            if found := lookalikes([*odd, *twins], plain):
                yield LOOKALIKE_KEYS(lookalike_words(plan.canonical.labels[key], found, "groups"))
