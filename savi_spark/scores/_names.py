"""Scores by name, as in "pinball:0.9"."""

from __future__ import annotations

from collections.abc import Callable

from savi_spark.scores import _probabilities as probabilities
from savi_spark.scores._amounts import Angle, Loss, Percentage, ScaledAbsolute, Squared, SymmetricPercentage
from savi_spark.scores._base import Score
from savi_spark.scores._quantiles import CRPS, Absolute, FairCRPS, Interval, Pinball, WeightedInterval
from savi_spark.support.errors import InputError, nearest
from savi_spark.support.score_names import score_name

_FOR_PROBABILITIES: dict[str, Callable[[int | None], probabilities.ProbabilityScore]] = {
    "brier": probabilities.Brier,
    "spherical": probabilities.Spherical,
    "zero_one": probabilities.ZeroOne,
    "log": probabilities.Log,
    "rps": probabilities.RankedProbability,
}
# Each of these scores comes with an example of its use, for error messages.
_OTHERS: dict[str, tuple[Callable[..., Score], str]] = {
    "absolute": (Absolute, "absolute"),
    "squared": (Squared, "squared, or squared:0,100"),
    "mse": (Squared, "mse, or mse:0,100"),
    "rmse": (Squared, "rmse, or rmse:0,100"),
    "mape": (Percentage, "mape"),
    "smape": (SymmetricPercentage, "smape"),
    "angle": (Angle, "angle"),
    "pinball": (Pinball, "pinball:0.9, or quantile:0.9"),
    "interval": (Interval, "interval:0.9"),
    "wis": (WeightedInterval, "wis:0.1,0.5,0.9"),
    "crps": (CRPS, "crps, or crps:fair"),
    "loss": (Loss, "loss"),
    "dominance": (lambda: probabilities.Dominance(), "dominance"),
}
_LONGEST_SEASON = 10_000


def by_name(text: str, classes: int | None = None) -> Score:
    """The score that a name stands for. `classes` counts the probabilities of a many-class forecast.

    >>> by_name("pinball:0.9")
    Pinball(level=0.9)
    """
    name, stated = score_name(text), text.partition(":")[2].strip()
    parameters = stated.lower()
    if name == "mase":
        if stated.isdecimal() and not 1 <= int(stated) <= _LONGEST_SEASON:
            raise InputError(f"The season of {text!r} must be from 1 to {_LONGEST_SEASON:,} rounds.")
        return ScaledAbsolute(season=int(stated)) if stated.isdecimal() else ScaledAbsolute(stated or None)
    if name in _FOR_PROBABILITIES:
        if parameters:
            raise InputError(f"The score {name!r} takes no parameters, but got {text!r}.")
        return _FOR_PROBABILITIES[name](classes)
    if name == "winkler":
        if (parameters or "log") not in ("log", "brier", "spherical"):
            raise InputError(
                f"Cannot read the score {text!r}. Write winkler, winkler:brier or winkler:spherical."
            )
        return probabilities.Winkler(_FOR_PROBABILITIES[parameters or "log"](None))
    if (name, parameters) == ("crps", "fair"):
        return FairCRPS()
    if name not in _OTHERS:
        known = [*_FOR_PROBABILITIES, *_OTHERS, "winkler", "mase"]
        raise InputError(f"There is no score {name!r}. {nearest(name, known)}")
    make, example = _OTHERS[name]
    try:
        return make(*(float(number) for number in parameters.split(",") if parameters))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"Cannot read the score {text!r}. Write it as {example}.") from None
