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


@dataclass(frozen=True)
class Linear:
    """A value and its influence values, which have mean zero. `floor` is the least standard error to report."""

    value: float
    influence: Array
    floor: float = 0.0

    def __sub__(self, other: Linear) -> Linear:
        return Linear(self.value - other.value, self.influence - other.influence)

    def root(self) -> Linear:
        """Return the square root, by the delta method."""
        root = float(np.sqrt(self.value))
        return Linear(root, self.influence / (2 * root) if root > 0 else self.influence)

    def over(self, other: Linear) -> Linear:
        """Return the ratio, by the delta method."""
        if other.value == 0:
            return Linear(np.nan, np.full(len(self.influence), np.nan))
        ratio = self.value / other.value
        return Linear(ratio, (self.influence - ratio * other.influence) / other.value)


def mean(values: Array) -> Linear:
    """Return the mean."""
    value = float(values.mean())
    return Linear(value, values - value)


def share(events: Array) -> Linear:
    """Return a proportion. Even if all draws agree, or a control explains them all, the next draw may differ."""
    result = mean(events.astype(float))
    return Linear(result.value, result.influence, 1 / len(events))


def check_thresholds(above: float | None, below: float | None) -> list[float]:
    """Return the thresholds that are given."""
    given = [check_number(value, name) for name, value in [("below", below), ("above", above)] if value is not None]
    if given != sorted(given):
        raise ValueError(f"above and below mark two tails, so below ({below:g}) cannot exceed above ({above:g}).")
    return given


def tail_area(values: Array, above: float | None, below: float | None) -> Linear:
    """Return the share of draws in the tails, or without thresholds the share of events."""
    if above is None and below is None:
        if not np.isin(values, (0, 1)).all():
            raise ValueError("Without above or below, the draws must be events: booleans, or 0 and 1.")
        return share(values)
    return share((values > (np.inf if above is None else above)) | (values < (-np.inf if below is None else below)))


def variance(values: Array) -> Linear:
    """Return the unbiased variance."""
    return mean((values - values.mean()) ** 2 * (len(values) / (len(values) - 1)))


def bandwidth(n: int, q: float) -> tuple[float, float]:
    """Return the probabilities around `q` over which a density is measured (Hall and Sheather 1988)."""
    z = special.ndtri(q)
    width = (1.96**2 * 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1) / n) ** (1 / 3)
    width = min(width, 0.9 * q, 0.9 * (1 - q))
    return q - width, q + width


def quantile(values: Array, q: float) -> Linear:
    """Return a quantile. The density in its influence comes from the spacing of two order statistics."""
    low, high = bandwidth(len(values), q)
    lower, value, upper = np.quantile(values, [low, q, high], method="hazen")
    # Spacings over normal scores are nearly constant, so a wide band biases the density little.
    z = special.ndtri([low, q, high])
    sparsity = (upper - lower) / (z[2] - z[0]) * np.sqrt(2 * np.pi) * np.exp(z[1] ** 2 / 2)
    below = rejections(values, value, q)
    influence = (below.mean() - below) * sparsity
    # Ties at the quantile take variance from the indicator, though not from the estimate.
    tied = np.count_nonzero(values == value) > 1
    return Linear(float(value), influence, sparsity * (np.sqrt(q * (1 - q) * len(values)) if tied else 1) / len(values))


def rejections(values: Array, critical: float, rate: float, reference: Array | None = None) -> Array:
    """Return 1 below `critical` and 0 above. Ties get the weight that makes the mean in `reference` equal `rate`."""
    reference = values if reference is None else reference
    ties = np.mean(reference == critical)
    weight = np.clip((rate - np.mean(reference < critical)) / ties, 0, 1) if ties else 1.0
    return (values < critical) + weight * (values == critical)


def corrected_rejections(pvalues: Array, null: Array, size: float) -> Array:
    """Return the rejections of the test whose size among the p-values `null` is exactly `size`."""
    return rejections(pvalues, float(np.quantile(null, size, method="inverted_cdf")), size, null)


def corrected_power(pvalues: Array, null: Array, alpha: float) -> tuple[Linear, Array]:
    """Return the size-corrected power, and the influence of the null's draws through the critical value."""
    low, high = bandwidth(len(null), alpha)
    rise = corrected_rejections(pvalues, null, high).mean() - corrected_rejections(pvalues, null, low).mean()
    critical = mean(corrected_rejections(null, null, alpha))
    return share(corrected_rejections(pvalues, null, alpha)), -rise / (high - low) * critical.influence


def lacks_moment(values: Array, order: int) -> bool:
    """Say whether the tails look too heavy for a finite moment of this order, by Hill's estimator of their index."""
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    distance = np.abs(values - median)
    if upper == lower:
        return False
    # Skewed tails such as the lognormal's fool Hill's estimator, but seldom put a draw this far out.
    dominant = np.sum((distance / distance.max()) ** order) < 4
    if distance.max() < (20 if dominant else 50) * (upper - lower):
        return False
    counts = [k for k in (5, 10, 30, 100) if k <= len(values) // 4]
    largest = np.sort(distance)[::-1]
    # With tail index `order`, the sum of k log excesses times the index is gamma(k).
    return any(special.gammaincc(k, order * np.log(largest[:k] / largest[k]).sum()) < 0.01 for k in counts)


def tail_problem(values: Array, order: int) -> str:
    """Return why a mean (order 1) or a variance (order 2) of these draws cannot be trusted, if so."""
    if not lacks_moment(values, 2 * order):
        return ""
    return (
        f"the tails are so heavy that the {'mean' if order == 1 else 'variance'} or its standard error may not exist, "
        "as with just-identified IV. Use the median and the interquartile range"
    )


def quantile_problem(n: int, q: float) -> str:
    """Return why this quantile of `n` draws cannot be trusted, if so."""
    tail = min(q, 1 - q)
    if tail >= 0.25 or n * tail >= 5 - 1e-9:
        return ""
    return f"fewer than 5 draws lie beyond the {q:g} quantile. Run at least {np.ceil(5 / tail - 1e-6):.0f} replications"
