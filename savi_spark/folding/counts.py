"""What a fold has seen in the data, beside its tables.

Groups are shared out among tasks, so each task counts its own, and the counts are merged in any order.
`Counts` has the few that every fold takes, and a `Summary` from each monitor that gives one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

# Each kind of summary is known by its repr, which is how it is named in JSON.
_KINDS: dict[str, type[Summary]] = {}
# This is the metadata of a summary's field that lists distinct values, in order.
DISTINCT = {"merge": lambda first, second: sorted({*first, *second})}


@dataclass(frozen=True)
class Summary:
    """A monitor's summary of some groups is a frozen dataclass that derives from this one.

    Its fields hold only what JSON can carry, and their defaults are the summary of no group at all.
    """

    def __init_subclass__(cls) -> None:
        _KINDS[repr(cls)] = cls

    def merged(self, other: Self) -> Self:
        """Join the summary of other groups under the same plan.

        Numbers and lists of them add up, dicts are joined key by key, and DISTINCT fields take the union. A
        summary that needs another rule overrides this.
        """
        merged = {}
        for item in fields(self):
            merge = item.metadata.get("merge", _added)
            merged[item.name] = merge(getattr(self, item.name), getattr(other, item.name))
        return replace(self, **merged)


_Summary = TypeVar("_Summary", bound=Summary)


def _added(first: Any, second: Any) -> Any:
    if isinstance(first, Summary):
        return first.merged(second)
    if isinstance(first, dict):
        return first | second | {key: _added(first[key], second[key]) for key in first.keys() & second.keys()}
    return np.add(first, second).tolist()


@dataclass(frozen=True)
class Counts(Summary):
    rows_read: int = 0  # A resumed night reads fewer than the `rows` that its results cover.
    rows: int = 0
    rounds: int = 0
    periods: int = 0  # Values of the first time column, counted in each group.
    groups: int = 0
    empty: int = 0  # The combinations of a group and a pair that have no usable row.
    bytes_made: int = 0  # The size of all the fold's tables.
    used: list[int] = field(default_factory=list)  # For each pair, its usable rows.
    absent: list[int] = field(default_factory=list)  # For each input model, the rows without its forecast.
    lags: list[int] = field(default_factory=list, metadata=DISTINCT)  # Those of the groups.
    # With a path every so many rounds: times, in ticks, from which a stored path's last row is outdated.
    moved_ends: list[int] = field(default_factory=list, metadata=DISTINCT)
    summaries: dict[str, Summary] = field(default_factory=dict)

    def summary(self, kind: type[_Summary]) -> _Summary:
        return cast(_Summary, self.summaries.get(repr(kind), kind()))

    def replacing(self, *summaries: Summary | None) -> Counts:
        """Give these counts with these summaries, in the place of any that are of the same kinds."""
        by_kind = {repr(type(summary)): summary for summary in summaries if summary is not None}
        return replace(self, summaries=self.summaries | by_kind)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Counts:
        summaries = {kind: _KINDS[kind](**summary) for kind, summary in values["summaries"].items()}
        return replace(cls(**values), summaries=summaries)
