"""An output is a folder or a catalog schema that holds our tables. Other tables there are left alone.

A table is ours if its schema carries the version of our format. A writer first calls `claim`, which refuses
the output, before anything is written, if someone else's table is in the place of one that the result cannot
do without. Tables that came with later releases, such as `leaderboard` and `notices`, are then only skipped
with a warning, so that an output which was in use before keeps working.
"""

from __future__ import annotations

import copy
import os
import random
import re
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine
from savi_spark.engines.storage import ConflictError, DeltaTable, Native, Write
from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings, small_table
from savi_spark.findings.leaderboard import leaderboard
from savi_spark.findings.names import (
    ABOUT,
    CALIBRATION,
    CHOICES,
    COMPARISONS,
    COUNTERFACTUAL,
    HISTORY,
    LEADERBOARD,
    MODEL_SETS,
    NOTICES,
    OVERALL,
    RUN_ID,
    RUNS,
    ResultTable,
)
from savi_spark.folding.canonical import key_names, time_names
from savi_spark.folding.tables import ALARMS, FEATURES, PATHS, REJECTED, RELIABILITY, STATE
from savi_spark.store.comments import comments_on
from savi_spark.support.errors import InputError, SaviError
from savi_spark.support.failures import explained
from savi_spark.support.locations import absolute, child, is_remote, scrubbed
from savi_spark.support.notices import Notice

# The versions of the stored tables. Raise one, and migrate, when a column or the state changes its meaning.
FORMAT, STATE_FORMAT = 1, 4
KINDS = (COMPARISONS, CALIBRATION, COUNTERFACTUAL)
# A result may lack these. One that is left from an earlier result is then emptied.
OPTIONAL = (PATHS, REJECTED, FEATURES, CHOICES, ALARMS)
TABLES = (
    ABOUT,
    NOTICES,
    OVERALL,
    MODEL_SETS,
    LEADERBOARD,
    RELIABILITY,
    *OPTIONAL,
    *KINDS,
    STATE,
    RUNS,
    HISTORY,
)
# A job's section may not have a table's name. `notices` stays free, since jobs in use may have taken it.
NOT_FOR_SECTIONS = frozenset(TABLES) - {NOTICES}
_NOTICE_COLUMNS = dict.fromkeys(("code", "level", "text"), pl.String)
_ORDERING = ("model", "model_a", "model_b", "rounds", "feature", "bin", "rival")
_ATTEMPTS = 6


class _NotOursError(InputError):
    """Something that savi did not write is in the place of a table."""


def notices_table(engine: Engine, notices: Sequence[Notice]) -> ResultTable:
    return small_table(engine, pl.DataFrame(list(map(asdict, notices)), schema=_NOTICE_COLUMNS))


