"""A case is one thing that is forecast. Its outcome repeats along a column of models, members or leads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from savi_spark.init.sample import Sample

# Whole rounds are looked at, with about this many rows in all.
_ROWS = 20_000
# A column belongs to the case if, with it, this share of the rows still have others beside them.
_STILL_SHARED = 0.6


class Repetition(NamedTuple):
    """A `share` of the rows are of cases with several rows. `conflicts` is the share of those that differ."""

    share: float
    conflicts: float


class Cases:
    """The cases of a table are told apart by the `time` and by its other `labels`."""

    def __init__(self, sample: Sample, time: Sequence[str], labels: Sequence[str]) -> None:
        self._sample = sample
        rounds = sample.keys(time)
        self._is_used = (rounds.rank("dense") - 1) % math.ceil(len(rounds) / _ROWS) == 0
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
    rows = pl.DataFrame({"case": cases, "value": values})
    return rows.select(pl.col("value").min().over("case") < pl.col("value").max().over("case")).to_series()
