"""Means of contributions that have sampling weights, or holes."""

from __future__ import annotations

import numpy as np

from simest._utils.typing import Array


def weighted_means(rows: Array, weights: Array | None) -> Array:
    """Average each column over the rows that have a value. A column without any has the mean NaN."""
    if weights is None:
        weights = np.ones(len(rows))
    is_seen = ~np.isnan(rows)
    with np.errstate(invalid="ignore"):
        return weights @ np.where(is_seen, rows, 0.0) / (weights @ is_seen)


def influence_rows(rows: Array, weights: Array | None) -> Array:
    """Return finite rows whose plain mean is `weighted_means`, and has the same sampling error.

    A weighted mean is a ratio. With d = 1 where h is seen, its influence function is w d (h − mean) / mean(w d).
    """
    if weights is None:
        weights = np.ones(len(rows))
    is_seen = ~np.isnan(rows)
    means = weighted_means(rows, weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.where(is_seen, rows - means, 0.0)
        return means + weights[:, None] * deviations * (len(rows) / (weights @ is_seen))
