"""An alarm says that the champion has lately been worse than a rival.

The detector is Shiryaev and Roberts' e-detector (Shin, Ramdas and Rinaldo 2023), kept as a betting account so
that it works at any lag. With x the rival's loss minus the champion's, z is -x - margin, scaled so that it is
at least -1. Each usable round does four things:

    settle   the cash gains B (1 + z), where B was staked on the rival h rounds before
    date     for each drift a, Q = max(0, Q + z - a); the stretch since Q was 0 estimates when trouble began
    look     cash at the threshold is an alarm, which empties the account
    stake    the cash gains a deposit of 1, and most of it is staked on the round h ahead

While the champion is no worse, no bet gains on average, so false alarms take out no more than the deposits: T
rounds give at most T / threshold of them on average. The account has no debts, so a long good record delays
no alarm. docs/methods.md has the proof. `Watch` serves the fold of many groups, and `Detector` plain arrays.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from savi_spark.stats._kernels import Shapes
from savi_spark.stats._segments import Segments, checked_lag, refuse, stacked
from savi_spark.stats._state import ByDrift, ByLane, Fields
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.errors import InputError

ACCOUNTS, STRETCH_STARTS, LAST_ALARMS = "accounts", "stretch_starts", "last_alarms"
# A Detector has no times, so its state also counts its inputs.
_INPUTS = "inputs"
# A lane is one way of scaling the bet, with cash of its own.
# Each lane divides the gain by a multiple of its usual size. A multiple of 0 marks a lane that is not used.
_RANGED_LANES, _CLIPPED_LANES = (0.5, 2.0, 8.0), (4.0, 8.0, 0.0)
_DRIFTS = (0.025, 0.05, 0.1, 0.2, 0.4)
# The usual size is a running mean that remembers about so many rounds. At lag 1, this share is staked.
_MEMORY, _SHARE_STAKED = 30, 0.9
# These are the channels of `values`, as the scores lay them out.
_X, _LO, _HI = 0, 3, 4
# The loop works on tuples, which the compiler can keep in registers.
_Drifts: TypeAlias = tuple[float, float, float, float, float]


class Account(Fields):
    """One rival's betting account. A ring follows, with an Order for each of the next `lag` rounds."""

    rounds: float
    squares: float  # This sums x^2.
    size: float  # s is the running size of the rounds.
    alarms: float
    cash: ByLane
    # For each drift a: Q, the gain beyond that drift since it was last 0, and the round that found it so.
    excess: ByDrift
    since: ByDrift


class Order(Fields):
    """An order is placed `lag` rounds before the round that settles it."""

    stakes: ByLane
    size: float


_ACCOUNT, _WIDTH = Account.dtype, Account.width
_ORDER_WIDTH, _ORDER_SIZE = Order.width, Order.column("size")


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
def _scaled_gain(has_range: bool, gain: float, worst: float, usual: float) -> float:
    """Give a lane's z. `worst` is the most that the rival can lose, and `usual` the lane's multiple of s."""
    divisor = worst if has_range and worst > usual else usual
    z = gain / divisor if divisor > 0 else 0.0
    return z if has_range else min(max(z, -1.0), 1.0)


@inlined
def _positive(value: float) -> float:
    return value if value > 0 else 0.0


@inlined
def _raised_excess(excess: _Drifts, z: float) -> _Drifts:
    """Give each drift's Q after a round: max(0, Q + z - a)."""
    return (
        _positive(excess[0] + (z - _DRIFTS[0])),
        _positive(excess[1] + (z - _DRIFTS[1])),
        _positive(excess[2] + (z - _DRIFTS[2])),
        _positive(excess[3] + (z - _DRIFTS[3])),
        _positive(excess[4] + (z - _DRIFTS[4])),
    )


@inlined
def _moved_starts(excess: _Drifts, since: _Drifts, now: float) -> _Drifts:
    """Start a stretch now for each drift whose excess is 0.

    This multiplies by the condition, since the processor would often mispredict a branch on it.
    """
    return (
        max(since[0], now * (excess[0] == 0)),
        max(since[1], now * (excess[1] == 0)),
        max(since[2], now * (excess[2] == 0)),
        max(since[3], now * (excess[3] == 0)),
        max(since[4], now * (excess[4] == 0)),
    )


