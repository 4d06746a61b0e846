"""The fold that tests calibration given features.

A forecaster can be calibrated overall, and yet too high on weekends and too low on weekdays. So beside the
plain bets on its errors, there are bets on those errors times terms made from each feature. A bet with the
gain z pays 1 + lambda z, and learns its stake as in `_streams`. One joint bet pays 1 + the sum of w_j z_j
over all the features' bets, with weights that are learnt too, and sum to at most 1/2.

A stream's e-value is the mean of three: that of the plain bets, the mean over the features of each one's
bets, and that of the joint bet. The construction is this project's, and docs/methods.md gives it in full.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from savi_spark.stats._kernels import Shapes, State, StreamKernel
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import A, Fields
from savi_spark.stats._streams import (
    LARGEST_STAKE,
    Gains,
    MergedState,
    Stream,
    finish_round,
    log_mean_exp,
    next_stake,
    settle_bets,
)
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit


class FeatureStream(Stream):
    """One stream, with the log e-values of the test's three parts.

    In the row, the plain bets' log wealth and then their stakes follow.
    """

    log_plain: float
    log_features: float
    log_joint: float


class FeatureGains(Gains):
    beyond_others: float  # The sum of the gains, less what the joint bet's other terms account for.


class FeatureBet(Fields):
    """One bet on a feature, within one stream."""

    has_joined: float
    log_wealth: float
    stake: float
    joint_weight: float


class FeatureArrays(NamedTuple):
    """The arrays of the state. Each starts with the axes of group and pair."""

    main: Floats
    totals: Floats  # By plain bet.
    streams: Floats
    feature_totals: Floats  # By bet on a feature.
    feature_bets: Floats  # By stream and bet.
    feature_log_e: Floats  # By stream and feature.


_MERGED, _STREAM, _STREAM_WIDTH = MergedState.dtype, FeatureStream.dtype, FeatureStream.width
_GAINS, _BET = FeatureGains.dtype, FeatureBet.dtype
# Some bets are equal but for rounding, which must not choose between them.
_DIGITS_THAT_TELL_BETS_APART = 6
_FIRST_PART, _JOINT_WEIGHT = FeatureStream.column("log_plain"), FeatureBet.column("joint_weight")


@inlined
def _log_mean_wealth(bets: Floats) -> float:
    """Give the log of the mean wealth of the bets that have joined, or 0 if none has."""
    top, total, count = -math.inf, 0.0, 0
    for index in range(len(bets)):
        bet: FeatureBet = bets[index].view(_BET)[0]
        if bet.has_joined:
            top = max(top, bet.log_wealth)
    for index in range(len(bets)):
        bet = bets[index].view(_BET)[0]
        if bet.has_joined:
            total += math.exp(bet.log_wealth - top)
            count += 1
    return top + math.log(total / count) if count else 0.0


@inlined
def _settle(gains: Floats, totals: Floats, bets: Floats) -> float:
    """Pay out a usable round, and learn from it. Returns the joint bet's gain."""
    joint = 0.0
    for index in range(len(gains)):
        joint += bets[index, _JOINT_WEIGHT] * gains[index]
    for index in range(len(gains)):
        gain = gains[index]
        if gain != 0:
            bet: FeatureBet = bets[index].view(_BET)[0]
            total: FeatureGains = totals[index].view(_GAINS)[0]
            bet.log_wealth += math.log1p(bet.stake * gain)
            total.total += gain
            total.squares += gain * gain
            total.beyond_others += gain * (1 - (joint - bet.joint_weight * gain))
    return joint


@inlined
def _place(totals: Floats, bets: Floats, firsts: Ints, log_e: Floats) -> None:
    """Set the stakes of the stream's next round.

    A bet joins once its term has had a gain, with the mean wealth of its feature. So the mean is a
    supermartingale however many values of a text are still to come.
    """
    all_weights = 0.0
    for feature in range(len(log_e)):
        for index in range(firsts[feature], firsts[feature + 1]):
            total: FeatureGains = totals[index].view(_GAINS)[0]
            if total.squares == 0:
                continue
            bet: FeatureBet = bets[index].view(_BET)[0]
            if not bet.has_joined:
                bet.has_joined = 1
                bet.log_wealth = log_e[feature]
            bet.stake = next_stake(total.total, total.squares)
            # Taking off one standard deviation keeps most useless terms out.
            bet.joint_weight = next_stake(total.beyond_others - math.sqrt(total.squares), total.squares)
            all_weights += bet.joint_weight
    if all_weights > LARGEST_STAKE:
        for index in range(len(bets)):
            bets[index, _JOINT_WEIGHT] *= LARGEST_STAKE / all_weights


