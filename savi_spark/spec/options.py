"""One frozen, validated description of a comparison, the same from Python, flags or TOML."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from savi_spark.spec import kinds as kind
from savi_spark.spec.kinds import Derived, Each, Forecast, Region
from savi_spark.support.errors import InputError, flag, nearest
from savi_spark.support.score_names import score_name

MOST_MODELS = 200
MOST_LAG = 10_000
PATIENCE = 365.0
# The layouts that can be named. Each is the module of that name in sources/layouts.
LAYOUTS = ("nixtla", "hubverse", "mmf", "inference")
# Reading a grid uses these options up, so they are refused if they are still there afterwards.
GRID_OPTIONS = ("interpolate", "accumulate", "totals")

COLUMNS, ROWS, SCORING, INFERENCE, ACROSS, IN_USE, SHAPE, FILES, ABSTAINING = (
    "columns",
    "which rows",
    "scoring",
    "inference",
    "across groups",
    "the model in use",
    "long tables, layouts and grids",
    "text files and spreadsheets",
    "estimation",
)


def option(section: str, read: Callable[[Any], Any] | tuple[str, ...], text: str, default: Any = None) -> Any:
    """A field that is also a flag and a job key. `read` is its kind, or its choices."""
    return field(default=default, metadata={"section": section, "read": read, "help": text})


@dataclass(frozen=True)
class Spec:
    """None means "not stated", which lets a layout supply its own default."""

    forecasts: tuple[Forecast, ...] = option(
        COLUMNS, kind.forecasts, "the forecast columns; for several a model, name=q1+q2 or name=p1..p50", ()
    )
    outcome: str | None = option(COLUMNS, kind.name, "the column of what happened")
    time: tuple[str, ...] = option(COLUMNS, kind.names, "the columns that order the rounds", ())
    by: tuple[str, ...] = option(COLUMNS, kind.names, "the columns that make a group", ())
    each: Each | None = option(
        COLUMNS,
        kind.each,
        "count a row under each of several columns' values, as team=home+away; adds that key",
    )
    lag: float | str | None = option(
        COLUMNS, kind.number_or_name, "rounds until an outcome is known, or a by column (default 1)"
    )
    lag_step: float | None = option(COLUMNS, kind.positive, "the lag's units in one round (default 1)")
    lag_offset: int | None = option(COLUMNS, kind.whole, "rounds to add to the lag (default 0)")
    issued: str | None = option(
        COLUMNS, kind.name, "a column of issue times: sets the lag, or checks a stated one"
    )
    weight: str | None = option(COLUMNS, kind.name, "a column of weights within a round; on a grid, cos_lat")
    where: str | None = option(COLUMNS, kind.name, "a true/false column, known when the forecast was made")

    filter: str | None = option(ROWS, kind.expression, "an SQL condition; other rows are not in the archive")
    derive: tuple[Derived, ...] = option(
        ROWS, kind.derived, "a column made by SQL, as NAME=SQL; repeatable", ()
    )
    since: float | str | None = option(ROWS, kind.moment, "the first time to use")
    until: float | str | None = option(ROWS, kind.moment, "the last time to use")
    window: float | str | None = option(
        ROWS, kind.duration, "judge only the latest period of this length, such as 90d, and the one before"
    )
    bad_rows: str = option(ROWS, ("stop", "skip"), "skip lists bad values in the table rejected", "stop")

    score: Any = option(
        SCORING,
        kind.score,
        "brier (default), log, spherical, zero_one, rps, absolute or mae, squared[:LOW,HIGH], mse, rmse, "
        "mape, smape, mase[:SEASON or :COLUMN], angle, pinball:LEVEL, interval:COVERAGE, wis:LEVELS, "
        "crps[:fair], winkler, dominance or loss",
    )
    baseline: str | None = option(SCORING, kind.name, "compare each forecast with this one only")
    reference: tuple[str, ...] = option(
        SCORING,
        kind.names,
        "add simple forecasters: constant[:VALUE], climatology, persistence, k29, or the mean, blend",
        (),
    )
    classes: tuple[str, ...] = option(
        SCORING, kind.labels, "the outcome's labels, in the forecasts' order", ()
    )
    threshold: float | None = option(SCORING, kind.number, "score the event that the outcome is above this")
    percent: bool = option(SCORING, kind.switch, "probabilities run from 0 to 100", False)
    odds: str | None = option(SCORING, ("decimal", "american"), "the forecasts are betting odds")

    method: str = option(
        INFERENCE,
        ("auto", "adaptive", "long_run", "range", "bernstein", "hoeffding", "asymptotic"),
        "how evidence is built: adaptive for an exact guarantee, long_run for power beyond lag 1",
        "auto",
    )
    hypothesis: str = option(
        INFERENCE, ("average", "periodwise", "every_round"), "what 'better' means", "average"
    )
    alpha: float = option(INFERENCE, kind.positive, "the two-sided error rate (default 0.05)", 0.05)
    v_opt: float | None = option(INFERENCE, kind.positive, "the variance at which intervals are tightest")
    tuned_for: float | None = option(
        INFERENCE, kind.positive, "long_run: the rounds at which intervals are tightest (default 1000)"
    )
    bound: float | None = option(INFERENCE, kind.positive, "the largest possible difference of losses")
    boundary: str = option(
        INFERENCE, ("mixture", "stitching", "robbins"), "the interval's boundary", "mixture"
    )
    min_rounds: int = option(INFERENCE, kind.whole, "rounds before an approximate result (default 100)", 100)
    alternative: tuple[float, ...] | str | None = option(
        INFERENCE,
        kind.weights_or_name,
        "every_round: weights on the better model (default 0.75), or a column",
    )
    skill: bool = option(
        INFERENCE, kind.switch, "add the advantage as a share of the second model's loss", False
    )
    margin: float | None = option(
        INFERENCE, kind.positive, "a loss too small to matter; adds whether each model is no worse"
    )
    strict: bool = option(INFERENCE, kind.switch, "stop with an error on any warning", False)
    classical: bool = option(INFERENCE, kind.switch, "add classical tests, valid for one look only", False)
    paths: int = option(INFERENCE, kind.every, "also give a row for each round, or for every Nth", 0)

    correction: str = option(ACROSS, ("fdr", "fwer", "none"), "the error rate held across comparisons", "fdr")
    family: tuple[str, ...] = option(ACROSS, kind.names, "by columns within which to correct and average", ())
    lasting: bool = option(ACROSS, kind.switch, "discoveries that are never withdrawn", False)

    champion: str | None = option(IN_USE, kind.name, "the model in use; adds the tables choices and alarms")
    patience: float | None = option(
        IN_USE, kind.positive, "the least mean number of rounds between false alarms in the job (default 365)"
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

    @classmethod
    def of(cls, options: Mapping[str, Any], without: tuple[str, ...] = ()) -> Self:
        """Read and check options. `without` names those that the command does not take."""
        known = {item.name: item.metadata["read"] for item in fields(cls) if item.name not in without}
        values = {}
        for key, value in options.items():
            if key not in known:
                raise InputError(f"There is no option {key!r} here. {nearest(key, known)}")
            if value is not None:
                values[key] = _read(key, known[key], value)
        return cls(**values)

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
            own.mask in (self.outcome, *self.variables) for own in self.regions if own.mask
        ):
            raise InputError(
                "A region that follows the outcome would make a wrong model win. Give a fixed mask."
            )

    @property
    def inputs(self) -> tuple[Forecast, ...]:
        """The forecasts that are read from the data: the baseline too, unless it is computed."""
        named = [forecast.name for forecast in self.forecasts]
        if self.baseline is None or self.baseline in (*named, *self.reference):
            return self.forecasts
        return (*self.forecasts, Forecast(self.baseline, (self.baseline,)))

    @property
    def value_parts(self) -> list[str]:
        """The names that `value` joins. Only the source can tell whether a plus is part of a name."""
        return kind.parts(self.value) if self.value else []

    @property
    def models(self) -> tuple[str, ...]:
        return (*(forecast.name for forecast in self.inputs), *self.reference)

    @property
    def score_name(self) -> str:
        """The name without parameters; a score object's is that of its class."""
        if self.score is None or isinstance(self.score, str):
            return score_name(self.score or "brier")
        return type(self.score).__name__.lower()

    @property
    def groupers(self) -> tuple[str, ...]:
        """The columns that decide a row's groups."""
        return (*self.by, *(self.each.columns if self.each else ()))

    @property
    def tested_features(self) -> tuple[str, ...]:
        """Those that calibration is tested against."""
        return ()

    @property
    def may_hold_labels(self) -> bool:
        """Whether a forecast may be a class itself, in place of the classes' probabilities."""
        return self.score_name == "zero_one" and bool(self.classes) and not (self.percent or self.odds)

    @property
    def skips_bad_rows(self) -> bool:
        return self.bad_rows == "skip"

    def rounds_of(self, lag: Any) -> Any:
        """A stated lag, or an array of them, in rounds before the floor of 1: ceil(lag / step) + offset."""
        # The factor keeps a quotient such as 0.3 / 0.1 from being rounded up past its whole number.
        return -(-(lag / (self.lag_step or 1) * (1 - 1e-12)) // 1) + (self.lag_offset or 0)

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


def _read(key: str, read: Callable[[Any], Any] | tuple[str, ...], value: Any) -> Any:
    if isinstance(read, tuple):
        if not isinstance(value, str) or value.replace("-", "_") not in read:
            raise InputError(f"{flag(key)} cannot be {value!r}. Choose from: {', '.join(read)}.")
        return value.replace("-", "_")
    try:
        return read(value)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{flag(key)} must be {error}, not {value!r}.") from None
    except TypeError:
        raise InputError(f"{flag(key)} cannot be {value!r}.") from None


@dataclass(frozen=True)
class CalibrationSpec(Spec):
    features: tuple[str, ...] = option(
        COLUMNS, kind.names, "columns, known when the forecast was made, that its errors may follow", ()
    )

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
