"""The times of a grid that have changed since a run read it are found from its files.

Each time of each variable in each file is a slot. A slot is known by the size and date of the files that hold
it: a NetCDF or GRIB file, or Zarr's chunks. A file that holds several recent times is likely to be written
again with more, so for those the values have a digest too. A table of stations is read whole, and each of its
times is known by its values. The night is then read from the earliest round that uses a changed slot.

All else that shapes the rows, such as the cells, leads, units and masks, goes into one hash of the structure.
If that changes, the job rebuilds. Stored jobs hold this hash and the slots' names, so what goes into them,
its order and even its `repr` must stay as they are.
"""

from __future__ import annotations

import base64
import hashlib
import itertools
import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.storage import Since
from savi_spark.folding.arrow_values import cells
from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, SignatureTracker, Tracker
from savi_spark.nightly.job import Job
from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.formats.column_types import Role, labels_of
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import TypedTable
from savi_spark.sources.grids.computed_columns import Tied
from savi_spark.sources.grids.descriptions.decoding import Conversion
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.fields import Piece
from savi_spark.sources.grids.grid import Grid
from savi_spark.sources.grids.matching.placing import Reading
from savi_spark.sources.grids.named_columns import NamedColumn
from savi_spark.sources.grids.opening import is_zarr
from savi_spark.support.errors import InputError, counted
from savi_spark.support.locations import File

_DIGESTS = pa.schema([("place", pa.int64()), ("digest", pa.large_string())])
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_VALUES_AT_ONCE = 8_000_000


