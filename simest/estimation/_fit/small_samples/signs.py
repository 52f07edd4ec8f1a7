"""Cheap signs that the formulas for large samples will not do.

They look at the contributions of the data and of a few simulated data sets together. A sample that happens to lack
large values looks well behaved, and is just the one in which the formulas fail.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from simest._utils.linalg import centred, pseudo_inverse, quadratic_forms, svd, whiten
from simest._utils.typing import Array
from simest.estimation._covariance.contributions import Dependence, unit_sums
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._problem.data_problem import DataProblem

HEAVY_TAILS = "heavy tails"
# Beyond each of these, formulas miss the level of a 95% interval or a 5% test by about two points.
_MOMENTS_PER_DF = 0.1
_FEW_UNITS = 25
_SKEWNESS = 0.3
_BIAS = 0.35
_SKEWNESS_OF_J = 0.45
_FEW_INDEPENDENT_PERIODS = 14
# The gap between two series is as persistent as each of them, up to a chance factor of about this.
_SLACK_OF_GAPS = 1.5
# So many of the slowest cycles of each series test the HAC estimate.
_SLOW_CYCLES = 4

# A simulated data set, and the covariance that the fit's method finds in it.
SimulatedSet = tuple[Array, CovarianceEstimate]


@dataclass(frozen=True)
class Signs:
    """What speaks against the formulas.

    `effective_units` counts the equal units that would be as informative as the unequal ones. `bias` is that of
    optimal weights in standard errors, by the data's own contributions (Newey and Smith 2004).
    """

    reasons: tuple[str, ...] = ()
    effective_units: float = math.inf
    bias: float = 0.0
    is_persistent: bool = False


def read_signs(
    problem: DataProblem,
    noise: Noise,
    dependence: Dependence,
    sandwich: Sandwich,
    simulated: list[SimulatedSet],
    level: float,
) -> Signs:
    """Examine the data's contributions and the `simulated` data sets. A slow component is tested at `level`."""
    data = noise.data
    assert data.rows is not None
    rows = [data.rows] + [e.rows for _, e in simulated if e.rows is not None and e.rows.shape == data.rows.shape]
    units = dependence.units(problem, len(data.rows), data.block_length)
    sums = [unit_sums(centred(one), units) for one in rows]
    sensitivity = sandwich.sensitivity[sandwich.space.free]
    influences = _standardised(np.array([sensitivity @ one for one in sums]))
    n_overidentifying = len(sandwich.criterion.metric) - sandwich.rank
    effective_units = math.inf if dependence.kind == "hac" else _effective_units(influences)
    is_persistent = problem.is_one_series and _is_persistent(problem.sample.endog, simulated)
    bias, skewness_of_j = _leverage_terms(sums, sandwich)
    effective_df = np.median([data.effective_df, *(estimate.effective_df for _, estimate in simulated)])
    has_slow_part = dependence.kind == "hac" and _misses_slow_part(problem, sensitivity, data, simulated, level)
    signs = {
        "many moments": n_overidentifying > _MOMENTS_PER_DF * effective_df,
        "few effective observations": min(effective_units, effective_df) < _FEW_UNITS,
        HEAVY_TAILS: _skewness(influences) > _SKEWNESS or bias > _BIAS or skewness_of_j > _SKEWNESS_OF_J,
        "empty moments": noise.constants.empty.any(),
        "persistence": is_persistent or has_slow_part,
    }
    reasons = tuple(reason for reason, is_shown in signs.items() if is_shown)
    own_bias = _leverage_terms(sums[:1], sandwich)[0] if reasons or bias > _BIAS / len(sums) else 0.0
    return Signs(reasons, effective_units, own_bias, is_persistent)


