"""What a fold has seen in the data, beside its tables.

Groups are shared out among tasks, so each task counts its own, and the counts are merged in any order.
`Counts` has the few that every fold takes, and a `Summary` from each monitor that gives one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

_KINDS: dict[str, type[Summary]] = {}


@dataclass(frozen=True)
class Summary:
    """A monitor's summary of some groups is a frozen dataclass that derives from this one.

    Its fields hold only what JSON can carry, and their defaults are the summary of no group at all.
    """

    def __init_subclass__(cls) -> None:
        _KINDS[cls._name()] = cls

    @classmethod
    def _name(cls) -> str:
        return f"{cls.__module__}.{cls.__qualname__}"

    def merged(self, other: Self) -> Self:
        """Join the summary of other groups. Unless this is overridden, numbers and lists of them add up."""
        return replace(
            self, **{name: _sum(value, getattr(other, name)) for name, value in vars(self).items()}
        )


_Summary = TypeVar("_Summary", bound=Summary)


def _sum(first: Any, second: Any) -> Any:
    return np.add(first, second).tolist()


@dataclass  # TRANSITION: frozen
class Counts:
    rows_read: int = 0  # A resumed night reads fewer than the `rows` that its results cover.
    rows: int = 0
    rounds: int = 0
    periods: int = 0  # Values of the first time column, counted in each group.
    groups: int = 0
    empty: int = 0  # The combinations of a group and a pair that have no usable row.
    bytes_made: int = 0  # The size of all the fold's tables.
    used: list[int] = field(default_factory=list)  # For each pair, its usable rows.
    absent: list[int] = field(default_factory=list)  # For each input model, the rows without its forecast.
    lags: list[int] = field(default_factory=list)  # The groups' distinct lags, in order.
    # With a path every so many rounds: times, in ticks, from which a stored path's last row is outdated.
    moved_ends: list[int] = field(default_factory=list)
    summaries: Mapping[type[Summary], Summary] = field(default_factory=dict)

    def summary(self, kind: type[_Summary]) -> _Summary:
        return cast(_Summary, self.summaries.get(kind, kind()))

    @property
    def time_ends(self) -> Any:  # TRANSITION
        return self.summary(_KINDS["savi_spark.folding.monitors.stray_times.TimeEnds"])

    @time_ends.setter
    def time_ends(self, ends: Summary) -> None:  # TRANSITION
        self.summaries = self.replacing(ends).summaries

    def replacing(self, summary: Summary) -> Counts:
        """Give these counts with another summary of that kind, such as one that covers more rows."""
        return replace(self, summaries={**self.summaries, type(summary): summary})

    def merged(self, other: Counts) -> Counts:
        """Join the counts of other groups under the same plan."""
        summaries = dict(self.summaries)
        for kind, summary in other.summaries.items():
            summaries[kind] = summaries[kind].merged(summary) if kind in summaries else summary
        merged: dict[str, Any] = {"summaries": summaries}
        for name in ("lags", "moved_ends"):
            merged[name] = sorted({*getattr(self, name), *getattr(other, name)})
        for name in vars(self).keys() - merged:
            merged[name] = _sum(getattr(self, name), getattr(other, name))
        return Counts(**merged)

    def to_json(self) -> dict[str, Any]:
        summaries = {kind._name(): asdict(summary) for kind, summary in self.summaries.items()}
        return vars(self) | {"summaries": summaries}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Counts:
        summaries = {_KINDS[name]: _KINDS[name](**fields) for name, fields in values["summaries"].items()}
        return replace(cls(**values), summaries=summaries)
