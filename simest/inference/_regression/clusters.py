"""The wild cluster bootstrap (Cameron, Gelbach and Miller 2008), computed from sums over clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest.inference._regression.ols import Regression, cross_product_factor

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResults

# A combination whose clustered standard error is this small a share of its classical one has none but for rounding.
_NO_VARIANCE = 1e-7


@dataclass(frozen=True)
class Clusters:
    """The cluster of each row, numbered from 0, and the factor by which the fit scales its covariance."""

    codes: Array
    count: int
    correction: float

    @classmethod
    def of(cls, results: RegressionResults, regression: Regression) -> Clusters:
        groups = np.asarray(results.cov_kwds["groups"])
        if groups.ndim != 1:
            raise ValueError(
                "The fit is clustered in two ways, and this bootstrap takes one. Cluster by the dimension that has "
                "fewer clusters."
            )
        codes, labels = pd.factorize(groups[regression.rows])
        if codes.min() < 0:
            raise ValueError("Some of the fit's groups are missing (NaN). Drop those rows, or give them a group.")
        count = len(labels)
        nobs, k = regression.exog.shape
        correction = 1.0
        if results.cov_kwds.get("use_correction", True):
            correction = count / (count - 1) * (nobs - 1) / (nobs - k)
        return cls(codes, count, correction)

    def sums(self, rows: Array) -> Array:
        """Return the sum of the rows in each cluster."""
        return np.column_stack([np.bincount(self.codes, column, self.count) for column in rows.T])


@dataclass(frozen=True)
class ClusteredFit:
    """Least squares for m combinations Cβ, in data whose errors are a residual times its cluster's multiplier.

    With X = QT, every such fit needs only the sums below, so its cost does not grow with the number of rows
    (Roodman, MacKinnon, Nielsen and Webb 2019).

    Attributes
    ----------
    center : ndarray, (m,)
        Cβ at the coefficients that generate the data.
    loadings : ndarray, (m, k)
        A = CT⁻¹.
    scores : ndarray, (clusters, k)
        Q'u within each cluster, for the residuals u at those coefficients.
    leverages : ndarray, (clusters, m, k)
        AQ'Q within each cluster.
    """

    center: Array
    loadings: Array
    scores: Array
    leverages: Array
    correction: float

    @classmethod
    def of(cls, regression: Regression, clusters: Clusters, params: Array, combinations: Array) -> ClusteredFit:
        check_memory(
            clusters.count * combinations.size,
            f"The sums of {clusters.count:,} clusters",
            "Absorb fixed effects by demeaning, or test a linear null.",
        )
        basis = regression.basis
        loadings = np.linalg.solve(regression.exog.T @ basis, combinations.T).T
        resid = regression.endog - regression.exog @ params
        scores = clusters.sums(basis * resid[:, None])
        leverages = np.stack([clusters.sums(basis * (basis @ row)[:, None]) for row in loadings], axis=1)
        return cls(combinations @ params, loadings, scores, leverages, clusters.correction)

    def refit(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the estimates and a factor L of their clustered covariance LL', for each row of `multipliers`."""
        n_clusters, m, k = self.leverages.shape
        moves = multipliers @ self.scores
        fitted = (moves @ self.leverages.reshape(-1, k).T).reshape(-1, n_clusters, m)
        scores = multipliers[:, :, None] * (self.scores @ self.loadings.T) - fitted
        # With fewer clusters than combinations, the last columns stay zero.
        factors = np.zeros((len(multipliers), m, m))
        factors[:, :, :n_clusters] = cross_product_factor(scores)
        return self.center + moves @ self.loadings.T, math.sqrt(self.correction) * factors

    def observed(self) -> tuple[Array, Array]:
        """Return what `refit` does for the data themselves."""
        return self.refit(np.ones((1, len(self.scores))))


def check_testable(clustered: Array, classical: Array, n_clusters: int) -> None:
    """Refuse restrictions that have no clustered variance, given their slopes in both kinds of standard error."""
    if len(clustered) >= n_clusters:
        raise ValueError(
            f"null has {len(clustered)} restrictions, and {n_clusters} clusters can test at most {n_clusters - 1}."
        )
    whitened = np.linalg.solve(cross_product_factor(classical.T), clustered)
    if np.linalg.svd(whitened, compute_uv=False).min() < _NO_VARIANCE:
        raise ValueError(
            "The clustered covariance of null is singular, as it is for the effects of single clusters, so there is "
            "no test. Restrict coefficients that several clusters inform."
        )
