"""Statistics of draws with their influence values, from which every standard error follows.

To first order a statistic's Monte Carlo error is the mean of one term per replication. The terms' variance gives the
standard error, their differences give paired comparisons, and their regression on controls reduces the variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest._utils.validation import check_number

# Hall and Sheather's bandwidth is the best one for an interval at this normal quantile.
_Z_95 = 1.96
# The band around a quantile covers at most this share of the way to either end of the distribution.
_WIDEST_BAND = 0.9


@dataclass(frozen=True)
class Statistic:
    """A value and its influence values, which have mean zero. `least_se` is the least standard error to report."""

    value: float
    influence: Array
    least_se: float = 0.0

    def __sub__(self, other: Statistic) -> Statistic:
        return Statistic(self.value - other.value, self.influence - other.influence)

    def root(self) -> Statistic:
        """Return the square root, by the delta method."""
        root = float(np.sqrt(self.value))
        if root == 0:
            return Statistic(root, self.influence)
        return Statistic(root, self.influence / (2 * root))

    def over(self, other: Statistic) -> Statistic:
        """Return the ratio, by the delta method."""
        if other.value == 0:
            return undefined(len(self.influence))
        ratio = self.value / other.value
        return Statistic(ratio, (self.influence - ratio * other.influence) / other.value)


def undefined(reps: int) -> Statistic:
    """Return a statistic that these draws do not determine."""
    return Statistic(np.nan, np.full(reps, np.nan))


def mean(values: Array) -> Statistic:
    """Return the mean."""
    value = float(values.mean())
    return Statistic(value, values - value)


def share(events: Array) -> Statistic:
    """Return a proportion. Even if all draws agree, or a control explains them all, the next draw may differ."""
    result = mean(events.astype(float))
    return Statistic(result.value, result.influence, least_se=1 / len(events))


def check_thresholds(above: float | None, below: float | None) -> list[float]:
    """Return the thresholds that are given, the lower one first."""
    given = [check_number(value, name) for name, value in [("below", below), ("above", above)] if value is not None]
    if given != sorted(given):
        raise ValueError(f"above and below mark two tails, so below ({below:g}) cannot exceed above ({above:g}).")
    return given


def tail_area(values: Array, above: float | None, below: float | None) -> Statistic:
    """Return the share of draws in the tails, or without thresholds the share of events."""
    if above is None and below is None:
        if not np.isin(values, (0, 1)).all():
            raise ValueError("Without above or below, the draws must be events: booleans, or 0 and 1.")
        return share(values)
    events = np.zeros(len(values), dtype=bool)
    if above is not None:
        events |= values > above
    if below is not None:
        events |= values < below
    return share(events)


def variance(values: Array) -> Statistic:
    """Return the unbiased variance."""
    return mean((values - values.mean()) ** 2 * (len(values) / (len(values) - 1)))


def standardized_moment(values: Array, order: int) -> Statistic:
    """Return the skewness (order 3) or the kurtosis (order 4).

    The influence values come from the jackknife. The delta method understates the error of these two, which rest
    on a few extreme draws.
    """
    reps = len(values)
    # Each sample that leaves one draw out must still vary.
    ordered = np.sort(values)
    if ordered[0] == ordered[-2] or ordered[1] == ordered[-1]:
        return undefined(reps)
    scores = (values - values.mean()) / values.std()
    raw = [(np.sum(scores**power) - scores**power) / (reps - 1) for power in range(order + 1)]

    def central(degree: int) -> Array:
        return np.sum([special.comb(degree, k) * raw[k] * (-raw[1]) ** (degree - k) for k in range(degree + 1)], axis=0)

    left_out = central(order) / np.maximum(central(2), np.finfo(float).eps) ** (order / 2)
    return Statistic(float(np.mean(scores**order)), (reps - 1) * (left_out.mean() - left_out))


def quantile_band(reps: int, q: float) -> tuple[float, float]:
    """Return the probabilities around `q` over which a density is measured (Hall and Sheather 1988)."""
    z = special.ndtri(q)
    squared_density = np.exp(-(z**2)) / (2 * np.pi)
    width = (_Z_95**2 * 1.5 * squared_density / (2 * z**2 + 1) / reps) ** (1 / 3)
    width = min(width, _WIDEST_BAND * q, _WIDEST_BAND * (1 - q))
    return q - width, q + width


def sample_quantile(values: Array, q: float) -> float:
    """Return the quantile that every measure uses."""
    return float(np.quantile(values, q, method="hazen"))


def quantile(values: Array, q: float) -> Statistic:
    """Return a quantile. The density in its influence comes from the spacing of two order statistics."""
    reps = len(values)
    low, high = quantile_band(reps, q)
    lower, value, upper = np.quantile(values, [low, q, high], method="hazen")
    # Spacings over normal scores are nearly constant, so a wide band biases the density little.
    z_low, z, z_high = special.ndtri([low, q, high])
    sparsity = (upper - lower) / (z_high - z_low) * np.sqrt(2 * np.pi) * np.exp(z**2 / 2)
    below = at_or_below(values, value, q, reference=values)
    least_se = sparsity / reps
    if np.count_nonzero(values == value) > 1:
        # Ties at the quantile take variance from the indicator, though not from the estimate.
        least_se = sparsity * np.sqrt(q * (1 - q) / reps)
    return Statistic(float(value), (below.mean() - below) * sparsity, least_se)


def at_or_below(values: Array, limit: float, rate: float, reference: Array) -> Array:
    """Return 1 below `limit` and 0 above. Ties get the weight that makes the mean in `reference` equal `rate`."""
    ties = np.mean(reference == limit)
    weight = 1.0
    if ties:
        weight = np.clip((rate - np.mean(reference < limit)) / ties, 0, 1)
    return (values < limit) + weight * (values == limit)


def coverage_of_mean(values: Array, lower: Array, upper: Array) -> Statistic:
    """Return the share of intervals that hold the mean of `values`, allowing for the error of that mean."""
    centre = mean(values)

    def covers(point: float) -> Array:
        return (lower <= point) & (point <= upper)

    covered = share(covers(centre.value))
    # Silverman's bandwidth, for the slope of coverage in the point that is covered.
    spread = np.ptp(np.quantile(values, [0.25, 0.75])) / (2 * special.ndtri(0.75))
    step = spread * len(values) ** -0.2
    if step == 0:
        return covered
    slope = (covers(centre.value + step).mean() - covers(centre.value - step).mean()) / (2 * step)
    return Statistic(covered.value, covered.influence + slope * centre.influence, covered.least_se)