class Output:
    """An output opens and writes the tables of one result, or of one job or section."""

    def __init__(self, engine: Engine, location: str | os.PathLike[str]) -> None:
        if not os.fspath(location):
            raise InputError("The output is empty text. Give a folder.")
        self.engine = engine
        self.catalog = isinstance(location, str) and engine.storage.is_catalog_name(location, schema=True)
        self.location = os.fspath(location) if self.catalog else absolute(location)
        self.name = scrubbed(self.location)
        self._foreign_tables: set[str] = set()
        self._kind = COMPARISONS  # The kind of result that the output was last claimed for.
        self._open_delta: Callable[..., DeltaTable | None] = engine.storage.open_own

    def section(self, name: str) -> Output:
        """Return a section's output: a subfolder or, as schemas do not nest, a schema beside this one."""
        section = copy.copy(self)
        suffixed = re.sub("`?$", f"_{name}\\g<0>", self.location, count=1)
        section.location = suffixed if self.catalog else child(self.location, name)
        section.name = scrubbed(section.location)
        section._foreign_tables = set()
        return section

    def path(self, table: str) -> str:
        return f"{self.location}.{table}" if self.catalog else child(self.location, table)

    def open(self, table: str) -> DeltaTable | None:
        """Open our table of that name, if there is one. Raise if anything else is in its place."""
        path = self.path(table)
        with explained(
            f"open {path}. If it is damaged, restore or remove it", self.engine.storage.options, SaviError
        ):
            found = self._open_delta(path, catalog=self.catalog)
            version = found.format() if found else None
            occupied = found is not None or (not self.catalog and self._is_occupied(path))
        if version is None and occupied:
            raise _NotOursError(
                f"{scrubbed(path)} exists and was not written by savi, so it is left alone. Choose another "
                "output."
            )
        latest = STATE_FORMAT if table == STATE else FORMAT
        if version is not None and version > latest:
            raise InputError(
                f"{scrubbed(path)} is in format {version}, and this release reads up to {latest}. Upgrade "
                "savi-spark."
            )
        return found

    def _is_occupied(self, path: str) -> bool:
        if is_remote(path) or not os.path.lexists(path):
            return bool(self.engine.storage.list_files(path))
        # A log without a commit is the start of a first write, which may have crashed or be under way.
        return not os.path.isdir(path) or (bool(os.listdir(path)) and "_delta_log" not in os.listdir(path))

    def claim(self, kind: str, *, nightly: bool = False) -> dict[str, DeltaTable]:
        """Check, before anything is written, that the output can take a result. Return our tables there."""
        if not self.catalog and (
            os.path.isfile(self.location) or os.path.isdir(child(self.location, "_delta_log"))
        ):
            raise InputError(
                f"The output {self.name} is a file or a table. Give a folder to hold the tables."
            )
        self._kind = kind
        found = {name: table for name in TABLES if (table := self._open_if_ours(name, kind, nightly))}
        if STATE in found and not nightly:
            raise InputError(
                f"{self.name} belongs to a nightly job. Use `savi run`, or choose another output."
            )
        if others := [name for name in KINDS if name in found and name != kind]:
            raise InputError(
                f"{self.name} holds another kind of result ({others[0]}). Choose another output."
            )
        return found

    def claim_actions(self) -> None:
        """Raise if someone else's table has the place of the choices or the alarms, which others act on."""
        for name in self._foreign_tables & {CHOICES, ALARMS}:
            self.open(name)

    def _open_if_ours(self, name: str, kind: str, nightly: bool) -> DeltaTable | None:
        """Open our table of that name. Raise for a foreign one if we need its place, and else note it."""
        written = name in (kind, ABOUT, OVERALL, MODEL_SETS, PATHS) or (nightly and name in (STATE, RUNS))
        try:
            return self.open(name)
        except _NotOursError:
            if written:
                raise
            self._foreign_tables.add(name)
            return None

    def write(self, name: str, table: ResultTable, write: Write) -> bool | None:
        """Write a table. Return False if the write was skipped, and None if the engine does not tell."""
        if name in self._foreign_tables:
            # Outputs that were in use before a table of ours had this name must keep working.
            place = scrubbed(self.path(name))
            verb = "are" if name == NOTICES else "is"
            warnings.warn(f"{place} was not written by savi, so the {name} {verb} not stored.", stacklevel=2)
            return False
        write = write._replace(comments=comments_on(self._kind, name, table.columns))
        return self._write(name, self.engine.named(table.frame, table.columns, restore_types=False), write)

    def clear(self, name: str, table: DeltaTable, number: int | None = None) -> None:
        """Empty a table that this result does not have, so that it cannot be taken for part of it."""
        self._write(name, table.read_latest().limit(0), Write(FORMAT, number=number))

    def _write(self, name: str, native: Native, write: Write) -> bool | None:
        with explained(f"write {self.path(name)}", self.engine.storage.options, SaviError):
            for attempt in range(_ATTEMPTS):
                try:
                    return self.engine.storage.write_delta(
                        native, self.path(name), write, catalog=self.catalog
                    )
                except ConflictError:
                    time.sleep(random.uniform(0, 0.05 * 2**attempt))
        raise SaviError(
            f"Others keep writing to {scrubbed(self.path(name))}. Try again when they have finished."
        )

    def save(self, findings: Findings) -> None:
        """Write a single result, in the place of any earlier one."""
        existing = self.claim(findings.about.kind)
        tables = findings.to_store() | {NOTICES: notices_table(self.engine, findings.notices)}
        if findings.about.champion:
            self.claim_actions()
        for name, table in tables.items():
            self.write(name, table, Write(FORMAT))
        for name in OPTIONAL:
            if name in existing and name not in tables:
                self.clear(name, existing[name])

    def load(self) -> Findings:
        self._open_delta = self.engine.storage.open_delta  # These tables go to the user, as they are stored.
        about = self._about(self.open(ABOUT))
        names = (about.kind, OVERALL, MODEL_SETS, RELIABILITY, *OPTIONAL)
        tables = {name: self._open_if_ours(name, about.kind, nightly=False) for name in names}
        return self._findings(about, tables)

    def findings_in(self, tables: Mapping[str, DeltaTable]) -> Findings:
        """Read what a verdict needs from tables that are open already."""
        about = self._about(tables.get(ABOUT))
        return self._findings(
            about, {name: tables.get(name) for name in (about.kind, OVERALL, FEATURES, CHOICES, ALARMS)}
        )

    def notices_of(self, run_id: str) -> list[Notice] | None:
        """Read a nightly run's notices, in no set order. Return None if `notices` has none from that run."""
        table = self._open_if_ours(NOTICES, self._kind, nightly=False)
        rows = self.engine.collect(self.as_table(table.read(), {}).frame).to_pylist() if table else []
        return [
            Notice(row["code"], row["level"], row["text"]) for row in rows if row.get(RUN_ID) == run_id
        ] or None

    def _about(self, stored: DeltaTable | None) -> About:
        engine = self.engine
        items = engine.collect(self.as_table(stored.read(), {}).frame) if stored else pa.table({})
        if not len(items):
            raise InputError(
                f"{self.name} holds no results. Give the --output of `savi compare` or of a job. A job with "
                "sections keeps each one's results in OUTPUT/NAME, or in a catalog in OUTPUT_NAME."
            )
        values = zip(items["item"].to_pylist(), items["value"].to_pylist(), strict=True)
        return About.from_items(dict(values))

    def _findings(self, about: About, stored: Mapping[str, DeltaTable | None]) -> Findings:
        engine, tables = self.engine, {}
        for name, table in stored.items():
            if table:
                tables[name] = self.as_table(table.read(), about.internal_names(name))
            elif name == about.kind or (name == OVERALL and about.kind != COUNTERFACTUAL):
                raise InputError(f"{self.name} lacks the table {name!r}. Run the comparison again.")
        if about.kind == COMPARISONS and MODEL_SETS in tables:
            # It is derived again, so that results from before it existed have one too.
            tables[LEADERBOARD] = leaderboard(engine, about, tables[COMPARISONS], tables[MODEL_SETS])
        return Findings(engine, tables, about)

    def as_table(self, native: Native, names: dict[str, str]) -> ResultTable:
        """Describe stored rows as a result table. `names` maps its keys and times to internal names."""
        schema = self.engine.native_schema(native)
        sources: dict[str, tuple[str | Sequence[str] | None, pa.DataType]] = {}
        columns = []
        for field in schema:
            if pa.types.is_struct(field.type):
                inner = {f"{field.name}{index}": part for index, part in enumerate(field.type)}
                sources |= {name: ((field.name, part.name), part.type) for name, part in inner.items()}
                columns.append(
                    Column(field.name, tuple(Column(part.name, name) for name, part in inner.items()))
                )
            else:
                sources[internal := names.get(field.name, field.name)] = (field.name, field.type)
                columns.append(Column(field.name, internal))
        keys, times = key_names(len(names)), time_names(len(names))
        order = [name for name in sources if name in keys or name in _ORDERING]
        order += [name for name in times if name in sources]
        return ResultTable(self.engine.select(native, sources), columns, order)
