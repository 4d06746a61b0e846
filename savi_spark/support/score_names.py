"""The names that people type for a score. This file imports nothing, so that the options may use it."""

from __future__ import annotations

_ALIASES = {
    "ranked_probability": "rps",
    "weighted_interval": "wis",
    "logarithmic": "log",
    "log_loss": "log",
    "logloss": "log",
    "cross_entropy": "log",
    "mae": "absolute",
    "quantile": "pinball",
}


def score_name(text: str) -> str:
    """The one name of a score, without its parameters."""
    name = text.partition(":")[0].strip().lower().replace("-", "_")
    return _ALIASES.get(name, name)
