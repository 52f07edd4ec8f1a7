"""Bootstrap intervals for one parameter. Each returns its ends and what, if anything, is wrong with them."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr, ndtri

from simest._utils.typing import Array
from simest.inference.pvalues import tie_tolerance

Interval = tuple[Array, list[str]]


def quantiles(values: Array, levels: Array) -> Interval:
    """Return the (B + 1) × level-th smallest values, which is where a Monte Carlo test starts to reject."""
    tail = max(min(levels.min(), 1 - levels.max()), 1e-9)
    needed = math.ceil(1 / tail - 1 - 1e-6)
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
    if not (0 < bse < np.inf and usable.any()):
        lacking = "no replication has a" if 0 < bse < np.inf else "the fit has no"
        return np.full(2, np.nan), [f'{lacking} standard error, so the interval is NaN. Use method="percentile"']
    ends, problems = basic(estimate, bse * errors[usable] / draws_bse[usable], levels)
    low, high = np.quantile(draws_bse[usable], [0.05, 0.95])
    if high > 10 * low:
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
        return np.full(2, np.nan), [
            'every replication lies on one side of the estimate, so the interval is NaN. Use method="basic"'
        ]
    shift = ndtri(below)
    z = shift + ndtri(levels)
    # Beyond the pole of the transformation the level stays at its limit, 0 or 1.
    ends, more = percentile(estimate, errors, ndtr(shift + z / np.maximum(1 - acceleration * z, 1e-12)))
    return ends, problems + more
