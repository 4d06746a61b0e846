"""Every layout answers the same questions, for reading, for the nightly job and for `savi init`."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.formats.column_types import Columns, InputColumn
from savi_spark.sources.formats.opening import open_table
from savi_spark.sources.formats.tables import Request, SourceTable
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.sources.grids.facts import GridFacts, Mesh
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.sources.steps.added_keys import AddedKey, EachValue, TableRegions
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.options import Spec
from savi_spark.support.locations import absolute
from savi_spark.support.notices import Notice


@dataclass(frozen=True, eq=False)
class Source:
    """A source is what the user gave: a path, a table's name or an object in memory, with the options."""

    engine: Engine
    data: Any
    spec: Spec
    is_nightly: bool = False

    @property
    def location(self) -> str | None:
        """Give the absolute path, or None for data in memory."""
        return absolute(self.data) if isinstance(self.data, str | os.PathLike) else None

    @cached_property
    def table(self) -> SourceTable:
        """Open the source as one table. It is listed only once, however many layouts look at it."""
        return open_table(self.engine, self.data, self.spec)

    def typed_rows(self, columns: Columns) -> Frame:
        """Read and type some columns of the table, for a layout to guess from."""
        raw = self.table.read(Request([column.name for column in columns.values()]))
        return type_columns(self.engine, raw, columns, self.spec).frame


class Tracking(NamedTuple):
    """Tracking tells the nightly job what it must know of a layout, beside its tables."""

    # The signature changes whenever the source does. It serves tables made in memory, which have no history.
    signature: str = ""
    # Whether what the layout fills in follows the data, so that only the stated options must stay the same.
    options_follow_data: bool = False
    # Whether forecasts are stored before their outcomes exist, so that a checkpoint waits for the lag too.
    settles_after_lag: bool = False
    # Whether a model can join without a rebuild.
    takes_new_models: bool = False


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    """A layout is one kind of source, opened as tables, with the options that describe them."""

    # The value of the option `layout` that chooses this one, if there is such a value.
    name: ClassVar[str | None] = None
    # Whether a row means the same without its neighbours. If not, the source is always read whole.
    rows_stand_alone: ClassVar[bool] = True
    # Whether a forecast that follows an earlier outcome is suspect. In a table, a naive model rightly does.
    checks_earlier_outcomes: ClassVar[bool] = False

    engine: Engine
    spec: Spec
    # The forecasts, and then the outcomes if they stand apart.
    tables: Sequence[SourceTable]
    # What came up in opening the source, including the notices of any file that the layout read by itself.
    notices: Sequence[Notice] = ()
    # The rounds that each value of the lag column stands for, where they were counted on opening.
    lags: Mapping[float, int] | None = None
    # The columns beside the outcome that only the table of outcomes has.
    beside_outcomes: Sequence[str] = ()

    # For reading.

    @classmethod
    @abstractmethod
    def open(cls, source: Source) -> Layout:
        """Open the source's tables, and state the options that describe them."""

    @classmethod
    def recognises(cls, source: Source) -> bool:
        """Tell whether the source is to be read in this layout."""
        return source.spec.layout == cls.name

    def added_keys(self) -> list[AddedKey]:
        """List the keys that must still be added to the tables' rows."""
        spec = self.spec
        keys: list[AddedKey] = []
        if spec.regions:
            known = Request([*spec.by, *spec.time, *LATITUDES, *LONGITUDES])
            offered = [*(derived.name for derived in spec.derive), *self.tables[0].columns(known)]
            keys.append(TableRegions(spec.regions, offered))
        if spec.each:
            keys.append(EachValue(spec.each))
        return keys

    def columns(self, asked: dict[str, InputColumn]) -> dict[str, InputColumn]:
        """Say which keys and times are read, given those that the options ask for."""
        return asked

    def reshape(self, rows: Rows, spec: Spec) -> Rows:
        """Take the layout's step on all the typed rows. `spec` is the archive's, which has the added keys."""
        return rows

    def grid_facts(self) -> GridFacts:
        """Give what a result keeps for drawing maps."""
        return {}

    def mesh(self) -> Mesh | None:
        """Give the positions of a curvilinear grid's cells."""
        return None

    # For the nightly job.

    def tracking(self) -> Tracking:
        return Tracking()

    # For `savi init`.

    @classmethod
    def resembles(cls, source: Source) -> bool:
        """Tell whether this layout should be suggested for a source that comes without options."""
        return cls.recognises(source)

    @classmethod
    def guesses(cls, source: Source) -> Iterable[Guess] | None:
        """Suggest the job's keys. None leaves them to be guessed from a sample of the rows."""
        return None
