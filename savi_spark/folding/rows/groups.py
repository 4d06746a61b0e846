"""Groups are numbered as they appear, and each one's rows are gathered by counting, without a full sort.

Each key is turned into an integer code, and a hash table maps a row's codes to its group. The numbers last
from batch to batch, and index every array of the state. The counting sort is stable, so it keeps the time
order.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import (
    first_row,
    is_instant,
    is_text,
    read_only,
    spelled_place,
    ticks,
    whole,
)
from savi_spark.support.arrays import Ints, Workspace
from savi_spark.support.compiling import inlined, jit

MIX = -7046029254386353131  # 2^64 over the golden ratio


@inlined
def _place(table: Ints, known: Ints, code: Ints) -> int:
    """Find a key's place in the open-addressing table, or the empty place where it belongs."""
    mixed = 0
    for j in range(len(code)):
        mixed = (mixed ^ code[j]) * MIX
        mixed ^= mixed >> 32
    place = ((mixed * MIX) >> 24) & (len(table) - 1)
    while table[place] >= 0:
        same = True
        for j in range(len(code)):
            same &= known[table[place], j] == code[j]
        if same:
            break
        place = (place + 1) & (len(table) - 1)
    return int(place)


@jit
def _rehash(table: Ints, known: Ints, count: int) -> None:
    for group in range(count):
        table[_place(table, known, known[group])] = group


@jit
def _look_up(
    codes: tuple[Ints, ...], start: int, table: Ints, known: Ints, count: int, firsts: Ints, out: Ints
) -> tuple[int, int]:
    """Number rows from `start` until they end or `known` is full. Return the row reached and the count."""
    group, stride = 0, 0
    for i in range(start, len(out)):
        if count == len(known):
            return i, count
        # Archives repeat their order, so the last step between groups is a good guess at the next.
        guess = group + stride
        same = 0 <= guess < count
        for j in range(len(codes)):
            same = same and known[guess, j] == codes[j][i]
        if not same:
            for j in range(len(codes)):
                known[count, j] = codes[j][i]
            place = _place(table, known, known[count])
            if table[place] < 0:
                table[place], firsts[count] = count, i
                count += 1
            guess = table[place]
            stride = int(guess == group + 1)
        out[i] = group = guess
    return len(out), count


@jit
def _counting_sort(groups: Ints, ends: Ints, order: Ints) -> None:
    """Fill `order` with the rows in a stable order by group, leaving out those of group -1."""
    for i in range(len(groups)):
        if groups[i] >= 0:
            ends[groups[i]] += 1
    total = 0
    for group in range(len(ends)):
        ends[group], total = total, total + ends[group]
    for i in range(len(groups)):
        if groups[i] >= 0:
            order[ends[groups[i]]] = i
            ends[groups[i]] += 1


def arrange(groups: Ints, count: int, order: Ints) -> tuple[Ints, Ints]:
    """Fill `order` with the rows by group. Return the groups that have rows, and their offsets in it."""
    ends = np.zeros(count + 1, dtype=np.int64)
    _counting_sort(groups, ends[1:], order)
    present = np.flatnonzero(np.diff(ends))
    return present, np.append(ends[present], ends[-1])


class Groups:
    """The distinct keys are numbered in the order in which they are seen. Null is a key like any other."""

    def __init__(self, schema: pa.Schema) -> None:
        self.count = 0
        self._schema, self._space = schema, Workspace()
        self._parts: list[pa.Table] = []
        self._dictionaries = {field.name: pa.array([], field.type) for field in schema}
        self._known = np.empty((0, len(schema)), dtype=np.int64)
        self._table = np.empty(0, dtype=np.int64)

    def number(self, table: pa.Table, out: Ints) -> None:
        """Write each row's group into `out`."""
        if not self._schema:
            self.count = 1
            out[:] = 0
            return
        codes = tuple(read_only(self._codes(name, table[name])) for name in self._schema.names)
        before, row = self.count, 0
        firsts = np.empty(self.count + len(out), dtype=np.int64)  # Only the pages of new groups are touched.
        while row < len(out):
            if self.count == len(self._known):
                self._grow()
            row, self.count = _look_up(codes, row, self._table, self._known, self.count, firsts, out)
        if self.count > before:
            new = table.select(self._schema.names).take(firsts[before : self.count])
            self._parts.append(new.cast(self._schema))

    def keys(self, groups: Ints) -> dict[str, pa.ChunkedArray]:
        if len(self._parts) != 1:
            self._parts = [pa.concat_tables([self._schema.empty_table(), *self._parts]).combine_chunks()]
        return {name: self._parts[0][name].take(groups) for name in self._schema.names}

    def place(self, group: int, names: Sequence[str]) -> str:
        """Spell one group's keys under the user's `names`."""
        row = first_row(pa.table(self.keys(np.array([group]))))
        return spelled_place(row, dict(zip(self._schema.names, names, strict=True)))

    def texts(self) -> dict[str, pa.Array]:
        """Give the distinct values of each key that is text."""
        return {name: values for name, values in self._dictionaries.items() if is_text(values.type)}

    def in_key_order(self) -> Ints:
        every = np.arange(self.count)
        if not self._schema:
            return every
        sort_keys = [(name, "ascending") for name in self._schema.names]
        return np.array(pc.sort_indices(pa.table(self.keys(every)), sort_keys=sort_keys), dtype=np.int64)

    def _codes(self, name: str, column: pa.ChunkedArray) -> Ints:
        kind = self._schema.field(name).type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or is_instant(kind):
            return ticks(column, (self._space, name))
        encoded = pc.dictionary_encode(whole(column), null_encoding="encode")
        values, seen = encoded.dictionary.cast(kind), self._dictionaries[name]
        seen = pa.concat_arrays([seen, values.filter(pc.invert(pc.is_in(values, seen)))])
        self._dictionaries[name] = seen
        return np.asarray(pc.index_in(values, seen).to_numpy().astype(np.int64)[encoded.indices.to_numpy()])

    def _grow(self) -> None:
        known = np.empty((max(256, 4 * self.count), len(self._schema)), dtype=np.int64)
        known[: self.count] = self._known
        self._known, self._table = known, np.full(2 * len(known), -1)
        _rehash(self._table, known, self.count)
