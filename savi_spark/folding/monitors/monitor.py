"""What a monitor may do, and what the fold shows it.

Every method has a default that does nothing, so a monitor overrides only those that it needs. They are called
in this order:

1. `applies` and `arrays`, from the plan alone. The fold makes, grows, checkpoints and stores those arrays.
2. `add_batch` for each batch, and `add_rows` and `add_rounds` for each chunk of it. Chunks of different
   groups arrive on several threads at once, so a monitor writes only to the states of a chunk's own groups.
3. `columns`, `tables` and `summarise`, for some groups at a time, once the data has ended.
4. `notices`, once, on the summaries of all tasks after they have been merged.

A nightly job shows a monitor only the new rows, but restores its arrays first and asks for the results of
every group. So a summary that is read off the arrays covers the whole archive. Where a state was stored
before the monitor existed, its arrays start from zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.batch import Batch, RowValues
from savi_spark.folding.rows.groups import Groups
from savi_spark.folding.rows.lags import Lags
from savi_spark.folding.rows.pooled import PooledSums
from savi_spark.folding.states import GroupStates, StateArrays
from savi_spark.folding.tables import NamedTable, TableMaker
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.notices import Notice


class Rows(NamedTuple):
    """A chunk of checked rows, arranged by group. The first is a spare copy, which lies in no segment.

    Pooled rows were scored before the fold, and each stands for many. Then `values` has only their sums.
    """

    batch: Batch
    places: Ints  # Each row's position in the batch.
    segments: Segments  # Where each group's rows lie.
    periods: Ints  # Each row's value of the first time column, in ticks.
    begins: Bools  # Whether a row is the first of its round.
    values: RowValues | PooledSums
    outcome: Floats
    outcome_counts: Floats  # How many outcomes each one sums. It is empty unless the rows are pooled.
    absent: list[Bools]  # For each input model, the rows without its forecast. Empty may stand for none.


class Rounds(NamedTuple):
    """A chunk of closed rounds, which the method's kernel has just taken."""

    segments: Segments  # Where each group's rounds lie.
    values: Floats  # The axes are pair, channel and round. x is NaN in a round that a pair cannot use.
    times: Ints  # The axes are time column and round.
    traces: Floats  # The kernel's numbers after each round, for every pair only if a monitor `needs_traces`.


class Results(NamedTuple):
    """The final results of some groups. A comparison is a group and a pair that has a usable round."""

    groups: Ints
    present: Bools  # For each of the groups and each pair, whether that is a comparison.
    # The rest have an entry for each comparison.
    pair_groups: Ints
    pairs: Ints
    is_carried: Bools  # Whether a nightly job has carried the group over unchanged.
    columns: dict[str, Any]  # Those of the table `pairs`, with the ones that earlier monitors have added.

    def of(self, array: NDArray[Any]) -> NDArray[Any]:
        """Take each comparison's part of a state's array that has a row for each pair."""
        return array[self.pair_groups, self.pairs]


class Context(NamedTuple):
    """The few facts about the source and the results that notices need. The defaults suit bare batches."""

    has_variables: bool = False  # The outcome is several variables, so it has no one name.
    has_layout: bool = False  # A layout has worked out the lags.
    checks_earlier_outcomes: bool = False  # It is a fault for a forecast to follow an earlier outcome.
    # Whether the window's latest period comes after the period of a time, which is given in ticks.
    window_has_passed: Callable[[int], bool] = lambda tick: False
    # Those of some texts that the results have as values of a key column.
    keys_among: Callable[[str, list[str]], list[str]] = lambda key, texts: []


@dataclass(eq=False)
class Monitor:
    """Each task makes one instance of each monitor that applies to its plan, and they share these fields.

    A subclass that keeps something for the task as a whole is a dataclass too, with more fields.
    """

    plan: Plan
    groups: Groups
    lags: Lags
    state: GroupStates
    maker: TableMaker

    needs_traces = False

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return True

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        """Name the arrays that this monitor keeps for each group, with room for lags up to `room`."""
        return {}

    def upgrade(self, states: GroupStates, groups: Ints) -> None:
        """Mend stored states that have just been loaded, where zeros are not the right start."""

    def add_batch(self, batch: Batch) -> None:
        """Look at a whole batch, whose times have been read and whose values have not been checked."""

    def add_rows(self, rows: Rows) -> None:
        """Take rows before they are averaged into rounds."""

    def add_rounds(self, closed: Rounds) -> None:
        """Take rounds. These are the same whether or not the rows were pooled."""

    def held_tables(self, *, is_last: bool) -> Iterable[NamedTable]:
        """Hand over rows that were made along the way. This is asked after each batch, and at the end."""
        return ()

    def columns(self, results: Results) -> dict[str, Any]:
        """Give columns for the table `pairs`."""
        return {}

    def tables(self, results: Results) -> Iterable[NamedTable]:
        """Give these groups' rows of other tables."""
        return ()

    def summarise(self, results: Results) -> Summary | None:
        """Sum up these groups."""
        return None

    def summarise_task(self) -> Summary | None:
        """Sum up what the monitor keeps for the task as a whole, and not in the groups' states."""
        return None

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterable[Notice]:
        """Say what the merged summaries show."""
        return ()
