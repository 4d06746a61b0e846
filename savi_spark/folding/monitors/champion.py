"""The champion is the model in use, and it is watched against each of its rivals.

An alarm says that it has lately been worse than a rival, by the accounts of `stats/_alarms.py`. No alarm can
see a model that has stopped forecasting, so the rounds since each model's last forecast are counted too. The
table `rivals` has a row for each group and rival, from which the findings choose the model to use.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import EARLIEST
from savi_spark.folding.counts import DISTINCT, Counts, Summary
from savi_spark.folding.monitors.monitor import Context, Monitor, Results, Rounds, Rows
from savi_spark.folding.plan import Plan
from savi_spark.folding.questions.comparison import Blend
from savi_spark.folding.rows import rounds
from savi_spark.folding.states import StateArray, StateArrays
from savi_spark.folding.tables import ALARMS, RIVALS, NamedTable
from savi_spark.stats._alarms import ACCOUNTS, LAST_ALARMS, Account, Raised
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields, FoldState
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import jit
from savi_spark.support.errors import counted
from savi_spark.support.notices import Notice, note, warning

STOPPED = warning(
    "champion_stopped",
    "The champion has stopped forecasting in some groups, which no alarm can see.",
    "Restore its forecasts, or name another `--champion`.",
)
ONE_RIVAL = note(
    "champion_one_rival",
    "The champion is paired only with the baseline, so that is its one rival.",
    "Leave out `--baseline`, or make it the champion, to choose among all the models.",
)
CLIPPED = note(
    "alarms_clipped",
    "The score has no range, so alarms go by clipped differences, and may exceed what `--patience` allows.",
)

_SILENCES = "silences"
_LEAST_SILENCE = 3


class Silence(Fields):
    rounds: float  # These have begun since that of the model's last forecast.
    longest: float  # This is the most rounds that it has missed before, and then come back.
    has_forecast: float


_DTYPE = Silence.dtype


@jit
def _count_silence(states: Floats, model: int, is_absent: Bools, begins: Bools, rows: Segments) -> None:
    """Add rows to one model's states. `is_absent` may be empty if the model has every forecast."""
    for k in range(len(rows.slots)):
        state: Silence = states[rows.slots[k], model].view(_DTYPE)[0]
        for i in range(rows.starts[k], rows.stops[k] if len(is_absent) else rows.starts[k] + 1):
            state.rounds += begins[i]
            if not (len(is_absent) and is_absent[i]):
                state.longest = max(state.longest, state.rounds - 1) * state.has_forecast
                state.rounds, state.has_forecast = 0.0, 1.0


def _have_stopped(states: Floats) -> Bools:
    """Tell which models have been silent for far longer than ever before, while others went on.

    `states` has the axes group and model.
    """
    silence = Silence.of(states)
    # Rows without any forecast, such as those of days to come, are no sign of one model's end.
    missed = silence["rounds"] - silence["rounds"].min(axis=1, keepdims=True) * (states.shape[1] > 1)
    return np.asarray((silence["has_forecast"] > 0) & (missed >= _LEAST_SILENCE * (silence["longest"] + 1)))


@dataclass(frozen=True)
class ChampionStops(Summary):
    """This counts the groups in which the champion has stopped forecasting, and has the keys of a few."""

    groups: int = 0
    places: list[str] = field(default_factory=list, metadata=DISTINCT)


