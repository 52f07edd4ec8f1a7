"""The plain numbers and text of a fit, which are all that is saved."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simest._utils.linalg import quadratic_forms
from simest._utils.typing import Array
from simest.estimation._intervals.criterion import EmulatedCriterion
from simest.estimation._report.reference import CovarianceNoise, Reference
from simest.estimation._worst_case import WorstCase
from simest.models.vectors import Vector


def fields_of(criterion: EmulatedCriterion) -> dict[str, Any]:
    """Return the fields of a record that hold an emulator whose values are all parameters."""
    return {
        "region_params": criterion.points.values,
        "region_residuals": criterion.points.residuals,
        "region_margins": criterion.points.margins,
        "region_residual_cov": criterion.noise.residuals,
        "region_slope_noise": criterion.noise.slopes,
        "region_misfit": criterion.noise.misfit,
    }


class Minima(NamedTuple):
    """The distinct ends of the searches, best first."""

    params: Array
    criterion: Array
    n_starts: Array
    converged: Array


@dataclass(frozen=True)
class Record:
    """A fit without its data and functions. Matrices over parameters include the fixed ones, as zeros.

    `fixed` names the `calibrated` parameters too, which do have a variance. Covariances take unknown correlations as
    zero. `response` is the `sensitivity` with what a misfit adds to it.

    A row of `minima` holds the parameters and then the other fields of `Minima`. A row of `path` holds the parameters
    and the criterion. The fields of the `region` are the points and the noise of an `EmulatedCriterion`.
    """

    estimator: str
    model: str
    statistics: str
    draws: str
    weights: str
    covariance: str
    adjustment: str
    nobs: int | None
    n_groups: int | None
    n_sim: int
    n_simulations: int
    n_failed: int
    seed: int
    converged: bool
    smooth: bool
    notes: list[str]
    names: list[str]
    fixed: list[str]
    free: list[str]
    at_bound: list[str]
    moment_names: list[str]
    criterion: float
    j_statistic: float
    j_df: int
    rank: int
    params: Array
    cov: Array
    cov_noise: Array
    params_unadjusted: Array
    cov_unadjusted: Array
    observed: Array
    fitted: Array
    cov_data: Array
    cov_simulation: Array
    weight_root: Array
    whitener: Array
    jacobian: Array
    tangent: Array
    sensitivity: Array
    minima: Array
    path: Array
    # A field that older files lack has a default, which is what it was in their fits.
    n_evaluations: int | None = None
    weights_reason: str = ""
    misspecified: bool = False
    j_pvalue: float = math.nan
    j_distribution: str = ""
    reference_df: float = math.inf
    noisy_cov: Array = field(default_factory=lambda: np.empty((0, 0)))
    noisy_cov_changes: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    noisy_cov_least_df: float = 1.0
    reference_reasons: list[str] = field(default_factory=list)
    vectors: tuple[Vector, ...] = ()
    calibrated: list[str] = field(default_factory=list)
    cov_sampling: Array = field(default_factory=lambda: np.empty((0, 0)))
    calibration_effects: Array = field(default_factory=lambda: np.empty((0, 0)))
    scales_without_correlations: Array = field(default_factory=lambda: np.empty((0, 0)))
    response: Array = field(default_factory=lambda: np.empty((0, 0)))
    emulator: str = ""
    emulator_points: int = 0
    emulator_error: float = math.nan
    replicated_errors: Array = field(default_factory=lambda: np.empty((0, 0)))
    replicated_covs: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    replicated_share: float = 1.0
    misfit_allowance: float = 1.0
    bounds: Array = field(default_factory=lambda: np.empty((0, 2)))
    profile_share: float = 0.0
    region_evaluations: int = 0
    region_has_settled: bool = True
    region_params: Array = field(default_factory=lambda: np.empty((0, 0)))
    region_residuals: Array = field(default_factory=lambda: np.empty((0, 0)))
    region_margins: Array = field(default_factory=lambda: np.empty((0, 0)))
    region_residual_cov: Array = field(default_factory=lambda: np.empty((0, 0)))
    region_slope_noise: Array = field(default_factory=lambda: np.empty((0, 0)))
    region_misfit: float = 0.0
    dropped: list[str] = field(default_factory=list)
    partly_known_cov: Array = field(default_factory=lambda: np.empty((0, 0)))
    has_errors: bool = True

    def without_errors(self) -> Record:
        """Return the record of a plain calibration, whose covariances were only the scale of its search."""
        unknown = np.where(self.cov == 0, 0.0, np.nan)
        unknown[np.diag_indices(len(unknown))] = np.where(np.isin(self.names, self.fixed), 0.0, np.nan)
        return replace(
            self,
            has_errors=False,
            cov=unknown,
            cov_noise=unknown,
            cov_sampling=unknown,
            cov_unadjusted=unknown,
            cov_data=np.full_like(self.cov_data, np.nan),
            covariance="none",
            j_statistic=math.nan,
            j_pvalue=math.nan,
        )

    @property
    def reference(self) -> Reference:
        noise = CovarianceNoise(self.noisy_cov, self.noisy_cov_changes, self.noisy_cov_least_df)
        return Reference(self.reference_df, self.replicated_errors, self.replicated_covs, noise, self.replicated_share)

    @property
    def moment_cov(self) -> Array:
        cov = self.cov_data + self.cov_simulation
        if self.calibrated:
            return cov + self.calibration_effects @ self.calibration_effects.T
        return cov

    @cached_property
    def worst_case(self) -> WorstCase:
        if not len(self.scales_without_correlations):
            return WorstCase(self.partly_known_cov)
        # Earlier files hold a row of standard errors for each source without correlations.
        products = self.scales_without_correlations.T @ self.scales_without_correlations
        return WorstCase(np.where((products > 0) & ~np.eye(len(products), dtype=bool), np.nan, products))

    def variances(self, gradients: Array) -> Array:
        """Return the variances of functions of the parameters, in the worst case over any unknown correlations."""
        variances = quadratic_forms(gradients, self.cov)
        if self.worst_case:
            return variances + self.worst_case.added_variances(gradients @ self.response)
        return variances

    def moment_variances(self, loadings: Array) -> Array:
        """Return the variances of linear functions of the misfit at the true parameters, likewise."""
        return quadratic_forms(loadings, self.moment_cov) + self.worst_case.added_variances(loadings)

    @property
    def has_optimal_weights(self) -> bool:
        return self.weights in ("optimal", "iterated")

    @property
    def distinct_minima(self) -> Minima:
        criterion, n_starts, converged = self.minima[:, len(self.names) :].T
        return Minima(self.minima[:, : len(self.names)], criterion, n_starts.astype(int), converged > 0)
