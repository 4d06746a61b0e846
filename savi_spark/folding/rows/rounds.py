"""A group's rows are averaged into rounds, one for each time.

A group's latest round stays open, as running sums, until a later time or the end of the data closes it. So
batches may be cut anywhere, and a round of any size takes no memory.
"""

from __future__ import annotations

import math

from savi_spark.scores._base import LOSS_A, LOSS_B, X
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import fold_state
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import inlined, jit, summing

# A group's clock: counts of rows, of rounds and of periods (values of the first time column); whether
# a round is open; its first period; and its latest time.
ROWS, BEGUN, PERIODS, IS_OPEN, START, TIME = range(6)
# A pair's tally holds its count of usable rows and each side's total loss. Its marks hold the times of its
# first and last usable rounds, and of the round that first decided it.
USED, TOTAL_A, TOTAL_B, TALLY_WIDTH = range(4)
FIRST, LAST, FIRST_DECIDED, MARKS = range(4)


class OutOfOrderError(Exception):
    """A group's rows went back in time. The engine must order them and start again."""


@inlined
def _rises(line: Ints) -> bool:
    falls = 0
    for i in range(len(line) - 1):
        falls += int(line[i + 1] <= line[i])
    return falls == 0


@jit
def find_rounds(
    clocks: Ints, times: Ints, rows: Segments, begins: Bools, closed: Segments, closed_times: Ints
) -> bool:
    """Mark the rows that begin a round, and place the rounds that they close.

    Return False if a time goes backwards. A segment's rounds take the places of its rows. One that was open
    already takes the place just before, which is free: the last row of a segment always stays open.
    """
    for k in range(len(rows.slots)):
        clock = clocks[rows.slots[k]]
        start, stop = rows.starts[k], rows.stops[k]
        closed.starts[k] = place = start - clock[IS_OPEN]
        if not clock[BEGUN]:
            clock[START] = times[0, start]
        # In the usual case each row is a round, and only the first needs looking at.
        plain = stop - start - 1 if _rises(times[0, start:stop]) else 0
        for i in range(start, stop - plain):
            column = 0
            while clock[BEGUN] and column < len(times) and times[column, i] == clock[TIME + column]:
                column += 1
            begins[i] = column < len(times)
            if column < len(times):
                if clock[BEGUN] and times[column, i] < clock[TIME + column]:
                    return False
                for j in range(len(times)):
                    closed_times[j, place] = clock[TIME + j]
                    clock[TIME + j] = times[j, i]
                place += clock[IS_OPEN]
                clock[BEGUN] += 1
                clock[PERIODS] += column == 0
                clock[IS_OPEN] = 1
        for j in range(len(times)):
            source, target = times[j, start:stop], closed_times[j, place:]
            for i in range(plain):
                target[i] = source[i]
            clock[TIME + j] = times[j, stop - 1]
        begins[stop - plain : stop] = True
        closed.stops[k] = place + plain
        clock[ROWS] += stop - start
        clock[BEGUN] += plain
        clock[PERIODS] += plain
    return True


@jit
def pool(
    values: Floats,
    all_weights: Floats,
    begins: Bools,
    rows: Segments,
    closed: Segments,
    opened: Floats,
    tallies: Floats,
) -> None:
    """Overwrite rows with the weighted means of the rounds that they close.

    x is NaN in rows that do not count, and in rounds with none that does. `opened` holds the open round's
    weighted sum for each channel, then its total weight. `all_weights` has a row a pair, or one for all.
    """
    weight = channels = values.shape[1]
    for k in range(len(rows.slots)):
        start, stop = rows.starts[k], rows.stops[k]
        # Rows that are rounds by themselves, as most are, stay just as they are.
        inner = stop - start - 1 if begins[start] and closed.stops[k] == stop - 1 else 0
        for pair in range(len(values)):
            sums = opened[rows.slots[k], pair]
            weights = all_weights[pair % len(all_weights)]
            x = values[pair, X, start:stop]
            used = 0
            for i in range(len(x)):
                used += int(not math.isnan(x[i]))
            tallies[rows.slots[k], pair, USED] += used
            place = closed.starts[k]
            for i in range(start + inner, stop):
                if begins[i] and place < i - inner:
                    scale = 1 / sums[weight] if sums[weight] > 0 else math.nan
                    for channel in range(channels):
                        values[pair, channel, place] = sums[channel] * scale
                        sums[channel] = 0.0
                    sums[weight] = 0.0
                    place += 1
                if not math.isnan(values[pair, X, i]):
                    for channel in range(channels):
                        sums[channel] += weights[i] * values[pair, channel, i]
                    sums[weight] += weights[i]


@summing
def tally(
    values: Floats, times: Ints, rounds: Segments, folded: Floats, tallies: Floats, marks: Ints
) -> None:
    """Sum the losses and mark the times, for rounds that the states in `folded` have just taken."""
    for k in range(len(rounds.slots)):
        group = rounds.slots[k]
        start, stop = rounds.starts[k], rounds.stops[k]
        for pair in range(len(values)):
            state = fold_state(folded[group, pair])
            x = values[pair, X, start:stop]
            loss_a, loss_b = values[pair, LOSS_A, start:stop], values[pair, LOSS_B, start:stop]
            total_a, total_b = tallies[group, pair, TOTAL_A], tallies[group, pair, TOTAL_B]
            used = 0
            for i in range(len(x)):
                is_usable, from_a, from_b = not math.isnan(x[i]), loss_a[i], loss_b[i]
                total_a += from_a if is_usable else 0.0
                total_b += from_b if is_usable else 0.0
                used += is_usable
            if not used:
                continue
            tallies[group, pair, TOTAL_A], tallies[group, pair, TOTAL_B] = total_a, total_b
            first, last = 0, len(x) - 1
            while math.isnan(x[first]):
                first += 1
            while math.isnan(x[last]):
                last -= 1
            decided = stop - 1 - int(state.position - state.decided)
            for j in range(len(times)):
                marks[group, pair, LAST, j] = times[j, start + last]
                if used == state.rounds:
                    marks[group, pair, FIRST, j] = times[j, start + first]
                if decided >= start:
                    marks[group, pair, FIRST_DECIDED, j] = times[j, decided]