@dataclass(eq=False)
class Champion(Monitor):
    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.rivals is not None

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        """All but the accounts hold times. No model can join, since the threshold depends on their number."""
        assert plan.rivals is not None
        shapes = plan.rivals.watch(plan.canonical, plan.groups).shapes(room, len(plan.spec.time))
        arrays = {
            name: StateArray(shape, np.float64 if name == ACCOUNTS else np.int64, joinable=False)
            for name, shape in shapes.items()
        }
        return arrays | {_SILENCES: StateArray.by_input(plan, Silence.width)}

    def __post_init__(self) -> None:
        assert self.plan.rivals is not None
        self._rivals, self._watch = (
            self.plan.rivals,
            self.plan.rivals.watch(self.plan.canonical, self.plan.groups),
        )
        self._raised: list[Raised] = []

    def add_rows(self, rows: Rows) -> None:
        for model, absent in enumerate(rows.absent):
            _count_silence(self.state[_SILENCES], model, absent, rows.begins, rows.segments)

    def add_rounds(self, closed: Rounds) -> None:
        raised = self._watch.feed(self.state.arrays, closed.values, closed.times, closed.segments)
        if len(raised.groups):
            self._raised.append(raised)

    def _named(self, rivals: Ints) -> dict[str, Any]:
        names = pa.array(self.plan.spec.models, pa.large_string()).take(self._rivals.models[rivals])
        return {"pair": self._rivals.pairs[rivals], "rival": names}

    def held_tables(self, *, is_last: bool) -> Iterator[NamedTable]:
        parts, self._raised = self._raised, []
        if parts:
            raised = Raised(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))
            times = self.maker.times(raised.times, "t") | self.maker.times(raised.began, "began")
            yield self.maker.table(ALARMS, raised.groups, self._named(raised.rivals) | times)

    def tables(self, results: Results) -> Iterator[NamedTable]:
        """Describe how each rival stands against the champion in each group."""
        state, rivals = self.state, self._rivals
        row, rival = np.indices((len(results.groups), len(rivals.pairs))).reshape(2, -1)
        groups, pairs = results.groups[row], rivals.pairs[rival]
        folded, tally = FoldState.of(state["main"][groups, pairs]), state["tally"][groups, pairs]
        count = np.where(folded["rounds"] > 0, folded["rounds"], np.nan)
        latest, has_none = self._last_alarms(results.groups)
        columns = {
            "rounds": folded["rounds"],
            "lag": self.lags[groups],
            "rival_side": -rivals.signs[rival],
            "saving": -rivals.signs[rival] * folded["total"] / count,
            "mean_square": Account.of(state[ACCOUNTS])["squares"][groups, rival] / count,
            "mean_loss": (tally[:, rounds.TOTAL_A] + tally[:, rounds.TOTAL_B]) / (2 * count),
            "is_running": self._are_running(results.groups)[row, rivals.models[rival]],
            **self.maker.times(latest[row].T, "alarmed", has_none[row]),
        }
        yield self.maker.table(RIVALS, groups, self._named(rival) | columns)

    def _last_alarms(self, groups: Ints) -> tuple[Ints, Bools]:
        """Give the times of each group's latest alarm, and whether it has had none."""
        has_alarm = Account.of(self.state[ACCOUNTS])["alarms"][groups] > 0
        times = np.where(has_alarm[..., None], self.state[LAST_ALARMS][groups], EARLIEST)
        latest = np.lexsort(times.transpose(2, 0, 1)[::-1])[:, -1]
        return times[np.arange(len(groups)), latest], np.asarray(~has_alarm.any(axis=1))

    def _by_model(self, of_inputs: Bools, *, otherwise: bool) -> Bools:
        """Extend flags from the input models to the references.

        A reference gets `otherwise`, unless it is a blend and one of its models has the opposite.
        """
        columns = [of_inputs]
        for reference in self.plan.references:
            parts = of_inputs[:, list(reference.models) if isinstance(reference, Blend) else []]
            columns.append(((parts != otherwise).any(axis=1) != otherwise)[:, None])
        return np.hstack(columns)

    def _are_running(self, groups: Ints) -> Bools:
        silences = self.state[_SILENCES][groups]
        is_running = (Silence.of(silences)["has_forecast"] > 0) & ~_have_stopped(silences)
        return self._by_model(is_running, otherwise=True)

    def summarise(self, results: Results) -> ChampionStops:
        stopped = self._by_model(_have_stopped(self.state[_SILENCES][results.groups]), otherwise=False)
        groups = results.groups[stopped[:, self._rivals.champion]]
        return ChampionStops(
            len(groups), [self.groups.place(group, self.plan.spec.by) for group in groups[:1]]
        )

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        spec, stops = plan.spec, counts.summary(ChampionStops)
        assert plan.rivals is not None
        if stops.groups:
            where = f" in {counted(stops.groups, 'group')}, such as {stops.places[0]}"
            yield STOPPED(
                f"the champion {spec.champion!r} has stopped forecasting{where * bool(spec.by)}. No "
                "alarm can see that. Restore its forecasts, or name another champion."
            )
        if len(plan.rivals.pairs) < len(spec.models) - 1:
            yield ONE_RIVAL(
                f"The champion is paired only with the baseline {spec.baseline!r}, so that is its one rival. "
                "Leave out --baseline, or make it the champion, to choose among all the models."
            )
        if not plan.canonical.score.has_range:
            yield CLIPPED(
                "This score has no range, so alarms go by differences that are clipped to a few times their "
                "recent size. A champion that leads only by rare large wins raises more than --patience "
                "allows."
            )
