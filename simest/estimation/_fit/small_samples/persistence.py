"""Whether a series is so persistent that a HAC covariance and normal intervals fail."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from simest._utils.linalg import centred, quadratic_forms
from simest._utils.typing import Array
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._fit.small_samples.samples import SimulatedSet
from simest.estimation._problem.data_problem import DataProblem

# The gap between two series is as persistent as each of them, up to a chance factor of about this.
_SLACK_OF_GAPS = 1.5
# This many of the slowest cycles of each series test the HAC estimate.
_SLOW_CYCLES = 4


def independent_periods(endog: Array, simulated: list[SimulatedSet]) -> float:
    """Return how many independent observations the series is worth. A trend cancels against a simulated series."""
    gaps = [_independent_periods(endog - other) for other, _ in simulated if other.shape == endog.shape]
    return max(_independent_periods(endog), float(np.median(gaps)) / _SLACK_OF_GAPS if gaps else 0.0)


def _independent_periods(endog: Array) -> float:
    """Return how many independent observations would give the most persistent series' mean as exactly."""
    series = endog.reshape(len(endog), -1)
    if np.isnan(series).any():
        series = np.where(np.isnan(series), np.nanmean(series, axis=0), series)
    autocorrelation = max([0.0, *(one[1:] @ one[:-1] / (one @ one) for one in centred(series) if one.any())])
    return len(endog) * (1 - autocorrelation) / (1 + autocorrelation)


@functools.lru_cache(maxsize=1)
def _slow_cosines(n_rows: int) -> Array:
    """Return weights whose squares sum to 1 / n, as those of a mean do."""
    phases = np.pi * np.outer(np.arange(1, _SLOW_CYCLES + 1), np.arange(n_rows) + 0.5) / n_rows
    return np.sqrt(2) / n_rows * np.cos(phases)


def slow_part_pvalue(
    problem: DataProblem, sensitivity: Array, data: CovarianceEstimate, simulated: list[SimulatedSet]
) -> float:
    """Test whether the slowest cycles of the series vary more than their HAC estimates allow.

    Without a slow part, each cosine projection has the variance of the mean (Müller and Watson 2008).
    """
    estimates = [data, *(estimate for _, estimate in simulated)]
    cycles = []
    for estimate in estimates:
        assert estimate.rows is not None
        cycles.append(_slow_cosines(len(estimate.rows)) @ (estimate.rows @ sensitivity.T))
    squares = np.sum(np.vstack(cycles) ** 2, axis=0)
    df = _SLOW_CYCLES * len(estimates)
    if len(simulated) > 1:
        means = problem.statistics_of(np.array([endog for endog, _ in simulated])) @ sensitivity.T
        squares += len(means) * means.var(axis=0)
        df += len(means) - 1
    claimed = np.mean([quadratic_forms(sensitivity, estimate.matrix) for estimate in estimates], axis=0)
    ratio = np.max(squares / np.where(claimed > 0, claimed, np.inf))
    return len(sensitivity) * float(special.chdtrc(df, ratio))
