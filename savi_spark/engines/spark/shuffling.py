"""The executors do their part of the shuffle. Everything here is plain Arrow, and is pickled by reference.

Shuffling and sorting single rows would cost more than all the rest. So each task sorts its rows in runs,
by bucket of groups and by time, and ships them as packs. Spark orders a bucket's packs by their first
time, which lets the receiver merge them as they stream in, like the last pass of an external sort.
"""

from __future__ import annotations

import itertools
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import is_instant, ticks, whole
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooling import is_worth_pooling, pooled_rows
from savi_spark.folding.rows.groups import MIX
from savi_spark.folding.rows.pooled import SUMS, pooled_schema, rows_schema
from savi_spark.support.arrays import Ints, stretches

BUCKET = "bucket"
# What a pack holds. A bucket's stored states come before its rows, which may be pooled or not.
STORED, ROWS, POOLED = range(3)
_PACKS_A_BATCH = 32


class Sizes(NamedTuple):
    """These are the bytes of a run that is sorted at once, of a pack, and of a piece of a pack.

    Spark 3.5 limits an Arrow batch by rows alone, so packs travel in small pieces.
    """

    run: int = 48_000_000
    pack: int = 200_000
    piece: int = 2_500


class Pack(NamedTuple):
    bucket: int
    kind: int
    first_time: tuple[int, ...]
    rows: pa.RecordBatch


def _time_order(times: list[Ints]) -> Ints | None:
    """Give the order that sorts the times, or None where one column of them is sorted already."""
    if len(times) == 1 and (times[0][1:] >= times[0][:-1]).all():
        return None
    return np.asarray(np.lexsort(times[::-1]), dtype=np.int64)


