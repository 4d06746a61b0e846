"""From a group's rows to its rounds.

A group's latest round stays open, as running sums, until a later time or the end of the data closes it.
So batches may be cut anywhere, and a round of any size takes no memory.
"""

from __future__ import annotations

import math

from savi_spark._compute import Bools, Floats, Ints, jit
from savi_spark.scores._base import LOSS_A, LOSS_B, X
from savi_spark.stats._rule import DECIDED, POSITION, ROUNDS, Segments

# A group's clock: counts of rows, of rounds and of periods (values of the first time column); whether
# a round is open; its first period; and its latest time.
ROWS, BEGUN, PERIODS, IS_OPEN, START, TIME = range(6)
# A pair's tally, and the times that it marks.
USED, TOTAL_A, TOTAL_B, TALLY_WIDTH = range(4)
FIRST, LAST, FIRST_DECIDED, MARKS = range(4)


class OutOfOrderError(Exception):
    """A group's rows went back in time. The engine must order them and start again."""


@jit
def find_rounds(
    clocks: Ints, times: Ints, rows: Segments, begins: Bools, closes: Bools, offsets: Ints, closed_times: Ints
) -> bool:
    """Mark the rows that begin a round and those that close one. False if a time goes backwards."""
    closed = offsets[0] = 0
    for k in range(len(rows.slots)):
        clock, start, stop = clocks[rows.slots[k]], rows.offsets[k], rows.offsets[k + 1]
        begun, periods, is_open = clock[BEGUN], clock[PERIODS], clock[IS_OPEN] > 0
        if not begun:
            clock[START] = times[0, start]
        for i in range(start, stop):
            column = 0
            while begun and column < len(times) and times[column, i] == clock[TIME + column]:
                column += 1
            begins[i] = column < len(times)
            closes[i] = begins[i] and is_open
            if column < len(times):
                if begun and times[column, i] < clock[TIME + column]:
                    return False
                for j in range(len(times)):
                    closed_times[j, closed], clock[TIME + j] = clock[TIME + j], times[j, i]
                closed += is_open
                begun, periods, is_open = begun + 1, periods + (column == 0), True
        clock[ROWS] += stop - start
        clock[BEGUN], clock[PERIODS], clock[IS_OPEN], offsets[k + 1] = begun, periods, is_open, closed
    return True


@jit
def pool(
    values: Floats,
    weights: Floats,
    closes: Bools,
    rows: Segments,
    offsets: Ints,
    opened: Floats,
    tallies: Floats,
    scratch: Floats,
) -> None:
    """Overwrite rows with the weighted means of the rounds that they close, NaN where no row is usable.

    `opened` holds the open round's weighted sum for each channel, then its total weight.
    """
    channels, counted, scales = values.shape[1], scratch[0], scratch[1]
    for k in range(len(rows.slots)):
        start, stop, first = rows.offsets[k], rows.offsets[k + 1], offsets[k]
        for pair in range(len(values)):
            sums, x = opened[rows.slots[k], pair], values[pair, X]
            total, closed, used = sums[channels], first, 0
            for i in range(start, stop):
                if closes[i]:
                    scales[closed] = 1 / total if total > 0 else math.nan
                    closed, total = closed + 1, 0.0
                counted[i] = weights[i] if weights[i] > 0 and not math.isnan(x[i]) else 0.0
                total += counted[i]
                used += int(counted[i] > 0)
            sums[channels] = total
            tallies[rows.slots[k], pair, USED] += used
            for channel in range(channels):
                line, running, closed = values[pair, channel], sums[channel], first
                for i in range(start, stop):
                    term = counted[i] * line[i] if counted[i] > 0 else 0.0
                    if closes[i]:
                        line[closed] = running * scales[closed]
                        closed, running = closed + 1, 0.0
                    running += term
                sums[channel] = running


@jit
def tally(
    values: Floats, times: Ints, rounds: Segments, folded: Floats, tallies: Floats, marks: Ints
) -> None:
    """Sum the losses and mark the times, for rounds that the states in `folded` have just taken."""
    for k in range(len(rounds.slots)):
        group, start, stop = rounds.slots[k], rounds.offsets[k], rounds.offsets[k + 1]
        for pair in range(len(values)):
            state, channels = folded[group, pair], values[pair, :, start:stop]
            total_a, total_b = tallies[group, pair, TOTAL_A], tallies[group, pair, TOTAL_B]
            used, first, last = 0, 0, 0
            for i in range(stop - start):
                if not math.isnan(channels[X, i]):
                    total_a, total_b = total_a + channels[LOSS_A, i], total_b + channels[LOSS_B, i]
                    used, first, last = used + 1, first if used else i, i
            tallies[group, pair, TOTAL_A], tallies[group, pair, TOTAL_B] = total_a, total_b
            decided = stop - 1 - int(state[POSITION] - state[DECIDED])
            for j in range(len(times) if used else 0):
                marks[group, pair, LAST, j] = times[j, start + last]
                if used == state[ROUNDS]:
                    marks[group, pair, FIRST, j] = times[j, start + first]
                if decided >= start:
                    marks[group, pair, FIRST_DECIDED, j] = times[j, decided]


@jit
def recent_length(lag: int) -> int:
    return 2 * lag + 64


@jit
def needed_lags(recent: Ints, times: Ints, issued: Ints, begins: Bools, rows: Segments, out: Ints) -> None:
    """For each row, one more than the number of earlier rounds whose time is after its issue time.

    `recent` holds a count and then a ring of each group's latest times; it limits how far back this sees.
    """
    for k in range(len(rows.slots)):
        ring, reach = recent[rows.slots[k]], recent_length(rows.lags[k])
        for i in range(rows.offsets[k], rows.offsets[k + 1]):
            if begins[i]:
                ring[1 + ring[0] % reach] = times[i]
                ring[0] += 1
            lag = 1
            while lag < min(ring[0], reach) and ring[1 + (ring[0] - 1 - lag) % reach] > issued[i]:
                lag += 1
            out[i] = lag
