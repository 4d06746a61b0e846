"""The statistics on plain arrays: mixtures, boundaries, the fold, bets, alarms, and merging e-values."""

from savi_spark.stats._bets import fixed_lambda_log_e, grow_payoff, lagged_stopping_time
from savi_spark.stats._boundaries import (
    gamma_exponential_boundary,
    gamma_exponential_log_mixture,
    normal_boundary,
    normal_log_mixture,
    robbins_boundary,
    stitching_boundary,
)
from savi_spark.stats._detector import Alarms, Detector
from savi_spark.stats._iid import predictable_mixture_interval
from savi_spark.stats._merging import average_log_e, calibrate_log_p, e_bh, e_holm
from savi_spark.stats._mixtures import mixture_rho
from savi_spark.stats._series import Fold, Path, Summary, merge_payoffs, one_look_tests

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
