"""Inference that holds whatever the unknown correlations among moments are (Cocci and Plagborg-Møller 2024).

A fit first takes those correlations as zero. A linear function of the moments is given by its `loadings`, and what
is computed here is how much other correlations could add to its variance.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from simest._utils.typing import Array

UNKNOWN_CORRELATIONS = "the worst case over the unknown correlations"
# The bound of Székely and Bakirov (2003) on a quadratic form holds for p-values up to this.
_LARGEST_BOUNDED_PVALUE = 0.215
_MOST_SWEEPS = 1000
_SETTLED = 1e-10


@dataclass(frozen=True, eq=False)
class WorstCase:
    """`scales` has a row for each source without correlations: its moments' standard errors, and zero for others."""

    scales: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __bool__(self) -> bool:
        return len(self.scales) > 0

    @property
    def is_unknown(self) -> Array:
        """Which entries of the moments' covariance are unknown."""
        is_shared = self.scales.T @ self.scales > 0
        return is_shared & ~np.eye(len(is_shared), dtype=bool)

    def added_variances(self, loadings: Array) -> Array:
        """Return what each function gains if the errors of a source all push it the same way."""
        added = np.zeros(len(loadings))
        for scale in self.scales:
            effects = np.abs(loadings) * scale
            added += effects.sum(axis=1) ** 2 - (effects**2).sum(axis=1)
        return added

    def pvalue(self, statistic: float, loadings: Array) -> float:
        """Bound the p-value of the squared length of functions that, with zero correlations, are standard normal."""
        df = len(loadings)
        effects = [(loadings * scale)[:, scale > 0] for scale in self.scales]
        largest_mean = df + sum(_largest_mean(one) - np.sum(one**2) for one in effects)
        by_mean = float(special.chdtrc(1, statistic / largest_mean))
        if df == 1:
            return by_mean
        if by_mean > _LARGEST_BOUNDED_PVALUE:
            by_mean = 1.0
        # Correlations among b moments multiply a variance by at most b. That bound is the tighter one if few of the
        # moments lack them, and its law is near a scaled chi-squared (Satterthwaite 1946).
        cov = np.eye(df) + sum((one.shape[1] - 1) * one @ one.T for one in effects)
        scale = np.sum(cov**2) / np.trace(cov)
        return min(by_mean, float(special.chdtrc(np.trace(cov) / scale, statistic / scale)))


def _largest_mean(effects: Array) -> float:
    """Maximise the mean squared length of ``effects @ e`` over the correlation matrices of e.

    Such a matrix holds the inner products of unit vectors, and each in turn is set to its best value.
    """
    products = effects.T @ effects
    cross = products - np.diag(products.diagonal())
    vectors = np.eye(len(products))
    gain = 0.0
    for _ in range(_MOST_SWEEPS):
        for j, row in enumerate(cross):
            # A small part of the old vector keeps the vectors from collapsing into too few dimensions.
            pull = row @ vectors + 0.1 * np.abs(row).max() * vectors[j]
            if pull.any():
                vectors[j] = pull / np.linalg.norm(pull)
        earlier = gain
        gain = float(np.sum(cross * (vectors @ vectors.T)))
        if gain - earlier <= _SETTLED * np.trace(products):
            break
    return float(np.trace(products)) + gain