def signs_of_influences(influences: Array, sandwich: Sandwich) -> Signs:
    """Examine moments that have no simulated likes, by the ``(m, n_units)`` errors of the units that are known."""
    total = sandwich.moment_cov.data + sandwich.moment_cov.simulation
    rest = total - influences @ influences.T
    whitener = whiten(total).matrix
    values, vectors = np.linalg.eigh(whitener @ rest @ whitener.T)
    root = total @ whitener.T @ vectors * np.sqrt(np.maximum(values, 0) / 2)
    # The other errors count as units in opposite pairs, which have a variance and cause no bias.
    return Signs(bias=_leverage_terms([np.hstack([influences, root, -root])], sandwich)[0])


def _standardised(influences: Array) -> Array:
    """Scale ``(n_sets, k, n_units)`` influences so that their squares sum to one in the average data set."""
    scale = np.sqrt(np.mean(np.sum(influences * influences, axis=2), axis=0))
    return influences / np.where(scale > 0, scale, np.inf)[:, None]


def _skewness(influences: Array) -> float:
    """Return the largest skewness among the estimates."""
    return float(np.abs(np.sum(influences * influences * influences, axis=2).mean(axis=0)).max(initial=0))


def _effective_units(influences: Array) -> float:
    """Return 1 / Σ share², with each unit's share of an estimate's variance (Carter, Schnepel and Steigerwald 2017).

    A product of two data sets' shares keeps what the design gives a unit, and not what chance does.
    """
    n_sets, _, n_units = influences.shape
    if n_sets < 2:
        return float(n_units)
    shares = influences * influences
    products = shares.sum(axis=0) ** 2 - np.sum(shares * shares, axis=0)
    concentration = products.sum(axis=1).max(initial=0) / (n_sets * (n_sets - 1))
    return 1 / max(concentration, 1 / n_units)


def _leverage_terms(sums: list[Array], sandwich: Sandwich) -> tuple[float, float]:
    """Return the bias of optimal weights in standard errors, and the skewness of the combinations that J tests.

    Both are covariances with a unit's leverage among the over-identifying combinations of the contributions.
    """
    if not 0 < sandwich.rank < len(sandwich.criterion.metric):
        return 0.0, 0.0
    metric = sandwich.criterion.metric
    pooled = metric @ np.hstack(sums)
    whitener = whiten(pooled @ pooled.T / len(sums)).matrix
    if len(whitener) <= sandwich.rank:
        return 0.0, 0.0
    jacobian = whitener @ metric @ sandwich.point.jacobian @ sandwich.directions.identified
    over_identifying = svd(jacobian.T)[2][sandwich.rank :] @ whitener @ pooled
    leverage = np.einsum("ij,ij->j", over_identifying, over_identifying)
    sensitivity = sandwich.directions.identified @ pseudo_inverse(jacobian)
    standard_errors = np.linalg.norm(sensitivity, axis=1)
    bias = sensitivity @ whitener @ (pooled @ leverage) / len(sums) / np.where(standard_errors > 0, standard_errors, 1)
    skewness = over_identifying @ leverage / len(sums)
    return float(np.abs(bias).max()), float(np.sqrt(np.mean(skewness**2)))


def _is_persistent(endog: Array, simulated: list[SimulatedSet]) -> bool:
    """Tell whether the series is near a unit root. A trend only looks so, and cancels against a simulated series."""
    if _independent_periods(endog) >= _FEW_INDEPENDENT_PERIODS:
        return False
    gaps = [_independent_periods(endog - other) for other, _ in simulated if other.shape == endog.shape]
    return not gaps or bool(np.median(gaps) < _SLACK_OF_GAPS * _FEW_INDEPENDENT_PERIODS)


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


def _misses_slow_part(
    problem: DataProblem, sensitivity: Array, data: CovarianceEstimate, simulated: list[SimulatedSet], level: float
) -> bool:
    """Tell whether the slowest cycles of the series vary more than their HAC estimates allow.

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
    return bool(np.any(squares > claimed * special.chdtri(df, level / len(sensitivity))))