@inlined
def _held(values: Floats) -> _Drifts:
    return values[0], values[1], values[2], values[3], values[4]


@inlined
def _bet(
    has_range: bool,
    settings: Settings,
    account: Account,
    orders: Floats,
    sign: float,
    differences: Floats,
    ends: Floats,
    places: Ints,
) -> int:
    """Play rounds up to the first that raises an alarm, and give its index, or the length if none does.

    `places` gets the index of each usable round.
    """
    margin, lag = settings.margin, len(orders) // _ORDER_WIDTH
    multiples, lanes = (_RANGED_LANES, 3) if has_range else (_CLIPPED_LANES, 2)
    staked, share = _SHARE_STAKED / (lag - _SHARE_STAKED * (lag - 1)), 1 / lanes
    rounds, squares, size = account.rounds, account.squares, account.size
    first, second, third = account.cash[0], account.cash[1], account.cash[2]
    excess, since = _held(account.excess), _held(account.since)
    turn, played, alarm = int(rounds) % lag * _ORDER_WIDTH, 0, len(differences)
    for i in range(len(differences)):
        x = sign * differences[i]
        if math.isnan(x):
            continue
        places[played] = i
        played += 1
        rounds += 1
        squares += x * x
        gain, worst = -x - margin, _positive(sign * ends[i] + margin)
        weight = 1 / _MEMORY if rounds >= _MEMORY else 1 / rounds
        size += ((worst if has_range else abs(x)) - size) * weight
        usual = size if has_range else orders[turn + _ORDER_SIZE]
        z_first = _scaled_gain(has_range, gain, worst, multiples[0] * usual)
        z_second = _scaled_gain(has_range, gain, worst, multiples[1] * usual)
        z_third = _scaled_gain(has_range, gain, worst, multiples[2] * usual)
        first += orders[turn] * (1 + z_first)
        second += orders[turn + 1] * (1 + z_second)
        third += orders[turn + 2] * (1 + z_third)
        since = _moved_starts(excess, since, rounds)
        excess = _raised_excess(excess, (z_first + z_second + z_third) * share)

        if first + second + third >= settings.threshold * lanes:
            alarm = i
            first = second = third = 0.0
            for later in range(0, len(orders), _ORDER_WIDTH):
                orders[later] = orders[later + 1] = orders[later + 2] = 0.0
        first, second, third = first + 1, second + 1, third + has_range
        orders[turn], orders[turn + 1], orders[turn + 2] = first * staked, second * staked, third * staked
        first, second, third = first * (1 - staked), second * (1 - staked), third * (1 - staked)
        orders[turn + _ORDER_SIZE] = size
        turn = turn + _ORDER_WIDTH if turn + _ORDER_WIDTH < len(orders) else 0
        if alarm == i:
            break
    account.rounds, account.squares, account.size = rounds, squares, size
    account.cash[0], account.cash[1], account.cash[2] = first, second, third
    for drift in range(len(_DRIFTS)):
        account.excess[drift], account.since[drift] = excess[drift], since[drift]
    return alarm


@inlined
def _likeliest_stretch(account: Account) -> int:
    """Give the drift whose stretch stands out most, or -1 if none has an excess."""
    best, most = -1, -math.inf
    for drift in range(len(_DRIFTS)):
        excess, rounds = account.excess[drift], account.rounds + 1 - account.since[drift]
        strength = (excess + _DRIFTS[drift] * rounds) / math.sqrt(rounds)
        if excess > 0 and strength > most:
            best, most = drift, strength
    return best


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
    count = 0
    for k in range(len(segments.slots)):
        group, stop = segments.slots[k], segments.stops[k]
        for rival in range(len(pairs)):
            row, sign, starts = accounts[group, rival], signs[rival], all_starts[group, rival]
            account: Account = row[:_WIDTH].view(_ACCOUNT)[0]
            orders = row[_WIDTH : _WIDTH + segments.lags[k] * _ORDER_WIDTH]
            channels, end = values[pairs[rival]], (_HI if sign > 0 else _LO) if settings.has_range else _X
            start = segments.starts[k]
            while start < stop:
                before = account.rounds
                differences, ends = channels[_X, start:stop], channels[end, start:stop]
                # With a constant argument, each call is compiled to a loop of its own.
                if settings.has_range:
                    alarm = start + _bet(True, settings, account, orders, sign, differences, ends, places)
                else:
                    alarm = start + _bet(False, settings, account, orders, sign, differences, ends, places)
                for drift in range(len(_DRIFTS)):
                    played = int(account.since[drift] - before) - 1
                    for column in range(len(times) if played >= 0 else 0):
                        starts[drift, column] = times[column, start + places[played]]
                if alarm < stop:
                    drift = _likeliest_stretch(account)
                    out.groups[count], out.rivals[count] = group, rival
                    for column in range(len(times)):
                        out.times[column, count] = last_alarms[group, rival, column] = times[column, alarm]
                        out.began[column, count] = (
                            starts[drift, column] if drift >= 0 else times[column, alarm]
                        )
                    count += 1
                    account.alarms += 1
                    account.excess[:] = 0.0
                start = alarm + 1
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
        places = np.empty(values.shape[2], np.int64)
        count = _watch(self.settings, (self.pairs, self.signs), arrays, values, times, segments, places, out)
        return Raised(*(column[..., :count].copy() for column in out))


