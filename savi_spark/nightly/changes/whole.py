"""Some sources keep no history, so that a change can at most be noticed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, Tracker
from savi_spark.sources.archive import Archive
from savi_spark.sources.formats.typed_table import TypedTable


class WholeTracker(Tracker):
    """For frames, views and hubs, where it can at most be seen that something has changed."""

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
    """This follows a table whose rows depend on each other, so that any change is one to the whole."""

    _advice = None

    def __init__(self, table: Tracker) -> None:
        super().__init__(table.archive, table.index, table.signature)
        self._table = table

    @property
    def version(self) -> str:
        return self._table.version
