"""An alarm says that the champion has lately been worse than a rival.

The detector is Shiryaev and Roberts' e-detector (Shin, Ramdas and Rinaldo 2023), kept as a betting account so
that it works at any lag. Each round deposits 1 and stakes most of the cash on the rival. Enough cash is
an alarm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from savi_spark.stats._kernels import Shapes
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import ByDrift, ByLane, Fields
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit

ACCOUNTS, STRETCH_STARTS, LAST_ALARMS = "accounts", "stretch_starts", "last_alarms"
# Each lane divides the gain by a multiple of its usual size.
_RANGED_LANES, _CLIPPED_LANES = (0.5, 2.0, 8.0), (4.0, 8.0)
_DRIFTS = (0.025, 0.05, 0.1, 0.2, 0.4)
_MEMORY, _SHARE_STAKED = 30, 0.9
_X, _LO, _HI = 0, 3, 4


class Account(Fields):
    """A ring follows, with an Order for each of the next `lag` rounds."""

    rounds: float
    squares: float  # This sums x^2.
    size: float  # s is the running size of the rounds.
    alarms: float
    cash: ByLane
    # For each drift a: Q, the gain beyond that drift since it was last 0, and the rounds of that stretch.
    excess: ByDrift
    stretch: ByDrift


class Order(Fields):
    """An order is placed `lag` rounds before the round that settles it."""

    stakes: ByLane
    size: float


_ACCOUNT, _WIDTH, _ORDER = Account.dtype, Account.width, Order.dtype
_ORDER_WIDTH = Order.width


class Settings(NamedTuple):
    threshold: float
    margin: float
    has_range: bool


class Raised(NamedTuple):
    """Each alarm has its group, its rival, and the times of its round and of when the trouble began."""

    groups: Ints
    rivals: Ints
    times: Ints
    began: Ints


@inlined
def _settle(settings: Settings, account: Account, order: Order, gain: float, worst: float) -> float:
    """Pay out the round's stakes, and give the lanes' mean z. `worst` is the most that the rival can lose."""
    account.rounds += 1
    account.size += ((worst if settings.has_range else abs(gain + settings.margin)) - account.size) / min(
        account.rounds, _MEMORY
    )
    total = 0.0
    if settings.has_range:
        for lane in range(len(_RANGED_LANES)):
            divisor = max(worst, _RANGED_LANES[lane] * account.size)
            z = gain / divisor if divisor > 0 else 0.0
            account.cash[lane] += order.stakes[lane] * (1 + z)
            total += z
        return total / len(_RANGED_LANES)
    for lane in range(len(_CLIPPED_LANES)):
        z = min(max(gain / (_CLIPPED_LANES[lane] * order.size), -1.0), 1.0) if order.size > 0 else 0.0
        account.cash[lane] += order.stakes[lane] * (1 + z)
        total += z
    return total / len(_CLIPPED_LANES)


@inlined
def _likeliest_stretch(account: Account) -> int:
    """Give the drift whose stretch stands out most, or -1 if none has an excess."""
    best, most = -1, -math.inf
    for drift in range(len(_DRIFTS)):
        excess, rounds = account.excess[drift], account.stretch[drift]
        strength = (excess + _DRIFTS[drift] * rounds) / math.sqrt(rounds)
        if excess > 0 and strength > most:
            best, most = drift, strength
    return best


@inlined
def _note_starts(places: Ints, times: Ints, starts: Ints) -> None:
    """Store the times of the stretches that have started in this batch, at the given `places`."""
    for drift in range(len(_DRIFTS)):
        for column in range(len(times) if places[drift] >= 0 else 0):
            starts[drift, column] = times[column, places[drift]]
        places[drift] = -1


@jit
def _watch(
    settings: Settings,
    watched: tuple[Ints, Floats],
    state: tuple[Floats, Ints, Ints],
    values: Floats,
    times: Ints,
    segments: Segments,
    places: Ints,
    out: Raised,
) -> int:
    """Feed rounds to the accounts, and give the count of alarms that were written to `out`."""
    pairs, signs = watched
    accounts, all_starts, last_alarms = state
    lanes = len(_RANGED_LANES) if settings.has_range else len(_CLIPPED_LANES)
    count = 0
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        staked = _SHARE_STAKED / (lag - _SHARE_STAKED * (lag - 1))
        for rival in range(len(pairs)):
            row, sign, starts = accounts[group, rival], signs[rival], all_starts[group, rival]
            account: Account = row[:_WIDTH].view(_ACCOUNT)[0]
            orders = row[_WIDTH : _WIDTH + lag * _ORDER_WIDTH].view(_ORDER)
            differences = values[pairs[rival], _X]
            ends = values[pairs[rival], (_HI if sign > 0 else _LO) if settings.has_range else _X]
            turn = int(account.rounds) % lag
            for i in range(segments.starts[k], segments.stops[k]):
                x = sign * differences[i]
                if math.isnan(x):
                    continue
                order: Order = orders[turn]
                turn = turn + 1 if turn + 1 < lag else 0
                account.squares += x * x
                worst = max(sign * ends[i] + settings.margin, 0.0)
                z = _settle(settings, account, order, -x - settings.margin, worst)

                for drift in range(len(_DRIFTS)):
                    goes_on = account.excess[drift] > 0
                    places[drift] = places[drift] if goes_on else i
                    account.stretch[drift] = account.stretch[drift] * goes_on + 1
                    account.excess[drift] = max(account.excess[drift] + z - _DRIFTS[drift], 0.0)

                if (account.cash[0] + account.cash[1] + account.cash[2]) >= settings.threshold * lanes:
                    _note_starts(places, times, starts)
                    drift = _likeliest_stretch(account)
                    out.groups[count], out.rivals[count] = group, rival
                    for column in range(len(times)):
                        out.times[column, count] = last_alarms[group, rival, column] = times[column, i]
                        out.began[column, count] = starts[drift, column] if drift >= 0 else times[column, i]
                    count += 1
                    account.alarms += 1
                    account.cash[:] = 0.0
                    account.excess[:] = 0.0
                    for later in range(lag):
                        orders[later].stakes[:] = 0.0

                order.size = account.size
                for lane in range(lanes):
                    order.stakes[lane] = (account.cash[lane] + 1) * staked
                    account.cash[lane] += 1 - order.stakes[lane]
            _note_starts(places, times, starts)
    return count


@dataclass(frozen=True, eq=False)
class Watch:
    """A watch has an account for each rival, which meets the champion in one of `pairs`.

    Each of `signs` is 1 where the champion is that pair's first model, and else -1.
    """

    settings: Settings
    pairs: Ints
    signs: Floats

    def shapes(self, lag: int, times: int) -> Shapes:
        """Give the state of one group, with room for lags up to `lag`, and for so many time columns."""
        rivals = len(self.pairs)
        return {
            ACCOUNTS: (rivals, Account.width + lag * Order.width),
            STRETCH_STARTS: (rivals, len(_DRIFTS), times),
            LAST_ALARMS: (rivals, times),
        }

    def feed(self, state: dict[str, np.ndarray], values: Floats, times: Ints, segments: Segments) -> Raised:
        """Take rounds, whose `values` have the axes pair, channel and round. Give their alarms."""
        most = len(self.pairs) * values.shape[2]  # Only the pages of alarms that are raised are touched.
        out = Raised(*np.empty((2, most), np.int64), *np.empty((2, len(times), most), np.int64))
        arrays = state[ACCOUNTS], state[STRETCH_STARTS], state[LAST_ALARMS]
        places = np.full(len(_DRIFTS), -1)
        count = _watch(self.settings, (self.pairs, self.signs), arrays, values, times, segments, places, out)
        return Raised(*(column[..., :count].copy() for column in out))
