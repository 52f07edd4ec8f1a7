"""The automatic block length of Politis and White (2004), as corrected by Patton, Politis and White (2009)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sized

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest._utils.validation import as_floats, check_finite

# A series is cut into this many stretches to find their influence, at one evaluation of the statistics each.
_STRETCHES = 200
_FEWEST_ROWS = 4
# The paper's tuning: autocorrelations are over once this many in a row lie within this multiple of √(log₁₀ n / n).
_SHORTEST_RUN = 5
_NEGLIGIBLE = 2


def influence_of_rows(statistics: Callable[[Array], Array], nobs: int, names: Sized) -> Array:
    """Return, for each row of a series, how ``statistics(rows)`` moves without the short stretch around it.

    A block must outlast the dependence in these, which can be far longer than that in the series: returns are
    uncorrelated, and their sizes are not.
    """
    rows = np.arange(nobs)
    stretches = np.array_split(rows, min(nobs, _STRETCHES))
    values = stack(lambda stretch: statistics(np.delete(rows, stretch)), stretches, names)
    moves = np.where(np.isfinite(values), values - statistics(rows), 0.0)
    return np.repeat(moves, [len(stretch) for stretch in stretches], axis=0)


def optimal_length(series: Array, variance_constant: float) -> float:
    """Return the longest of the columns' optimal lengths, which keeps the dependence of every column.

    A length is (2 G² n / D)^(1/3), with G = Σ |k| R(k) and D = `variance_constant` × (Σ R(k))². Both sums
    weight the autocovariances R by a flat-top window.
    """
    values = as_floats(series, "series")
    if values.ndim == 0 or len(values) < _FEWEST_ROWS:
        raise ValueError(f"An automatic block length needs at least {_FEWEST_ROWS} observations.")
    values = values.reshape(len(values), -1)
    check_finite(values, "series")
    nobs = len(values)
    lengths = [_column_length(column, variance_constant) for column in values.T if np.ptp(column) > 0]
    longest_allowed = math.ceil(min(3 * math.sqrt(nobs), nobs / 3))
    return min(max([1.0, *lengths]), longest_allowed)


def _column_length(column: Array, variance_constant: float) -> float:
    nobs = len(column)
    run = max(_SHORTEST_RUN, math.ceil(math.sqrt(math.log10(nobs))))
    widest = math.ceil(math.sqrt(nobs)) + run
    deviations = (column - column.mean()) / np.ptp(column)
    padded = np.append(deviations, np.zeros(widest))
    lags = np.arange(1, widest + 1)
    correlations = np.array([deviations @ padded[lag : lag + nobs] for lag in lags]) / (deviations @ deviations)

    # The window is flat up to the lag at which a run of negligible autocorrelations starts.
    negligible = np.abs(correlations) < _NEGLIGIBLE * math.sqrt(math.log10(nobs) / nobs)
    starts = lags[: widest - run + 1][sliding_window_view(negligible, run).all(axis=1)]
    width = min(2 * starts.min(initial=widest), widest)
    weighted = np.clip(2 * (1 - lags / width), 0, 1) * correlations
    slope = 2 * float(lags @ weighted)
    spectrum = 1 + 2 * float(weighted.sum())
    if spectrum == 0:
        return math.inf
    return (2 * slope**2 * nobs / (variance_constant * spectrum**2)) ** (1 / 3)
