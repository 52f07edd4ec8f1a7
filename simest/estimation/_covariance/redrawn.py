"""The bootstrap covariance that a replication would find, without a bootstrap of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.blending import blend
from simest._utils.linalg import covariance_root
from simest._utils.typing import Array
from simest.estimation._covariance.jackknife import given_regressors, rescaled
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._problem.data_problem import DataProblem


def of_resample(
    data: CovarianceEstimate, rows: Array | None, share: float, rng: np.random.Generator
) -> CovarianceEstimate:
    """Count each unit as often as the resample of `rows` holds it. What has no units varies as for normal data."""
    if not share or data.scheme is None:
        return data
    df = min(data.effective_df, data.density_df)
    if rows is None or data.jackknife is None or data.influences is None:
        return _changed(data, _wishart(data.matrix, df, rng), share)
    of_units = data.influences * data.jackknife.counts(rows) @ data.influences.T
    return _changed(data, of_units + _wishart(data.beyond_influences(data.matrix), df, rng), share)


def of_simulated_sample(
    data: CovarianceEstimate, drawn: DataProblem, of_regressors: list[Array], share: float
) -> CovarianceEstimate:
    """Take the jackknife of a simulated sample."""
    if not share or data.jackknife is None:
        return data
    influences = given_regressors(data.jackknife.influences(drawn, drawn.sample.endog, None), of_regressors)
    return _changed(data, influences @ influences.T + data.beyond_influences(data.matrix), share)


def _changed(data: CovarianceEstimate, matrix: Array, share: float) -> CovarianceEstimate:
    matrix = blend(data.matrix, matrix, share)
    influences = None if data.influences is None else rescaled(data.influences, matrix)
    return replace(data, matrix=matrix, influences=influences)


def _wishart(cov: Array, df: float, rng: np.random.Generator) -> Array:
    """Draw an estimate of `cov` that has `df` degrees of freedom, by Bartlett's decomposition."""
    root = covariance_root(cov)
    df = max(df, len(root) + 1)
    diagonal = np.sqrt(rng.chisquare(df - np.arange(len(root))))
    half = (np.triu(rng.standard_normal((len(root), len(root))), 1) + np.diag(diagonal)) @ root
    return half.T @ half / df
