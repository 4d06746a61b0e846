"""Some sources keep no history, so that a change can at most be noticed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, Tracker
from savi_spark.sources.archive import Archive
from savi_spark.sources.formats.typed_table import TypedTable


class WholeTracker(Tracker):
    """A frame, view or hub is followed as a whole: a change can at most be noticed, and not located."""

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


class AnyChangeTracker(WholeTracker):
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
