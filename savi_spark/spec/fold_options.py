"""The options that the fold knows: what is compared, by which score and method, and at which lag.

Nothing here says where the rows come from or how they are stored. Those options are in `options.py`, which
the fold may not import.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

from savi_spark.spec import kinds as kind
from savi_spark.spec.kinds import Forecast
from savi_spark.support.errors import InputError, flag, nearest
from savi_spark.support.score_names import score_name

MOST_LAG = 10_000
PATIENCE = 365.0

# The sections of `--help` and of the manual, in their order.
SECTIONS = COLUMNS, ROWS, SCORING, INFERENCE, ACROSS, IN_USE, SHAPE, FILES, ABSTAINING = (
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
class FoldOptions:
    """None means "not stated", which lets a layout supply its own default."""

    # Whether each model is tested alone, and not against another.
    is_calibration: ClassVar[bool] = False

    forecasts: tuple[Forecast, ...] = option(
        COLUMNS, kind.forecasts, "the forecast columns; for several a model, name=q1+q2 or name=p1..p50", ()
    )
    outcome: str | None = option(COLUMNS, kind.name, "the column of what happened")
    time: tuple[str, ...] = option(COLUMNS, kind.names, "the columns that order the rounds", ())
    by: tuple[str, ...] = option(COLUMNS, kind.names, "the columns that make a group", ())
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
    classical: bool = option(INFERENCE, kind.switch, "add classical tests, valid for one look only", False)
    paths: int = option(INFERENCE, kind.every, "also give a row for each round, or for every Nth", 0)

    correction: str = option(ACROSS, ("fdr", "fwer", "none"), "the error rate held across comparisons", "fdr")
    family: tuple[str, ...] = option(ACROSS, kind.names, "by columns within which to correct and average", ())
    lasting: bool = option(ACROSS, kind.switch, "discoveries that are never withdrawn", False)

    champion: str | None = option(IN_USE, kind.name, "the model in use; adds the tables choices and alarms")
    patience: float | None = option(
        IN_USE, kind.positive, "the least mean number of rounds between false alarms in the job (default 365)"
    )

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

    @property
    def inputs(self) -> tuple[Forecast, ...]:
        """The forecasts that are read from the data: the baseline too, unless it is computed."""
        named = [forecast.name for forecast in self.forecasts]
        if self.baseline is None or self.baseline in (*named, *self.reference):
            return self.forecasts
        return (*self.forecasts, Forecast(self.baseline, (self.baseline,)))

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
