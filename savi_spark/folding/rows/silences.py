"""The fold counts the rounds since each model's last forecast, since no alarm sees one that has stopped."""

from __future__ import annotations

import numpy as np

from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import jit

_LEAST_SILENCE = 3


class Silence(Fields):
    rounds: float  # These have begun since that of the model's last forecast.
    longest: float  # This is the most rounds that it has missed before, and then come back.
    has_forecast: float


_DTYPE = Silence.dtype


@jit
def count_silence(states: Floats, model: int, is_absent: Bools, begins: Bools, rows: Segments) -> None:
    """Add rows to one model's states. `is_absent` may be empty if the model has every forecast."""
    for k in range(len(rows.slots)):
        state: Silence = states[rows.slots[k], model].view(_DTYPE)[0]
        for i in range(rows.starts[k], rows.stops[k] if len(is_absent) else rows.starts[k] + 1):
            state.rounds += begins[i]
            if not (len(is_absent) and is_absent[i]):
                state.longest = max(state.longest, state.rounds - 1) * state.has_forecast
                state.rounds, state.has_forecast = 0.0, 1.0


def have_stopped(states: Floats) -> Bools:
    """Tell which models have been silent for far longer than ever before, while others went on.

    `states` has the axes group and model.
    """
    silence = Silence.of(states)
    # Rows without any forecast, such as those of days to come, are no sign of one model's end.
    missed = silence["rounds"] - silence["rounds"].min(axis=1, keepdims=True) * (states.shape[1] > 1)
    return np.asarray((silence["has_forecast"] > 0) & (missed >= _LEAST_SILENCE * (silence["longest"] + 1)))