def _hash(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(np.ascontiguousarray(part).tobytes())
        else:
            digest.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return digest.hexdigest()[:12]


def _stamp(file: File) -> tuple[int, int]:
    """Return a file's size and time of writing, in milliseconds because Spark lists nothing finer."""
    return file.size, file.modified // 10**6


def _file_stamps(stored: Description, count: int) -> list[str]:
    """Hash the files that hold each of a variable's times. The hash is empty where no chunk is written."""
    part, encoding = stored.part, stored.array.encoding
    if part.table:
        return [_hash(values) for values in stored.array.transpose(stored.time_dim, ...).values]
    if not is_zarr(str(part.location)):
        return [_hash(os.path.basename(part.name), *map(_stamp, part.files))] * count
    dims = list(part.dataset[stored.array.name].dims)
    axis = dims.index(stored.time_dim) if stored.time_dim else None
    chunks: dict[int, list[Any]] = {}
    for file in part.files:
        name, _, key = file.path[len(str(part.location)) :].strip("/").partition("/")
        if name == stored.array.name and (chunk := re.findall(r"\d+", key)):
            chunks.setdefault(0 if axis is None else int(chunk[axis]), []).append((key, _stamp(file)))
    stamps = {index: _hash(sorted(files)) for index, files in chunks.items()}
    length = count if axis is None else (encoding.get("shards") or encoding["chunks"])[axis]
    return [stamps.get(position // length, "") for position in range(count)]


class _Slot(NamedTuple):
    """A slot is one time of one variable in one file."""

    name: str  # It names the variable and its file, then the time.
    piece: Piece
    position: int
    stamp: str
    earliest_round: Any  # This is the first round that uses the slot, or None if none does.


def _digest_batch(batches: Sequence[Sequence[tuple[int, Piece, int]]], index: int) -> pa.Table:
    """Hash the values of one batch of slots, which are all in one piece. Spark runs this on executors."""
    slot_ids, (piece, *_), positions = zip(*batches[index], strict=True)
    if piece.time_dim is None:
        values = piece.variable.values[None]
    else:
        values = (
            piece.variable.isel({piece.time_dim: list(positions)})
            .load()
            .transpose(piece.time_dim, ...)
            .values
        )
    # NaNs come in many bit patterns.
    digests = [
        _hash(np.where(at_time == at_time, at_time, np.nan) if at_time.dtype.kind == "f" else at_time)
        for at_time in values
    ]
    return pa.table([list(slot_ids), digests], schema=_DIGESTS)


def grid_tracker(archive: Archive, grid: Grid, job: Job) -> Tracker:
    if grid.locations is None:
        return _DatasetTracker(archive, FORECASTS, "", trusts_settled=job.trust_settled)
    return GridTracker(archive, grid, job.settle)


class _OfGrid(Tracker):
    """This is the base of the trackers for grids in files and in memory."""

    def __init__(self, archive: Archive, *arguments: Any, **keywords: Any) -> None:
        super().__init__(archive, *arguments, **keywords)
        # The time's column may be read under another name than the options give it.
        (self.time,) = labels_of(archive.columns[FORECASTS], Role.TIME)

    def check_comparable(self, position: Mapping[str, Any]) -> None:
        """Ask for a rebuild after format 1, which stored a grid's filled-in options and no position."""
        if not {"frame", "signature"} & set(position):
            raise RebuildNeededError("the grid's files were not followed before")


class _DatasetTracker(_OfGrid, SignatureTracker):
    """A Dataset in memory has no history."""


class GridTracker(_OfGrid):
    """This tracker follows a grid whose sources are all files, or tables of stations."""

    def __init__(self, archive: Archive, grid: Grid, settle: int) -> None:
        super().__init__(archive, FORECASTS)
        self._grid = grid
        self._slots: list[_Slot] = []
        self._growing: list[int] = []
        self._digests: dict[str, str] = {}  # The keys are the slots' names.
        structure: list[Any] = [archive.spec.lag, grid.flat.lags]
        for variable, layer in grid.layers.items():
            blocks, named = grid.select(variable, self.request.names)
            schedule = layer.schedule
            structure += [schedule.from_start, schedule.period, schedule.unit, *(blocks.regions or ())]
            structure += [np.unique(schedule.lead_values), *itertools.chain(*layer.domain.cells.dimensions)]
            for column, readings in _readings_by_column(grid, variable, named).items():
                structure += self._add_slots(f"{variable}/{column}", readings, settle)
            structure += _adjustments(grid, variable, named)
        self._structure = _hash(*structure)

    def _add_slots(self, column: str, readings: Sequence[Reading], settle: int) -> list[Any]:
        """Add a variable's slots. Return the rest of its description, a change to which needs a rebuild.

        The `readings` are of the same files, at different times.
        """
        first, field = len(self._slots), readings[0].field
        fixed = set()
        earliest = _earliest_rounds(readings)
        for piece, stored in zip(field.pieces, readings[0].files, strict=True):
            lookups = [lookup.indices for lookup in piece.lookups]
            packing = [stored.array.encoding.get(key) for key in _PACKING]
            fixed.add(_hash(stored.units, packing, *lookups, _timeless_values(piece, stored)))
            if piece.times is None:
                continue
            lead_indices = None if piece.lead is None else piece.lead.indices
            share = _hash(lead_indices, *lookups) + stored.share
            stamps = _file_stamps(stored, len(piece.times))
            for position, (time, stamp) in enumerate(zip(piece.times, stamps, strict=True)):
                name = f"{column}/{share} {time}"
                if piece.is_in_step and time in piece.times[:position]:
                    name += f" {position}"
                if time == time or not stored.share:
                    self._slots.append(_Slot(name, piece, position, stamp, earliest.get(str(time))))
        self._growing += _likely_to_grow(self._slots, range(first, len(self._slots)), settle)
        return [column, sorted(fixed), field.members]

    @property
    def version(self) -> str:
        files = sorted(file for part in self._grid.parts for file in part.files)
        tables = [part.dataset for part in self._grid.parts if part.table]
        values = [variable.values for table in tables for variable in table.variables.values()]
        return f"{counted(len(files), 'file')}, {_hash(files, *values)}"

    def _read_digests(self, slot_ids: Iterable[int]) -> None:
        """Compute the digests that these slots still lack. On Spark the executors read the values."""
        batches = []
        wanted = [slot_id for slot_id in slot_ids if self._slots[slot_id].name not in self._digests]
        for piece, of_piece in itertools.groupby(wanted, key=lambda slot_id: self._slots[slot_id].piece):
            members = [(slot_id, piece, self._slots[slot_id].position) for slot_id in of_piece]
            time_count = 1 if piece.times is None else len(piece.times)
            step = max(_VALUES_AT_ONCE * time_count // max(piece.variable.size, 1), 1)
            batches += [members[start : start + step] for start in range(0, len(members), step)]
        if batches:
            engine = self.archive.engine
            made = engine.generate(
                len(batches), partial(_digest_batch, batches), _DIGESTS, self._grid.locations
            )
            for row in engine.collect(nw.from_native(made)).to_pylist():
                self._digests[self._slots[row["place"]].name] = row["digest"]

    def change_since(self, position: Mapping[str, Any]) -> Change:
        if position.get("frame") != self._structure:
            raise RebuildNeededError("the grid's cells, leads, lags, masks or variables changed")
        before: dict[str, list[str | None]] = _unpacked(position["slots"])
        if set(before) - {slot.name for slot in self._slots}:
            raise RebuildNeededError("times were removed from the grid")
        rewritten: dict[int, str | None] = {}  # It has each slot's digest from before, if that had one.
        for slot_id, slot in enumerate(self._slots):
            stamp, digest = before.get(slot.name, (None, None))
            if stamp != slot.stamp:
                rewritten[slot_id] = digest
            elif digest:
                self._digests[slot.name] = digest
        self._read_digests(slot_id for slot_id, digest in rewritten.items() if digest)
        changed = [
            self._slots[slot_id]
            for slot_id, digest in rewritten.items()
            if not digest or digest != self._digests[self._slots[slot_id].name]
        ]
        rounds = [slot.earliest_round for slot in changed if slot.earliest_round is not None]
        if rounds and np.asarray(rounds).dtype.kind == "U":
            raise RebuildNeededError("the grid's times are text")
        return Change(all_from=min(rounds).item() if rounds else None)

    def read(self, since: pa.Scalar | None = None) -> RawTable:
        start = None if since is None else Since(self.archive.spec.time[0], cells(pa.array([since]))[0])
        return self._grid.read(self.request._replace(since=start))

    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        self._read_digests(self._growing)
        slots = {slot.name: [slot.stamp, self._digests.get(slot.name)] for slot in self._slots}
        return {"frame": self._structure, "slots": _packed(slots)}

    def confirm(self) -> None:
        storage = self.archive.engine.storage
        for part in self._grid.parts:
            if part.location and set(part.files) - set(storage.list_files(part.location)):
                raise InputError(
                    f"{part.name} changed while it was being read. Run again once it is written."
                )


def _timeless_values(piece: Piece, stored: Description) -> Any:
    """Give what to hash for a piece that has no times: its values or, for a large climatology, its files."""
    if piece.times is not None:
        return None
    return _file_stamps(stored, 1) if piece.cycles else piece.variable.values


def _readings_by_column(grid: Grid, variable: str, named: Sequence[NamedColumn]) -> dict[str, list[Reading]]:
    """List every reading behind a variable's rows, under the name that its slots begin with."""
    layer = grid.layers[variable]
    readings = {name: [reading] for column in named for name, reading in column.readings.items()}
    compared = [*layer.forecasts.items(), *([("", layer.outcome)] if layer.outcome else [])]
    if variable in grid.persistence and not grid.persistence[variable].is_by_rounds:
        # It reads outcomes that no round has, in the outcome's own slots unless those are by start and lead.
        compared.append(
            ("persistence" if layer.alignment.by_lead else "", grid.persistence[variable].aligned)
        )
    for column, aligned in compared:
        for term in aligned.terms:
            for operand, reading in term.items():
                name = f"{column}/{operand}" if aligned.variable.expressions else column
                readings.setdefault(name, []).append(reading)
    return readings


def _adjustments(grid: Grid, variable: str, named: Sequence[NamedColumn]) -> list[Any]:
    """List all that makes the rows differ from the stored values at their stored times and cells.

    For a plain grid the list is empty, and so it leaves the structure that its job has stored as it is.
    """
    layer, persistence = grid.layers[variable], grid.persistence.get(variable)
    alignment, leads = layer.alignment, layer.schedule.leads
    areas = next((column.areas for column in named if column.areas is not None), None)
    found: list[Any] = [alignment.hours, *alignment.signs.values(), areas]
    found += [alignment.outcome_stamp, layer.schedule.period_offset or None]
    found += sorted(alignment.running)
    for aligned in layer.compared:
        for reading in aligned.terms[0].values():
            found += _decodings(reading, is_plain=aligned.column is reading.field and not aligned.members)
        found += aligned.regridding.weights if aligned.regridding else ()
        found += [len(aligned.terms)] * (len(aligned.terms) > 1)
        found += [aligned.column.tolerance] if isinstance(aligned.column, Tied) else []
    first, by_lead = next(iter(layer.forecasts.values())).first, alignment.by_lead
    conditions = {
        "starts in expressions": grid.flat.shows_starts,
        "persistence from the start": persistence is not None and not persistence.is_by_rounds,
        "no lead": layer.schedule.from_start
        and leads is not None
        and bool(first.timing)
        and not first.has_lead,
        "outcomes by unmarked starts": by_lead is not None and _is_by_unmarked_start(by_lead.first, first),
    }
    return [adjustment for adjustment in found if adjustment is not None] + [
        name for name, holds in conditions.items() if holds
    ]


def _decodings(reading: Reading, *, is_plain: bool) -> list[Any]:
    """List how values are decoded. A missing code is listed only for an ensemble or a computed value.

    Elsewhere it makes the same rows missing as it does in any table.
    """
    of_pieces = [piece.decoding for piece in reading.field.pieces]
    conversions = sorted({decoding.conversion for decoding in of_pieces} - {Conversion()})
    first_range = next((decoding.valid_range for decoding in of_pieces if decoding.valid_range), None)
    return [*conversions, first_range, None if is_plain else of_pieces[0].numeric_codes or None]


def _is_by_unmarked_start(outcome: Description, forecast: Description) -> bool:
    is_by_start = outcome.timing is not None and outcome.timing.is_start
    return is_by_start and outcome.part is not forecast.part and outcome.axes.time not in outcome.axes.starts


def _earliest_rounds(readings: Sequence[Reading]) -> dict[str, Any]:
    """Map each time that is looked up, as text, to the earliest round that looks it up."""
    each = [np.broadcast_arrays(reading.field.wanted, reading.domain.schedule.rounds) for reading in readings]
    wanted, rounds = (
        np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*each, strict=True)
    )
    order = np.argsort(rounds, kind="stable")
    times, firsts = np.unique(wanted[order], return_index=True)
    return {str(time): earliest for time, earliest in zip(times, rounds[order][firsts], strict=True)}


def _likely_to_grow(slots: Sequence[_Slot], slot_ids: range, settle: int) -> list[int]:
    """List the slots whose files hold several slots, one of them among the `settle` latest written."""
    written = [slot_id for slot_id in slot_ids if slots[slot_id].stamp]
    written.sort(key=lambda slot_id: cast(Any, slots[slot_id].piece.times)[slots[slot_id].position])
    recent = {slots[slot_id].stamp for slot_id in written[-settle:]}
    sharing = Counter(slots[slot_id].stamp for slot_id in written)
    return sorted(
        slot_id for slot_id in written if slots[slot_id].stamp in recent and sharing[slots[slot_id].stamp] > 1
    )


def _packed(slots: Mapping[str, Any]) -> str:
    return base64.b64encode(zlib.compress(json.dumps(slots).encode())).decode()


def _unpacked(text: str) -> Any:
    return json.loads(zlib.decompress(base64.b64decode(text)))
