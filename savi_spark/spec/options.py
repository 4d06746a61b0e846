"""One frozen, validated description of a comparison, the same from Python, flags or TOML.

Each option is a field, which is also a keyword, a flag and a job key. This module adds the options for
reading a source to those of the fold, and checks that they suit each other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from savi_spark.spec import kinds as kind
from savi_spark.spec.fold_options import (
    ABSTAINING,
    COLUMNS,
    FILES,
    INFERENCE,
    MOST_LAG,
    ROWS,
    SHAPE,
    FoldOptions,
    option,
)
from savi_spark.spec.kinds import Derived, Each, Region
from savi_spark.support.errors import InputError, flag

MOST_MODELS = 200
# The layouts that can be named. Each is the module of that name in sources/layouts.
LAYOUTS = ("nixtla", "hubverse", "mmf", "inference")
# Reading a grid uses these options up, so they are refused if they are still there afterwards.
GRID_OPTIONS = ("interpolate", "accumulate", "totals")


@dataclass(frozen=True)
class Spec(FoldOptions):
    """The options of `compare`: those of the fold, and those that say how to read the source."""

    each: Each | None = option(
        COLUMNS,
        kind.each,
        "count a row under each of several columns' values, as team=home+away; adds that key",
    )

    filter: str | None = option(ROWS, kind.expression, "an SQL condition; other rows are not in the archive")
    derive: tuple[Derived, ...] = option(
        ROWS, kind.derived, "a column made by SQL, as NAME=SQL; repeatable", ()
    )
    since: float | str | None = option(ROWS, kind.moment, "the first time to use")
    until: float | str | None = option(ROWS, kind.moment, "the last time to use")
    window: float | str | None = option(
        ROWS, kind.duration, "judge only the latest period of this length, such as 90d, and the one before"
    )

    strict: bool = option(INFERENCE, kind.switch, "stop with an error on any warning", False)
    accept: tuple[str, ...] = option(
        INFERENCE,
        kind.names,
        "codes of warnings that you have looked into; they then pass as notes",
        (),
    )

    layout: str | None = option(SHAPE, LAYOUTS, "a ready layout, which fills in the columns")
    model: str | None = option(SHAPE, kind.name, "a long table's column of model names")
    value: str | None = option(
        SHAPE,
        kind.joined_names,
        "the forecast's name in a long table, or in forecasts_from; for several columns, q1+q2 or p1..p50",
    )
    member: str | None = option(SHAPE, kind.name, "the column or dimension of levels, members or classes")
    ids: tuple[str, ...] = option(
        SHAPE, kind.names, "columns that tell apart a long table's rows in a round", ()
    )
    outcomes: Any = option(SHAPE, kind.anything, "a second source, which holds the outcome")
    on: tuple[str, ...] = option(
        SHAPE, kind.names, "the keys that join the outcomes: name, or ours=theirs", ()
    )
    forecasts_from: tuple[tuple[str, Any], ...] = option(
        SHAPE,
        kind.sources,
        "a source for each model, as name=PATH; the main source then holds the outcomes",
        (),
    )
    variables: tuple[str, ...] = option(
        SHAPE,
        kind.names,
        "several variables, each against the outcome of its name; adds the key variable",
        (),
    )
    regions: tuple[Region, ...] = option(
        SHAPE,
        kind.regions,
        "global, tropics, northern, southern, a mask, or name=SOUTH:NORTH:WEST:EAST; adds the key region",
        (),
    )
    time_is: str | None = option(SHAPE, ("init", "valid"), "what a grid's time stands for")
    interpolate: str | None = option(
        SHAPE, ("nearest", "bilinear"), "take gridded forecasts at the outcomes' stations, or on their grid"
    )
    accumulate: str | None = option(
        SHAPE,
        kind.fixed_length,
        "on a grid, compare totals over this long, such as 24h, up to the valid time",
    )
    totals: str | None = option(
        SHAPE,
        ("since_start", "per_step"),
        "how gridded forecasts hold totals, if their metadata does not say",
    )

    missing: tuple[str, ...] = option(FILES, kind.labels, "codes for a missing value, such as -9999", ())
    encoding: str | None = option(FILES, kind.name, "the text encoding, such as cp1252")
    separator: str | None = option(
        FILES, kind.name, "the character between columns, or tab, or space for aligned text"
    )
    decimal: str | None = option(FILES, ("point", "comma"), "the decimal mark")
    date_format: str | None = option(FILES, kind.name, "dmy, mdy, ymd, or a pattern such as %d.%m.%Y")
    sheet: str | None = option(FILES, kind.name, "the sheet of a workbook")

    def with_defaults(self, **defaults: Any) -> Self:
        """Fill in what the user has not stated."""
        unstated = {key: value for key, value in defaults.items() if _is_unstated(getattr(self, key))}
        read = type(self).of(unstated)
        return replace(self, **{key: getattr(read, key) for key in unstated})

    def without_sources(self) -> Self:
        """Another source may be a whole DataFrame, which must not travel to the workers."""
        return replace(self, outcomes=None, forecasts_from=())

    def check_sources(self) -> None:
        """The checks that come before any source is opened."""
        if self.forecasts_from and (self.model or self.outcomes is not None or self.layout):
            raise InputError(
                "With --forecasts-from the main source holds the outcomes, so leave out --outcomes, "
                "--model and --layout."
            )
        if self.variables and (self.outcome or self.value):
            raise InputError(
                "--variables names the forecasts and the outcomes, so leave out --outcome and --value."
            )
        if self.forecasts_from and not (self.value or self.outcome or self.variables):
            raise InputError("Name the outcome with --outcome or --variables.")
        if (self.outcome or self.variables) and any(
            region.mask in (self.outcome, *self.variables) for region in self.regions if region.mask
        ):
            raise InputError(
                "A region that follows the outcome would make a wrong model win. Give a fixed mask."
            )

    @property
    def value_parts(self) -> list[str]:
        """The names that `value` joins. Only the source can tell whether a plus is part of a name."""
        return kind.parts(self.value) if self.value else []

    @property
    def groupers(self) -> tuple[str, ...]:
        """The columns that decide a row's groups."""
        return (*self.by, *(self.each.columns if self.each else ()))

    def check(self, *, needs_time: bool = True) -> None:
        """The checks between options, made once a layout has filled in its defaults."""
        self._check_columns(needs_time)
        self._check_lag()
        if stated := [key for key in GRID_OPTIONS if getattr(self, key) is not None]:
            raise InputError(
                f"{flag(stated[0])} is for forecasts on a grid: NetCDF, Zarr, GRIB or an xarray Dataset. For "
                "a table, leave it out."
            )
        if self.alpha >= 1:
            raise InputError(f"--alpha must lie between 0 and 1, not {self.alpha:g}. For 5%, write 0.05.")
        if len(self.models) > MOST_MODELS:
            raise InputError(
                f"At most {MOST_MODELS} models can be compared in a run, not {len(self.models):,}."
            )
        if repeated := [name for name in self.reference if self.models.count(name) > 1]:
            raise InputError(
                f"{repeated[0]!r} is both a forecast and a reference. Rename it: new={repeated[0]}."
            )
        if self.odds and (self.percent or self.threshold is not None):
            raise InputError("--odds are turned into probabilities, so leave out --percent and --threshold.")
        if self.percent and self.threshold is not None:
            raise InputError("--percent is for probabilities and --threshold for amounts. Pass only one.")

    def _check_columns(self, needs_time: bool) -> None:
        if not self.forecasts and self.model is None:
            raise InputError("Name the forecast columns with --forecasts.")
        if not self.time and needs_time:
            raise InputError("Name the column that orders the rounds with --time.")
        if self.outcome is None and self.score_name != "loss":
            raise InputError(
                "Name the outcome with --outcome. If the columns hold losses, pass --score loss."
            )
        if shared := [column for column in self.time if column in self.by]:
            raise InputError(
                f"{shared[0]!r} is in both --time and --by, so it cannot order a group's rounds."
            )
        if self.outcome is not None and self.outcome in (*self.groupers, self.where, self.weight):
            raise InputError(
                f"Grouping, filtering or weighting by the outcome {self.outcome!r} would make a wrong model "
                "win. Use columns that are known when the forecast is made."
            )
        if strays := [column for column in self.family if column not in self.by]:
            raise InputError(f"--family takes columns of --by, and {strays[0]!r} is not one.")
        if not self.time and (self.since is not None or self.until is not None):
            raise InputError("--since and --until need --time.")
        if (self.model is None) != (self.value is None):
            raise InputError("A long table needs both --model and --value.")
        if self.model is None and (self.ids or self.member):
            raise InputError("--ids and --member are for long tables. Pass --model and --value too.")
        if (self.outcomes is None) != (not self.on):
            raise InputError("A table of outcomes needs both --outcomes and --on.")

    def _check_lag(self) -> None:
        if isinstance(self.lag, str):
            if self.lag not in self.by:
                raise InputError(
                    f"--lag takes a number of rounds or one of the --by columns, and {self.lag!r} is "
                    "neither. A group has one lag, so add the column to --by."
                )
        elif self.lag is not None:
            whole = self.lag_step or self.lag.is_integer()
            if self.lag <= 0 or self.rounds_of(self.lag) > MOST_LAG or not whole:
                raise InputError(
                    f"--lag must be a whole number of rounds from 1 to {MOST_LAG:,}, not {self.lag:g}. "
                    "Give 1 if each outcome is known before the next forecast is made."
                )


