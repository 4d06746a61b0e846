"""The statistics on plain arrays: mixtures, boundaries, the fold, bets, alarms, and merging e-values.

Round i of a comparison gives x_i = loss_b - loss_a. The question is whether the expected x has been positive
on average, and the answer must hold however often one looks. The tool is an e-value: the wealth of a bettor
who starts with 1 and cannot expect to gain if the null is true, so that 1 / alpha is reached with a chance of
at most alpha. An interval holds the averages that no such bettor has refuted. See Choe (2023), chapter 3, and
docs/methods.md.

Every statistic is a fold: a compiled kernel feeds rounds, in time order, to a small array of floats, and all
numbers are read from that state. The modules share these letters:

    n, S     the count of usable rounds, and the sum of their x
    lo, hi   the least and the greatest that a round's x could be, known when it is forecast
    V        the variance that a method charges for S
    m(s, v)  a mixture of bets, tuned by rho: the e-value of a sum s with variance v
    h, k     the lag in rounds, and the factor that merging h interleaved streams of rounds costs
    side     the claim that a, or that b, is better; b's side is a's on -x
    trace    a state's numbers after each round of a batch

Start with `_series.Fold`. It makes a `_rule.Rule`, and from that a `_kernels.Kernel`, which drives the fold
in `_average`, `_adaptive` or `_streams`, and reads its state through `_inference` or `_adaptive_inference`.
"""

from savi_spark.stats._alarms import Alarms, Detector
from savi_spark.stats._bets import (
    fixed_lambda_log_e,
    grow_payoff,
    lagged_stopping_time,
    predictable_mixture_interval,
)
from savi_spark.stats._classical import one_look_tests
from savi_spark.stats._merging import average_log_e, calibrate_log_p, e_bh, e_holm
from savi_spark.stats._mixtures import (
    gamma_exponential_boundary,
    gamma_exponential_log_mixture,
    normal_boundary,
    normal_log_mixture,
    robbins_boundary,
    stitching_boundary,
)
from savi_spark.stats._rule import mixture_rho
from savi_spark.stats._series import Fold, Path, Summary, merge_payoffs

__all__ = [
    "Alarms",
    "Detector",
    "Fold",
    "Path",
    "Summary",
    "average_log_e",
    "calibrate_log_p",
    "e_bh",
    "e_holm",
    "fixed_lambda_log_e",
    "gamma_exponential_boundary",
    "gamma_exponential_log_mixture",
    "grow_payoff",
    "lagged_stopping_time",
    "merge_payoffs",
    "mixture_rho",
    "normal_boundary",
    "normal_log_mixture",
    "one_look_tests",
    "predictable_mixture_interval",
    "robbins_boundary",
    "stitching_boundary",
]
