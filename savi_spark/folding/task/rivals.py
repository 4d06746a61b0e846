"""With a champion, the fold gives its alarms, and a row for each group and rival from which to choose."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import EARLIEST, time_columns
from savi_spark.folding.questions.blend import Blend
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.silences import Silence, have_stopped
from savi_spark.folding.state.arrays import SILENCES
from savi_spark.folding.task.accumulator import Accumulator
from savi_spark.folding.task.counts import Counts
from savi_spark.stats._alarms import ACCOUNTS, LAST_ALARMS, Account, Raised
from savi_spark.stats._state import FoldState
from savi_spark.support.arrays import Bools, Ints


class RivalColumns:
    """Each method gives some rows' groups, and their other columns."""

    def __init__(self, accumulator: Accumulator) -> None:
        assert accumulator.plan.rivals is not None
        self._accumulator, self._plan, self._rivals = accumulator, accumulator.plan, accumulator.plan.rivals
        self._names = pa.array(self._plan.spec.models, pa.large_string()).take(self._rivals.models)

    def _named(self, rivals: Ints) -> dict[str, Any]:
        return {"pair": self._rivals.pairs[rivals], "rival": self._names.take(rivals)}

    def alarms(self, raised: list[Raised]) -> tuple[Ints, dict[str, Any]]:
        every = Raised(*(np.concatenate(column, axis=-1) for column in zip(*raised, strict=True)))
        kinds = self._plan.canonical.times.types
        times = time_columns(every.times, kinds, "t") | time_columns(every.began, kinds, "began")
        return every.groups, self._named(every.rivals) | times

    def standing(self, groups: Ints) -> tuple[Ints, dict[str, Any]]:
        """Describe how each rival stands against the champion in each of these groups."""
        state, rivals = self._accumulator.state, self._rivals
        row, rival = np.indices((len(groups), len(rivals.pairs))).reshape(2, -1)
        own, pairs = groups[row], rivals.pairs[rival]
        folded, tally = FoldState.of(state["main"][own, pairs]), state["tally"][own, pairs]
        count = np.where(folded["rounds"] > 0, folded["rounds"], np.nan)
        latest, has_none = self._last_alarms(groups)
        return own, self._named(rival) | {
            "rounds": folded["rounds"],
            "lag": self._accumulator.lags[own],
            "rival_side": -rivals.signs[rival],
            "saving": -rivals.signs[rival] * folded["total"] / count,
            "mean_square": Account.of(state[ACCOUNTS])["squares"][own, rival] / count,
            "mean_loss": (tally[:, rounds.TOTAL_A] + tally[:, rounds.TOTAL_B]) / (2 * count),
            "is_running": self._are_running(groups)[row, rivals.models[rival]],
            **time_columns(latest[row].T, self._plan.canonical.times.types, "alarmed", has_none[row]),
        }

    def _last_alarms(self, groups: Ints) -> tuple[Ints, Bools]:
        """Give the times of each group's latest alarm, and whether it has had none."""
        state = self._accumulator.state
        has_alarm = Account.of(state[ACCOUNTS])["alarms"][groups] > 0
        times = np.where(has_alarm[..., None], state[LAST_ALARMS][groups], EARLIEST)
        latest = np.lexsort(times.transpose(2, 0, 1)[::-1])[:, -1]
        return times[np.arange(len(groups)), latest], np.asarray(~has_alarm.any(axis=1))

    def _by_model(self, of_inputs: Bools, *, otherwise: bool) -> Bools:
        """Add the references' flags, which are `otherwise` unless a part of a blend has the opposite."""
        columns = [of_inputs]
        for reference in self._plan.references:
            parts = of_inputs[:, list(reference.models) if isinstance(reference, Blend) else []]
            columns.append(((parts != otherwise).any(axis=1) != otherwise)[:, None])
        return np.hstack(columns)

    def _are_running(self, groups: Ints) -> Bools:
        silences = self._accumulator.state[SILENCES][groups]
        is_running = (Silence.of(silences)["has_forecast"] > 0) & ~have_stopped(silences)
        return self._by_model(is_running, otherwise=True)

    def count_stops(self, groups: Ints, counts: Counts) -> None:
        """Count the groups in which the champion has stopped forecasting, and name the first."""
        stopped = have_stopped(self._accumulator.state[SILENCES][groups])
        found = groups[self._by_model(stopped, otherwise=False)[:, self._rivals.champion]]
        counts.champion_stops += len(found)
        if len(found):
            counts.stopped_places.append(self._accumulator.groups.place(found[0], self._plan.spec.by))
