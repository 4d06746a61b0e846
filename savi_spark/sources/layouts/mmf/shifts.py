"""A shift is the number of steps from one window's start to another's. Their shared actuals show it.

That needs no calendar, so it holds for trading days too. Wherever the actuals leave a shift in doubt, the
least one counts, since that gives the longest lag.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from savi_spark.sources.layouts.mmf.windows import ROUNDING
from savi_spark.support.arrays import Bools, Floats, Ints

# So many actuals are the same ones, revised, if they differ by less than this share of their own changes.
_LEAST_REVISED, _REVISION = 4, 0.1

# A link leads from one start to a later one. Each is given by its position among all the starts.
Link: TypeAlias = tuple[int, int]


class Pairs(NamedTuple):
    """Each pair is two successive windows of one series and model, with their starts and their actuals."""

    earlier_starts: Floats
    later_starts: Floats
    earlier: Floats
    later: Floats
    # Only such a pair can refute a shift, since a later run may have other actuals altogether.
    is_of_one_run: Bools

    @property
    def gaps(self) -> Floats:
        return self.later_starts - self.earlier_starts

    def differences(self, shift: int) -> Floats:
        """Give the differences of the actuals that each pair shares at a shift, without rounding errors."""
        ends = self.earlier[:, shift:]
        sizes = np.abs(ends - self.later[:, :-shift])
        return np.where(sizes <= ROUNDING * np.abs(ends), 0.0, sizes)


def _occurs_once(rows: Floats) -> Bools:
    order = np.argsort(rows, axis=1)
    is_new = np.diff(np.take_along_axis(rows, order, axis=1), axis=1, prepend=-np.inf, append=np.inf) != 0
    once = np.empty(rows.shape, dtype=bool)
    np.put_along_axis(once, order, is_new[:, :-1] & is_new[:, 1:], axis=1)
    return once


class Shifts:
    """Each pair is shifted by `least` steps or more. The windows' length stands for no overlap.

    That shift `is_shown` if distinctive actuals agree at it, and it `is_certain` if no other overlap fits.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs
        count, length = pairs.earlier.shape
        shown, unrefuted = np.zeros((count, length), dtype=bool), np.ones((count, length), dtype=bool)
        is_distinctive, changes = _occurs_once(pairs.earlier), np.abs(np.diff(pairs.earlier, axis=1))
        for shift in range(1, length):
            differences = pairs.differences(shift)
            agreeing, differing = (differences == 0).sum(axis=1), (differences > 0).sum(axis=1)
            marks = ((differences == 0) & is_distinctive[:, shift:]).sum(axis=1)
            is_near = np.nansum(differences, axis=1) < _REVISION * np.nansum(changes[:, shift:], axis=1)
            is_revised = is_near & (differing >= _LEAST_REVISED)
            shown[:, shift - 1] = ((marks > 1) & (agreeing > differing)) | is_revised
            unrefuted[:, shift - 1] = differing == 0
        possible = shown | unrefuted
        self.least: Ints = possible.argmax(axis=1) + 1
        self.is_shown: Bools = shown[np.arange(count), self.least - 1]
        self.is_certain: Bools = possible[:, :-1].sum(axis=1) <= 1
        # Where most windows overlap, those that are no further apart and seem not to may have been revised.
        mostly_overlap = 2 * self.is_shown.sum() > count
        widest = pairs.gaps[self.is_shown & self.is_certain].max(initial=0)
        may_be_revised = mostly_overlap & (self.least == length) & (pairs.gaps <= widest)
        self._is_usable = self.is_shown | (pairs.is_of_one_run & ~may_be_revised)

    def by_link(self, starts: Floats) -> tuple[dict[Link, int], set[Link]]:
        """Give the least shift of each link that any pair speaks of, and the links where it is certain.

        A series that leaves the shift in doubt, as one without sales does, gives way to those that do not.
        """
        pairs = pl.DataFrame(
            {
                "first": starts.searchsorted(self._pairs.earlier_starts),
                "second": starts.searchsorted(self._pairs.later_starts),
                "least": self.least,
                "is_certain": self.is_certain,
            }
        ).filter(self._is_usable)
        certain = pl.col("least").filter("is_certain").min()
        links = pairs.group_by("first", "second").agg(
            certain.fill_null(pl.col("least").min()), pl.col("is_certain").any()
        )
        least = {(first, second): shift for first, second, shift, _ in links.rows()}
        return least, set(links.filter("is_certain").select("first", "second").rows())


def counted_lags(shifts: Mapping[Link, int], starts: int, longest: int) -> Ints:
    """Count, for each horizon, the most windows that may start within that many steps.

    Two starts are at least as far apart as any chain of links between them adds up to.
    """
    by_span = {1: np.zeros(starts)}
    for (first, second), shift in shifts.items():
        by_span.setdefault(second - first, np.zeros(starts))[first] = shift
    # Entry k has the least number of steps from each start to the kth after it.
    distances = [np.zeros(starts)]
    while (ahead := len(distances)) < starts and distances[-1].min() < longest:
        chains = [
            distances[ahead - span][: starts - ahead] + last_links[ahead - span : starts - span]
            for span, last_links in by_span.items()
            if span <= ahead
        ]
        distances.append(np.max(chains, axis=0))
    return np.searchsorted([own.min() for own in distances], np.arange(1, longest + 1))
