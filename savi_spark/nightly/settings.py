"""A job's settings are stored with its state, and each night compares them with the job file's.

A changed setting has one of three effects. If it bears only on what is said of the state, as `accept` does,
the tables are written again. If it bears on what is read or kept, the job rebuilds by itself. Any other
change is refused until the user passes `--rebuild`, because a test that is tuned after looking at its result
loses its guarantee. A new option is of that last kind, unless it is listed here.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from savi_spark.folding.plan import derives_lags
from savi_spark.spec.fold_options import FILES, PATIENCE
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed
from savi_spark.support.locations import scrubbed

MODELS_JOINED = "new models joined"
# This is stored beside the options, since the default lag of 1 is filled in even where issue times set it.
_DERIVES_LAGS = "derives_lags"
_IMPLIED_DEFAULTS = {
    "lag": 1.0,
    "lag_step": 1.0,
    "lag_offset": 0,
    "tuned_for": 1000.0,
    "score": "brier",
    "patience": PATIENCE,
}
# These change only what is said of the state, so the tables are written again from it.
_PRESENTATION = ("skill", "margin", "strict", "accept")
# These change what is read, kept or watched, and not how models are judged, so a rebuild follows by itself.
_REBUILT_WITHOUT_ASKING = (
    "paths",
    "classical",
    "outcomes",
    "bad_rows",
    "champion",
    "patience",
    *(item.name for item in fields(Spec) if item.metadata["section"] == FILES),
)


def settings_of(spec: Spec) -> dict[str, Any]:
    """Return a spec's settings as JSON holds them. Defaults are filled in, so stating one is no change."""
    values = {item.name: getattr(spec, item.name) for item in fields(spec)}
    values |= {key: default for key, default in _IMPLIED_DEFAULTS.items() if values[key] is None}
    values["outcomes"] = values["outcomes"] is not None
    values["forecasts_from"] = [model for model, _ in spec.forecasts_from]
    values[_DERIVES_LAGS] = derives_lags(spec)
    settings: dict[str, Any] = json.loads(json.dumps(values, default=repr))
    return settings


def _changed(stored: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """Return the earlier value of each setting that differs."""
    if ("features" in stored) != ("features" in now):
        raise InputError("The output's state is that of another kind of question. Choose another output.")
    defaults = settings_of(Spec())  # The stored run's release may have lacked some settings.
    before = defaults | dict(stored)
    return {key: before[key] for key in now if key != _DERIVES_LAGS and before[key] != now[key]}


def reason_to_republish(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    changed = [key for key in _changed(stored, now) if key in _PRESENTATION]
    return f"{listed(changed)} changed" if changed else None


def reason_to_rebuild(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Say why the changed settings need a rebuild, if they do. Raise if they would alter the numbers."""
    changed = _changed(stored, now)
    # A margin may come and go. One that is moved after looking would be tuned to the result.
    is_moved = changed.get("margin") is not None and now["margin"] is not None
    changed = {
        key: old for key, old in changed.items() if key not in _PRESENTATION or (key == "margin" and is_moved)
    }
    joined = [
        key
        for key in ("forecasts", "forecasts_from", "reference")
        if key in changed and _only_grew(changed[key], now[key], key)
    ]
    if refused := [key for key in changed if key not in (*joined, *_REBUILT_WITHOUT_ASKING)]:
        shown = [f"{key} was {_shown(changed[key])} and is now {_shown(now[key])}" for key in refused]
        raise InputError(
            scrubbed(
                f"The job's settings changed: {'; '.join(shown)}. That would alter the numbers, and tuning "
                "after "
            )
            + "looking voids the guarantee.\nChange them back, or start again with --rebuild."
        )
    if stored.get(_DERIVES_LAGS) and not now[_DERIVES_LAGS]:
        return "the lag is now stated"
    if joined:
        return MODELS_JOINED
    # The state keeps a lasting margin's running maxima, and the alarms' accounts go by the margin.
    if (now["lasting"] or now["champion"]) and "margin" in _changed(stored, now):
        changed["margin"] = None
    return f"{listed(changed)} changed" if changed else None


def only_names_more_models(stored: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Tell whether `forecasts` is the only reason to rebuild. The stored pairs may then be kept after all."""
    changed = set(_changed(stored, now)) - {"skill", "strict", "accept"}
    return changed == {"forecasts"} and not stored.get(_DERIVES_LAGS)


def _only_grew(before: list[Any], after: list[Any], key: str) -> bool:
    """Tell whether a list of models has kept all of its items, in order.

    An empty list of forecasts stands for all the models of a long table, so naming some is not growth.
    """
    return [item for item in after if item in before] == before and bool(before or key == "reference")


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(str(item[0] if isinstance(item, list) else item) for item in value) + "]"
    if value is None:
        return "unset"
    return f"{value:g}" if isinstance(value, float) else str(value)
