"""A tracker finds what has changed in a source since a run read it, without reading the whole archive.

A run asks each tracker for its `change_since` the stored position, then has it `read` the rows that must be
folded again, and at last stores its new `position`. The two trackers at the end of this module serve tables
in which a change can be noticed, but cannot be traced to rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import TypedTable


class RebuildNeededError(Exception):
    """The change cannot be traced to groups and times, so everything is rebuilt. The text says why."""

    def __init__(self, reason: str, advice: str | None = None) -> None:
        """Keep the reason, and any `advice` on how to end a rebuild that would otherwise recur."""
        super().__init__(reason)
        self.advice = advice


@dataclass
class Change:
    """A change holds the rows that were added to a table, removed from it, or perhaps altered.

    Rows that are in both `added` and `removed` have not changed. Any row of `touched` may have.
    """

    added: list[RawTable] = field(default_factory=list)
    removed: list[RawTable] = field(default_factory=list)
    touched: list[RawTable] = field(default_factory=list)
    # Rows from this time on, in ticks, are gone without a trace.
    lost_from: int | None = None
    # Every group's rows may have changed from this time on.
    all_from: Any = None
    # Any row after a checkpoint may have changed, and the user vouches for the others.
    is_unsettled: bool = False


class Tracker(ABC):
    """A tracker follows one source table, which is pinned for the run."""

    def __init__(self, archive: Archive, index: int) -> None:
        self.archive, self.index, self.request = archive, index, archive.request(index)
        # The internal column that holds a row's time. A table of outcomes may have none.
        timed = [
            key for key, column in archive.columns[FORECASTS].items() if column.name == archive.spec.time[0]
        ]
        self.time = next((key for key in timed if key in archive.columns[index]), None)
        # The time from which changes are likely, if the stored state tells.
        self.recent: pa.Scalar | None = None

    @property
    @abstractmethod
    def version(self) -> str:
        """Name the version of the table that is read, for the log of runs."""

    @property
    def signature(self) -> str:
        """Return text that differs whenever the contents may. It is empty if that cannot be told."""
        return self.version

    @property
    def reads_exactly(self) -> bool:
        """Tell whether `read` skips by the time itself, so that the fold sees nearly all that is read."""
        return True

    def check_comparable(self, position: Mapping[str, Any]) -> None:
        """Raise RebuildNeededError if the run that stored a position kept its settings in another form."""
        return

    def bookmark(self) -> dict[str, Any]:
        """Return what `has_same_rows` needs to know of this reading, as JSON."""
        return {}

    def has_same_rows(self, bookmark: Mapping[str, Any]) -> bool:
        """Tell whether the table is known to hold the rows that it held then, whatever its signature."""
        return False

    def observe(self, changed: Sequence[TypedTable]) -> None:
        """Take note of rows that may be new, before any reading by time."""
        return

    @abstractmethod
    def change_since(self, position: Mapping[str, Any]) -> Change:
        """Find what has changed since a run stored this position, or raise RebuildNeededError."""

    @abstractmethod
    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        """Return what to store of this reading, given the rows of a full read or else the added ones."""

    def read(self, since: pa.Scalar | None = None) -> RawTable:
        """Read the rows from a time on, and perhaps older ones."""
        return self.archive.tables[self.index].read(self.request)

    def confirm(self) -> None:
        """Raise if the source moved while it was being read."""
        return


class SignatureTracker(Tracker):
    """A frame, view or hub keeps no history. At most, its signature shows that something has changed."""

    _advice: str | None = (
        "If rows before the checkpoint never change, say so in the job: trust_settled = true"
    )

    def __init__(self, archive: Archive, index: int, signature: str, *, trusts_settled: bool = False) -> None:
        super().__init__(archive, index)
        self._signature, self._trusts_settled = signature, trusts_settled

    @property
    def version(self) -> str:
        return self._signature

    def change_since(self, position: Mapping[str, Any]) -> Change:
        if self._signature and position.get("signature") == self._signature:
            return Change()
        if self._trusts_settled and "signature" in position:
            return Change(is_unsettled=True)
        raise RebuildNeededError(
            "changes cannot be traced in this kind of source", None if self._signature else self._advice
        )

    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        return {"signature": self._signature}


class AnyChangeTracker(SignatureTracker):
    """A table whose rows depend on each other is followed as a whole, since any change affects it all."""

    _advice = None

    def __init__(self, table: Tracker) -> None:
        super().__init__(table.archive, table.index, table.signature)
        self._table = table

    @property
    def version(self) -> str:
        return self._table.version

    def change_since(self, position: Mapping[str, Any]) -> Change:
        is_touched = position.get("signature") != self._signature
        if is_touched and "bookmark" in position and self._table.has_same_rows(position["bookmark"]):
            return Change()
        return super().change_since(position)

    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        return super().position(whole, added) | {"bookmark": self._table.bookmark()}