def _codes(column: pa.ChunkedArray) -> Ints:
    """Give numbers that are equal for equal keys, in every process."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or is_instant(column.type):
        return ticks(column)
    encoded = pc.dictionary_encode(whole(column), null_encoding="encode")
    hashes = np.array([zlib.crc32(str(value).encode()) for value in encoded.dictionary.to_pylist()], np.int64)
    return np.asarray(hashes[encoded.indices.to_numpy()])


@dataclass(frozen=True, eq=False)
class Shuffle:
    plan: Plan
    stored: pa.Schema
    buckets: int
    sizes: Sizes

    @property
    def _times(self) -> list[str]:
        return list(self.plan.canonical.times.names)

    @property
    def piece_schema(self) -> pa.Schema:
        """Give the schema of what Spark shuffles. The columns before `kind` are its sort key."""
        names = [BUCKET, "has_rows", *self._times, "writer", "pack", "piece", "kind"]
        return pa.schema([*((name, pa.int64()) for name in names), ("data", pa.binary())])

    @property
    def _schemas(self) -> Mapping[int, pa.Schema]:
        return {STORED: self.stored, ROWS: rows_schema(self.plan), POOLED: pooled_schema(self.plan)}

    def buckets_of(self, run: pa.Table | pa.RecordBatch) -> Ints:
        mixed = np.zeros(len(run), dtype=np.int64)
        for name in self.plan.canonical.keys.names:
            mixed ^= _codes(run[name])
            mixed ^= mixed >> 32
            mixed *= MIX
        return np.asarray(((mixed.view(np.uint64) >> 32) * self.buckets >> 32).astype(np.uint16))

    def packed(self, runs: Iterable[pa.Table], kind: int) -> Iterator[pa.RecordBatch]:
        """Turn runs into pieces. Where many rows share a round they are summed first, and few travel."""
        writer, serials = uuid.uuid4().int >> 65, itertools.count()
        for run in filter(len, runs):
            run = run.select(self._schemas[kind].names).cast(self._schemas[kind])
            is_pooled = kind == ROWS and is_worth_pooling(self.plan, run)
            run = (pooled_rows(self.plan, run) if is_pooled else run).combine_chunks()
            packs = self._packs(run.to_batches()[0], POOLED if is_pooled else kind)
            del run  # Or it would be held while the next one is read.
            while some := list(itertools.islice(packs, _PACKS_A_BATCH)):
                yield self._pieces(some, writer, serials)

    def _packs(self, run: pa.RecordBatch, kind: int) -> Iterator[Pack]:
        """Cut a run into packs, in the order of buckets and times. Only a pack's own rows are copied."""
        clock = [np.zeros(len(run), np.int64) if kind == STORED else ticks(run[name]) for name in self._times]
        buckets, by_time = self.buckets_of(run), _time_order(clock)
        order = np.argsort(buckets if by_time is None else buckets[by_time], kind="stable")
        order = order if by_time is None else by_time[order]
        step = max(len(run) * self.sizes.pack // run.nbytes, 1)
        ends = np.cumsum(np.bincount(buckets)).tolist()
        for bucket, (start, stop) in enumerate(itertools.pairwise([0, *ends])):
            for first in range(start, stop, step):
                rows = order[first : min(first + step, stop)]
                yield Pack(bucket, kind, tuple(time[rows[0]] for time in clock), run.take(rows))

    def _pieces(self, packs: Sequence[Pack], writer: int, serials: Iterator[int]) -> pa.RecordBatch:
        sink, heads, counts, offsets = pa.BufferOutputStream(), [], [], list[int]()
        for pack in packs:
            begun = sink.tell()
            sink.write(pack.rows.serialize())
            starts = range(begun, sink.tell(), self.sizes.piece)
            heads.append([pack.bucket, pack.kind != STORED, *pack.first_time, writer, next(serials)])
            counts.append(len(starts))
            offsets += starts
        buffers = [None, pa.py_buffer(np.array([*offsets, sink.tell()], np.int32)), sink.getvalue()]
        keys = np.repeat(np.array(heads, dtype=np.int64).T, counts, axis=1)
        data = pa.Array.from_buffers(pa.binary(), len(offsets), buffers)
        return pa.record_batch(
            [*keys, np.arange(len(data)), np.full(len(data), packs[0].kind), data], schema=self.piece_schema
        )

    def unpacked(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Pack]:
        schemas = self._schemas

        def parts() -> Iterator[tuple[tuple[int, ...], pa.Buffer]]:
            """Yield the bytes that each pack has in each batch, with what identifies the pack."""
            for batch in filter(len, batches):
                named = [batch[name].to_numpy() for name in ("writer", "pack", BUCKET, "kind", *self._times)]
                data = batch["data"]
                offsets = np.frombuffer(data.buffers()[1], np.int32)[data.offset :].tolist()
                turns = np.cumsum(np.append(0, (np.diff(named[0]) != 0) | (np.diff(named[1]) != 0)))
                for start, stop in stretches(turns):
                    yield (
                        tuple(int(column[start]) for column in named),
                        data.buffers()[2][offsets[start] : offsets[stop]],
                    )

        for (_, _, bucket, kind, *time), pieces in itertools.groupby(parts(), key=lambda part: part[0]):
            joined = pa.py_buffer(b"".join(data for _, data in pieces))
            yield Pack(bucket, kind, tuple(time), pa.ipc.read_record_batch(joined, schemas[kind]))

    def _joined(self, held: Sequence[pa.RecordBatch]) -> pa.Table:
        """Join packs into one table. If only some senders have pooled their rows, pool the rest."""
        pooled = [batch for batch in held if SUMS in batch.schema.names]
        if 0 < len(pooled) < len(held):
            plain = pa.Table.from_batches([batch for batch in held if SUMS not in batch.schema.names])
            held = pooled + pooled_rows(self.plan, plain).to_batches()
        return pa.Table.from_batches(held).combine_chunks()

    def merged(self, packs: Iterable[Pack]) -> Iterator[pa.Table]:
        """Yield rows in time order. No row still to come is earlier than the next pack's first time."""

        def split(held: list[pa.RecordBatch], limit: tuple[int, ...]) -> tuple[pa.Table, pa.Table]:
            table = self._joined(held)
            clock = [ticks(table[name]) for name in self._times]
            ready = np.ones(len(table), dtype=np.bool_)
            for time, value in zip(clock[::-1], limit[::-1], strict=False):
                ready = (time < value) | ((time == value) & ready)
            count, order = int(ready.sum()), _time_order(clock)
            if order is None:
                return table[:count], table[count:]
            return table.take(order[:count]), table.take(order[count:])

        held: list[pa.RecordBatch] = []
        fresh = waiting = 0
        for pack in packs:
            if fresh >= max(self.sizes.run // 2, waiting):
                ready, rest = split(held, pack.first_time)
                held, fresh, waiting = list(filter(len, rest.to_batches())), 0, rest.nbytes
                yield ready
            held.append(pack.rows)
            fresh += pack.rows.nbytes
        if held:
            yield split(held, ())[0]