@jit
def fold_feature_bets(
    firsts: Ints,
    levels: Floats,
    arrays: FeatureArrays,
    values: Floats,
    segments: Segments,
    traces: Floats,
) -> None:
    """Feed each segment's rounds to the plain bets, the features' bets and the joint bet.

    The last channels of `values` are the plain gains and then the features' gains. Among the latter, feature
    i has those from `firsts[i]` up to `firsts[i + 1]`.
    """
    plain = arrays.totals.shape[2]
    first_by_feature = values.shape[1] - firsts[-1]
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        for pair in range(len(values)):
            state: MergedState = arrays.main[group, pair].view(_MERGED)[0]
            streams, totals = arrays.streams[group, pair, :lag], arrays.feature_totals[group, pair]
            for i in range(segments.starts[k], segments.stops[k]):
                x, turn = values[pair, 0, i], int(state.position) % lag
                row, bets = streams[turn], arrays.feature_bets[group, pair, turn]
                stream: FeatureStream = row[:_STREAM_WIDTH].view(_STREAM)[0]
                log_e = arrays.feature_log_e[group, pair, turn]

                log_wealth = row[_STREAM_WIDTH : _STREAM_WIDTH + plain]
                stakes = row[_STREAM_WIDTH + plain :]
                plain_gains = values[pair, first_by_feature - plain : first_by_feature, i]
                settle_bets(True, x, plain_gains, arrays.totals[group, pair], log_wealth, stakes)
                if not math.isnan(x):
                    stream.log_joint += math.log1p(_settle(values[pair, first_by_feature:, i], totals, bets))
                    for feature in range(len(log_e)):
                        log_e[feature] = _log_mean_wealth(bets[firsts[feature] : firsts[feature + 1]])
                    stream.log_plain = log_mean_exp(log_wealth)
                    stream.log_features = log_mean_exp(log_e)
                    stream.log_e[A] = log_mean_exp(row[_FIRST_PART:_STREAM_WIDTH])
                _place(totals, bets, firsts, log_e)
                finish_round(state, streams, 1, levels[k], x, traces[pair], i)


class FeatureEvidence(NamedTuple):
    log_e: Floats  # This has a column for each feature.
    richest_bet: Ints  # Each feature's most successful bet, numbered among the bets of all the features.
    gains: Floats  # The sum of each bet's gains.


@dataclass(frozen=True)
class FeatureKernel(StreamKernel):
    alpha: float
    plain_bets: int
    feature_bets: tuple[int, ...]  # The number of bets on each feature.

    @property
    def _firsts(self) -> Ints:
        return np.cumsum([0, *self.feature_bets])

    def p_level(self) -> float:
        return self.alpha

    def shapes(self, lag: int) -> Shapes:
        bets = sum(self.feature_bets)
        return {
            "main": (MergedState.width,),
            "totals": (self.plain_bets, Gains.width),
            "streams": (lag, FeatureStream.width + 2 * self.plain_bets),
            "feature_totals": (bets, FeatureGains.width),
            "feature_bets": (lag, bets, FeatureBet.width),
            "feature_log_e": (lag, len(self.feature_bets)),
        }

    def feed(self, state: State, values: Floats, segments: Segments, traces: Floats, every: int) -> None:
        arrays = FeatureArrays(*(state[name] for name in FeatureArrays._fields))
        fold_feature_bets(self._firsts, self.levels(segments.lags), arrays, values, segments, traces)

    def evidence(self, state: State, groups: Ints, pairs: Ints, lags: Ints) -> FeatureEvidence:
        """Give each feature's evidence, averaged over the streams, for these groups and pairs."""
        bets = FeatureBet.of(state["feature_bets"][groups, pairs])
        is_stream = np.arange(bets.shape[1]) < lags[:, None]
        log_e = np.where(is_stream[..., None], state["feature_log_e"][groups, pairs], -np.inf)
        wealth = np.logaddexp.reduce(np.where(bets["has_joined"] > 0, bets["log_wealth"], -np.inf), axis=1)
        wealth = wealth.round(_DIGITS_THAT_TELL_BETS_APART)
        richest = [
            first + (wealth[:, first:end].argmax(axis=1) if end > first else np.zeros_like(groups))
            for first, end in itertools.pairwise(self._firsts)
        ]
        return FeatureEvidence(
            np.logaddexp.reduce(log_e, axis=1) - np.log(lags)[:, None],
            np.column_stack(richest),
            FeatureGains.of(state["feature_totals"][groups, pairs])["total"],
        )
