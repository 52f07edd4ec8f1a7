"""Bootstrap intervals for one parameter. Each returns its ends and what, if anything, is wrong with them."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr, ndtri

from simest._utils.typing import Array
from simest.inference.pvalues import tie_tolerance

Interval = tuple[Array, list[str]]

# Standard errors whose 5% and 95% quantiles differ by this factor leave the t ratio far from a pivot.
_UNSTABLE_SE_RATIO = 10
# An estimate with a median bias of this many standard deviations gets a percentile interval that is off by twice
# that, and so covers 91% in place of 95%.
_TOLERATED_BIAS = 0.3
# The chance that the noise of the replications shows a larger bias in some parameter, if all have just that one.
_FALSE_ALARM = 0.025
# Keeps a division by a level, or by a denominator at its pole, finite.
_TINY = 1e-12
_LEVEL_ROUNDING = 1e-6

BIASED = (
    "most replications lie on one side of the estimate. This interval doubles that bias, and covers too little. "
    'Use method="bca" or "basic", which allow for it'
)


def is_median_biased(errors: Array, n_params: int) -> bool:
    """Tell whether clearly too many errors have one sign. Ties, as at a bound, count for neither."""
    tolerance = tie_tolerance(0.0, errors)
    one_sided = max(np.mean(errors > tolerance), np.mean(errors < -tolerance))
    tolerated = ndtr(_TOLERATED_BIAS)
    noise = math.sqrt(tolerated * (1 - tolerated) / len(errors))
    return bool(one_sided > tolerated + ndtri(1 - _FALSE_ALARM / n_params) * noise)


def quantiles(values: Array, levels: Array) -> Interval:
    """Return the (B + 1) × level-th smallest values, which is where a Monte Carlo test starts to reject."""
    tail = max(min(levels.min(), 1 - levels.max()), _TINY)
    needed = math.ceil(1 / tail - 1 - _LEVEL_ROUNDING)
    problems = []
    if len(values) < needed:
        problems.append(
            f"{len(values)} replications are too few, so an end is the most extreme draw and the interval is too "
            "short. Raise reps or alpha"
        )
    return np.quantile(values, levels, method="weibull"), problems


def percentile(estimate: float, errors: Array, levels: Array) -> Interval:
    ends, problems = quantiles(errors, levels)
    return estimate + ends, problems


def basic(estimate: float, errors: Array, levels: Array) -> Interval:
    return percentile(estimate, -errors, levels)


def studentized(estimate: float, errors: Array, levels: Array, bse: float, draws_bse: Array) -> Interval:
    usable = np.isfinite(draws_bse) & (draws_bse > 0)
    if not 0 < bse < np.inf:
        return _undefined("the fit has no standard error", "percentile")
    if not usable.any():
        return _undefined("no replication has a standard error", "percentile")
    ends, problems = basic(estimate, bse * errors[usable] / draws_bse[usable], levels)
    low, high = np.quantile(draws_bse[usable], [0.05, 0.95])
    if high > _UNSTABLE_SE_RATIO * low:
        problems.append(
            f"the replications' standard errors differ {high / low:.0f}-fold, so the t ratio is far from a pivot. "
            'Use method="percentile"'
        )
    if not usable.all():
        problems.append(f"{np.sum(~usable)} of {len(usable)} replications have no standard error and are left out")
    return ends, problems


def bca(estimate: float, errors: Array, levels: Array, acceleration: float) -> Interval:
    problems = []
    if not math.isfinite(acceleration):
        problems.append("the jackknife gave no acceleration, so only the bias is corrected")
        acceleration = 0.0
    # Ties count half, or an estimate with a point mass would look biased.
    ties = np.abs(errors) <= tie_tolerance(0.0, errors)
    below = np.mean(np.where(ties, 0.5, errors < 0))
    if below in (0, 1):
        return _undefined("every replication lies on one side of the estimate", "basic")
    shift = ndtri(below)
    z = shift + ndtri(levels)
    # Beyond the pole of the transformation the level stays at its limit, 0 or 1.
    ends, more = percentile(estimate, errors, ndtr(shift + z / np.maximum(1 - acceleration * z, _TINY)))
    return ends, problems + more


def _undefined(cause: str, other_method: str) -> Interval:
    return np.full(2, np.nan), [f'{cause}, so the interval is NaN. Use method="{other_method}"']
