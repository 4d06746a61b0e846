"""A forecast without a lead may be one run, whose totals grow along its valid times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.folding.columns import as_numbers
from savi_spark.sources.grids.descriptions.calendars import HOURS, has_dates, later_by, length_text
from savi_spark.sources.grids.descriptions.coordinates import shown
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.matching.stamps import is_bounded, stamps_of
from savi_spark.sources.grids.matching.totals import SINCE_START, is_since_start, refuse_unless_totals
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import WARNING, InputError

_TIMES_AT_ONCE = 8
# A suspicion needs this many times that never fall, and is settled by the larger number.
_LEAST_TIMES, _ENOUGH_TIMES = 8, 64
# Packing makes a total fall a little. A fall of this share of the values' range is a real one.
_REAL_FALL = 0.002
_FILL = 1e30


class _Rise(NamedTuple):
    """A series that never falls has so many `times`. Its sampled cells `began` and `ended` at these sums."""

    times: int
    began: float
    ended: float


def _cells(stored: Description) -> str:
    """Spell which cells and members a file has, so that files that differ only in time spell them alike."""
    dims = [*stored.other_dims, *filter(None, [stored.member_dim])]
    return repr([(stored.array.sizes.get(dim), stored.values_along(dim)) for dim in dims])


def _in_time_order(every: Sequence[Description]) -> Iterator[Floats]:
    """Read a sample of the first file's cells, a few times at once."""
    cells = _cells(every[0])
    timed = (stored for stored in every if stored.array.size)
    for stored in sorted(timed, key=lambda in_file: np.sort(in_file.when.instants)[0]):
        if _cells(stored) == cells:
            order = np.argsort(stored.when.instants)
            for first in range(0, len(order), _TIMES_AT_ONCE):
                yield stored.sample_at(order[first : first + _TIMES_AT_ONCE])


def _rise(every: Sequence[Description], spec: Spec, *, most_times: float = np.inf) -> _Rise | None:
    """Follow a series through time. Give None as soon as it falls, or if it never rises."""
    count, least, most = 0, np.empty(0), np.empty(0)
    for rows in _in_time_order(every):
        is_code = np.isin(rows.astype(np.float32), np.array(as_numbers(spec.missing), np.float32))
        values = np.where(is_code | (np.abs(rows) > _FILL), np.nan, rows)
        if not count:
            least = most = values[0]
        highest = np.fmax(most, np.fmax.accumulate(values))
        least, most = np.fmin(least, np.fmin.reduce(values)), highest[-1]
        if (highest - values > _REAL_FALL * np.fmax.reduce(most - least)).any():
            return None
        count += len(rows)
        if count >= most_times:
            break
    return _Rise(count, float(np.nansum(least)), float(np.nansum(most))) if (most > least).any() else None


def _is_bare_series(every: Sequence[Description]) -> bool:
    """Tell whether a variable has numbers at valid dates, and neither leads nor bounds."""
    stored = every[0]
    has_valid_dates = has_dates(stored.when.times) and not stored.when.is_start
    says_more = any(in_file.has_lead or is_bounded(in_file) for in_file in every)
    return has_valid_dates and not says_more and stored.array.dtype.kind in "iuf"


def is_running_total(every: Sequence[Description], spec: Spec, hours: float) -> bool:
    """Tell whether a forecast's totals are its differences along time. Raise if it has none over `hours`."""
    if spec.totals != SINCE_START or not _is_bare_series(every) or _rise(every, spec) is None:
        return False
    refuse_unless_totals(every[0])
    times = np.unique(stamps_of(every))
    if not np.isin(later_by(times, np.array(-hours), HOURS), times).any():
        raise InputError(
            f"The times of {every[0].name} ({shown(times)}) make no total over {length_text(hours)}. Give "
            "--accumulate a length that lies between two of them."
        )
    return True


def totals_note(every: Sequence[Description], spec: Spec, hours: float, *, is_running: bool) -> str | None:
    """Say how a forecast's totals are made, wherever that is not simply as the options state."""
    stored = every[0]
    if stored.timing is None:
        return f"{stored.name} has no times to add up, so it is taken as totals over {length_text(hours)}."
    if is_running:
        return (
            f"{stored.name} has no lead, so it is taken as one run, and its totals are differences in time."
        )
    if spec.totals is None:
        return None
    if is_bounded(stored) or is_since_start(every):
        if is_since_start(every) == (spec.totals == SINCE_START):
            return None
        return f"--totals {spec.totals} does not apply to {stored.name}, which says what its values cover."
    if stored.has_lead or spec.totals != SINCE_START:
        return None
    return (
        f"{WARNING} --totals since_start does not apply to {stored.name}, which has no lead and does not "
        "rise as one run's total does. Each value is taken as the total since the time before. If that is "
        "right, give it time bounds. If it holds several runs, give each a file, with its start as the "
        "coordinate forecast_reference_time."
    )


def rising_warnings(
    spec: Spec, models: Mapping[str, Sequence[Description]], outcome: Sequence[Description]
) -> Iterator[str]:
    """Warn of a forecast without a lead that grows like a running total, while its outcome does not."""
    if spec.totals == SINCE_START or not outcome:
        return
    for every in filter(_is_bare_series, models.values()):
        rise = _rise(every, spec, most_times=_ENOUGH_TIMES)
        if rise is None or rise.times < _LEAST_TIMES or abs(rise.began) > rise.ended / 2:
            continue
        if outcome[0].array.dtype.kind in "iuf" and _rise(outcome, spec, most_times=_ENOUGH_TIMES) is None:
            yield (
                f"{WARNING} {every[0].name} only ever rises, as a total since the start of a run does, but "
                "is not taken as one. If it is, pass --totals since_start, and --accumulate with the length "
                "of the totals to compare, as in 24h."
            )