def _is_unstated(value: Any) -> bool:
    return value is None or (isinstance(value, tuple) and not value)


@dataclass(frozen=True)
class CalibrationSpec(Spec):
    features: tuple[str, ...] = option(
        COLUMNS, kind.names, "columns, known when the forecast was made, that its errors may follow", ()
    )

    is_calibration: ClassVar[bool] = True

    @property
    def tested_features(self) -> tuple[str, ...]:
        return self.features

    def check(self, *, needs_time: bool = True) -> None:
        super().check(needs_time=needs_time)
        if self.outcome in self.features:
            raise InputError(
                f"The outcome {self.outcome!r} cannot be a feature: it would expose any forecaster. Use "
                "columns that are known when the forecast is made."
            )


@dataclass(frozen=True)
class CounterfactualSpec(Spec):
    features: tuple[str, ...] = option(
        ABSTAINING, kind.names, "columns that explain abstentions and losses", ()
    )
    estimator: str = option(
        ABSTAINING, ("doubly_robust", "plugin", "ipw"), "how skipped rows are made up for", "doubly_robust"
    )
    learner: Any = option(
        ABSTAINING,
        kind.anything,
        "tuned (the best choice), auto (default), linear, random_forest or super_learner",
        "auto",
    )
    abstention_learner: Any = option(
        ABSTAINING, kind.anything, "another learner for the chance of abstaining"
    )
    abstention_columns: tuple[str, ...] = option(
        ABSTAINING, kind.names, "ready-made chances of abstaining, a column for each model", ()
    )
    loss_columns: tuple[str, ...] = option(
        ABSTAINING, kind.names, "ready-made predicted losses, a column for each model", ()
    )
    epsilon: float = option(ABSTAINING, kind.positive, "the least chance of answering (default 0.05)", 0.05)
    folds: int = option(ABSTAINING, kind.whole, "parts for cross-fitting (default 5)", 5)
    min_answered: int = option(ABSTAINING, kind.whole, "answered rows that a group needs (default 30)", 30)
    seed: int = option(ABSTAINING, kind.whole, "the seed of the folds and the learners (default 0)", 0)


# The options that each command does not take.
NOT_FOR_CALIBRATION = (
    *("baseline", "reference", "method", "hypothesis", "v_opt", "bound", "boundary", "min_rounds"),
    *("alternative", "classical", "tuned_for", "skill", "margin", "champion", "patience"),
)
NOT_FOR_COUNTERFACTUAL = (
    *("lag", "lag_step", "lag_offset", "issued", "weight", "reference", "method", "hypothesis", "v_opt"),
    *("bound", "boundary", "alternative", "classical", "paths", "correction", "family", "lasting"),
    *("tuned_for", "skill", "margin", "window", "bad_rows", "each", "champion", "patience"),
)
