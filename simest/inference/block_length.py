"""The automatic block length of Politis and White (2004), as corrected by Patton, Politis and White (2009)."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite


def optimal_length(series: Array, variance_constant: float) -> float:
    """Return the longest of the columns' optimal lengths, which keeps the dependence of every column.

    A length is (2 G² n / D)^(1/3), with G = Σ |k| R(k) and D = `variance_constant` × (Σ R(k))². Both sums
    weight the autocovariances R by a flat-top window.
    """
    values = as_floats(series, "series")
    if values.ndim == 0 or len(values) < 4:
        raise ValueError("An automatic block length needs at least 4 observations.")
    values = values.reshape(len(values), -1)
    check_finite(values, "series")
    nobs = len(values)
    lengths = [_column_length(column, variance_constant) for column in values.T if np.ptp(column) > 0]
    return min(max([1.0, *lengths]), math.ceil(min(3 * math.sqrt(nobs), nobs / 3)))


def _column_length(column: Array, variance_constant: float) -> float:
    nobs = len(column)
    run = max(5, math.ceil(math.sqrt(math.log10(nobs))))
    widest = math.ceil(math.sqrt(nobs)) + run
    deviations = (column - column.mean()) / np.ptp(column)
    padded = np.append(deviations, np.zeros(widest))
    lags = np.arange(1, widest + 1)
    correlations = np.array([deviations @ padded[lag : lag + nobs] for lag in lags]) / (deviations @ deviations)

    # The window is flat up to the lag at which a run of negligible autocorrelations starts.
    negligible = np.abs(correlations) < 2 * math.sqrt(math.log10(nobs) / nobs)
    starts = lags[: widest - run + 1][sliding_window_view(negligible, run).all(axis=1)]
    width = min(2 * starts[0], widest) if len(starts) else widest
    weighted = np.clip(2 * (1 - lags / width), 0, 1) * correlations
    slope, spectrum = 2 * float(lags @ weighted), 1 + 2 * float(weighted.sum())
    if spectrum == 0:
        return math.inf
    return (2 * slope**2 * nobs / (variance_constant * spectrum**2)) ** (1 / 3)
