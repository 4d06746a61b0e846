"""Everything on the page that can grow has a limit here, and all the limits shrink together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import zip_longest

from savi_spark.support.errors import counted
from savi_spark.support.notices import UNCODED, Notice


@dataclass(frozen=True)
class Room:
    """One section may hold so many of each."""

    rows: int = 20_000
    map_cells: int = 110_000
    path_points: int = 80_000
    diagram_points: int = 40_000
    alarms: int = 3000
    listed_rows: int = 200
    models: int = 24
    lines: int = 200
    letters: int = 3000

    def times(self, share: float) -> Room:
        """Shrink the room. Words shrink far more slowly than numbers, as they matter more and cost less."""
        shares = dict.fromkeys(("models", "lines", "letters"), share**0.5)
        names = [item.name for item in fields(self)]
        return Room(**{name: max(int(getattr(self, name) * shares.get(name, share)), 2) for name in names})

    def clipped(self, line: str) -> str:
        if len(line) <= self.letters:
            return line
        return f"{line[: self.letters]}... ({counted(len(line) - self.letters, 'more letter')} left out)"

    def fitted(self, lines: Iterable[str]) -> list[str]:
        every = list(lines)
        more = len(every) - self.lines
        rest = [f"... and {more:,} more, which are left out here."] if more > 0 else []
        return [*map(self.clipped, every[: self.lines]), *rest]

    def fitted_notices(self, notices: Sequence[Notice]) -> list[tuple[str, str]]:
        """Give the lines that fit, each with the code to show beside it, if it is a warning that has one."""
        codes = [
            notice.code if notice.is_warning and notice.code != UNCODED.name else ""
            for notice in notices[: self.lines]
        ]
        return list(zip_longest(self.fitted(map(str, notices)), codes, fillvalue=""))