@dataclass(frozen=True, eq=False)
class Alarms:
    """Each alarm has its `series`, from 0, and the inputs at which it was `raised` and `began`, from 1."""

    series: Ints
    raised: Ints
    began: Ints


class Detector:
    """Raise alarms when x = the rival's loss - the champion's has lately been below -`margin`.

    In each series, false alarms come on average at most once in `patience` usable rounds, at any lag. With
    `has_range` each round needs `hi`, the most that x could have been. Without it, that promise is about x
    clipped to a few times its recent size. `state` is a dictionary of plain arrays: store it, and pass it
    back with the same settings to resume.

    >>> detector = Detector(patience=1000)
    >>> alarms = detector.update([0.1] * 500 + [-0.4] * 20, hi=0.5)
    >>> alarms.raised.tolist(), alarms.began.tolist()
    ([511], [501])
    """

    def __init__(
        self,
        *,
        patience: float,
        lag: int = 1,
        margin: float = 0.0,
        has_range: bool = True,
        state: dict[str, NDArray[Any]] | None = None,
    ) -> None:
        if not (0 < patience < math.inf and 0 <= margin < math.inf):
            raise InputError(f"patience must be above 0, and margin at least 0, not {patience} and {margin}.")
        self._lag = checked_lag(lag)
        self._watch = Watch(
            Settings(float(patience), float(margin), has_range), np.zeros(1, np.int64), np.ones(1)
        )
        self.state = {name: np.array(array) for name, array in (state or {}).items()}

    def update(self, x: ArrayLike, hi: ArrayLike | None = None) -> Alarms:
        """Take more rounds: one series, or a row for each. NaN marks a round that is not usable."""
        if self._watch.settings.has_range != (hi is not None):
            raise InputError(
                "Give hi for each round, or make the detector with has_range=False and give none."
            )
        x = np.asarray(x, dtype=np.float64)
        if hi is not None:
            hi = np.asarray(hi, dtype=np.float64)
            refuse(~((x <= hi + 1e-9 * np.abs(hi)) | np.isnan(x)), "x is above hi")
        values, shape, offsets = stacked(x, 0.0, 0.0, 0.0, 0.0 if hi is None else hi)
        count = len(offsets) - 1
        self._prepare(count)
        inputs = np.tile(self.state[_INPUTS] + 1 + np.arange(shape[-1]), count)
        self.state[_INPUTS] += shape[-1]
        segments = Segments.between(offsets, np.arange(count), np.full(count, self._lag))
        raised = self._watch.feed(self.state, values, inputs[None], segments)
        return Alarms(raised.groups, raised.times[0], raised.began[0])

    def _prepare(self, series: int) -> None:
        shapes = {name: (series, *shape) for name, shape in self._watch.shapes(self._lag, 1).items()}
        shapes[_INPUTS] = (1,)
        self.state = self.state or {
            name: np.zeros(shape, np.float64 if name == ACCOUNTS else np.int64)
            for name, shape in shapes.items()
        }
        if {name: array.shape for name, array in self.state.items()} != shapes:
            raise InputError("The state comes from other settings or another number of series.")
