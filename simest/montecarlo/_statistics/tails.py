"""Whether the tails of the draws can support a moment or a quantile."""

from __future__ import annotations

import numpy as np
from scipy import special

from simest._utils.typing import Array

_MOMENTS = {1: "mean", 2: "variance", 3: "skewness", 4: "kurtosis"}
# Skewed tails such as the lognormal's fool Hill's estimator, but seldom put a draw this many interquartile ranges
# from the median. The nearer limit applies if the largest draw makes up more than the given share of the moment.
_FAR_OUT = 50
_FAR_OUT_IF_DOMINANT = 20
_DOMINANT_SHARE = 0.25
# Hill's estimator is tried on these numbers of extreme draws, and at this level each.
_TAIL_COUNTS = (5, 10, 30, 100)
_TAIL_LEVEL = 0.01
# With fewer draws beyond a quantile, the spacing that gives its standard error is mostly noise.
_DRAWS_BEYOND = 5
# Quartiles and the median are reported from any number of draws.
_CENTRAL = 0.25
# Allows for 100 * 0.05 not being exactly 5.
_ROUNDING = 1e-6


def lacks_moment(values: Array, order: int) -> bool:
    """Say whether the tails look too heavy for a finite moment of this order, by Hill's estimator of their index."""
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    if upper == lower:
        return False
    distance = np.abs(values - median)
    share_of_largest = 1 / np.sum((distance / distance.max()) ** order)
    far_out = _FAR_OUT_IF_DOMINANT if share_of_largest > _DOMINANT_SHARE else _FAR_OUT
    if distance.max() < far_out * (upper - lower):
        return False
    largest = np.sort(distance)[::-1]
    for count in _TAIL_COUNTS:
        if count > len(values) // 4:
            break
        # With tail index `order`, the sum of the log excesses times the index is gamma(count).
        excesses = np.log(largest[:count] / largest[count]).sum()
        if special.gammaincc(count, order * excesses) < _TAIL_LEVEL:
            return True
    return False


def moment_problem(values: Array, order: int) -> str:
    """Return why a moment of these draws cannot be trusted, if so. Its standard error needs twice the order."""
    if not lacks_moment(values, 2 * order):
        return ""
    return (
        f"the tails are so heavy that the {_MOMENTS[order]} or its standard error may not exist, as with "
        "just-identified IV. Use the median and the interquartile range"
    )


def quantile_problem(reps: int, q: float) -> str:
    """Return why this quantile of `reps` draws cannot be trusted, if so."""
    tail = min(q, 1 - q)
    needed = np.ceil(_DRAWS_BEYOND / tail - _ROUNDING)
    if tail >= _CENTRAL or reps >= needed:
        return ""
    return f"fewer than {_DRAWS_BEYOND} draws lie beyond the {q:g} quantile. Run at least {needed:.0f} replications"
