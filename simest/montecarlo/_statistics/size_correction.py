"""Power at the critical value that the draws under the null give (Kiviet 2012, section 4.2).

Small values reject, as p-values do.
"""

from __future__ import annotations

import numpy as np

from simest._utils.typing import Array
from simest.montecarlo._statistics import influence
from simest.montecarlo._statistics.influence import Statistic

# A p-value computed as 1 - cdf has no digits left this close to 0 or 1, and software often clips one here.
_NO_DIGITS = 1e-15

ROUNDED_PVALUES = (
    "p-values under the null round to 0 or 1 at the critical value, so their order is lost and size cannot be "
    "corrected. Compute them with sf in place of 1 - cdf, or measure the statistic itself with tail="
)


def critical_value(null: Array, size: float) -> float:
    """Return the largest value that rejects in the test of this size."""
    return float(np.quantile(null, size, method="inverted_cdf"))


def rejections(values: Array, null: Array, size: float) -> Array:
    """Return the rejections of the test whose size among the draws `null` is exactly `size`."""
    return influence.at_or_below(values, critical_value(null, size), size, reference=null)


def is_rounded(null_pvalues: Array, size: float) -> bool:
    """Say whether the critical p-value is tied by rounding. Other ties belong to a discrete test, and are shared."""
    critical = critical_value(null_pvalues, size)
    at_an_end = critical <= _NO_DIGITS or critical >= 1 - _NO_DIGITS
    tied = critical <= 0 or np.count_nonzero(null_pvalues == critical) > 1
    return bool(at_an_end and tied)


def corrected_power(values: Array, null: Array, alpha: float) -> tuple[Statistic, Array]:
    """Return the size-corrected power, and the influence of the null's draws through the critical value."""
    low, high = influence.quantile_band(len(null), alpha)
    slope = (rejections(values, null, high).mean() - rejections(values, null, low).mean()) / (high - low)
    size = influence.mean(rejections(null, null, alpha))
    return influence.share(rejections(values, null, alpha)), -slope * size.influence
