"""The estimator repeated on data simulated at the estimate, with one linear step in place of each search.

A replication costs at most one simulation and one covariance, and no solution of the model. It estimates its weights
and its standard errors as the fit did, so its t ratios and its J show what formulas for large samples miss.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from simest._utils.linalg import covariance_root, svd
from simest._utils.memory import check_memory
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import CovarianceEstimate, without_explosions
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.sandwich import Sandwich, leverage_corrected_covariance
from simest.estimation._fit.small_samples.j_test import hotelling_factor
from simest.estimation._fit.small_samples.samples import independent_statistics, samples
from simest.estimation._store.evaluator import Evaluator

# With fewer usable replications than this share, they do not describe the estimator.
_LEAST_USABLE_SHARE = 0.9
# In units of the mean covariance: this keeps a replication's own covariance invertible.
_RIDGE = 1e-10


class _Replication(NamedTuple):
    """The covariance that a replication estimated is kept as its lower `triangle`, and has `df` degrees of freedom."""

    statistics: Array
    variances: Array
    triangle: Array
    df: float
    sensitivity: Array
    data_variance: Array

    def to_numbers(self) -> Array:
        return np.concatenate([np.ravel(part) for part in self])

    @classmethod
    def from_numbers(cls, numbers: Array, k: int, m: int) -> _Replication:
        """Undo `to_numbers`, for `k` parameters and `m` moments."""
        ends = itertools.accumulate([m, m, m * (m + 1) // 2, 1, k * m])
        statistics, variances, triangle, df, sensitivity, data_variance = np.split(numbers, list(ends))
        return cls(statistics, variances, triangle, df.item(), sensitivity.reshape(k, m), data_variance.reshape(k, k))


class _CalibrationErrors(NamedTuple):
    normals: Array
    misfit: Array
    parameters: Array


class Outcomes(NamedTuple):
    """Each replication's errors of the estimates, the covariance that it reports for them, and its J."""

    errors: Array
    covs: Array
    j_statistics: Array


@dataclass(frozen=True, eq=False)
class LinearReplications:
    """Replications of the fit that `sandwich` linearises.

    `others` are the statistics of independent data sets, if those of the replications share their parts.
    """

    sandwich: Sandwich
    noise: Noise
    replications: list[_Replication]
    seed: int
    others: Array | None = None

    @classmethod
    def run(
        cls, evaluator: Evaluator, weights: Weights, noise: Noise, sandwich: Sandwich, theta: Array, reps: int
    ) -> LinearReplications | None:
        """Simulate `reps` data sets at `theta`. Return None if too many of them have no finite statistics."""
        n_moments = len(noise.floor)
        check_memory(reps * n_moments**2 / 2, f"The covariances of {reps} replications", "Match fewer moments.")
        refit = partial(_refit, evaluator, weights, noise, sandwich)
        found = samples(evaluator, noise, theta, reps, refit, evaluator.log)
        finite = [_Replication.from_numbers(numbers, *sandwich.sensitivity.shape) for numbers in found]
        usable = without_explosions(
            finite, lambda replication: replication.variances, evaluator.data_problem.sample.dynamic
        )
        if len(usable) < _LEAST_USABLE_SHARE * reps:
            return None
        return cls(
            sandwich,
            noise.without_rows(),
            usable,
            evaluator.problem.seed,
            independent_statistics(evaluator, noise, theta, reps),
        )

    def __len__(self) -> int:
        return len(self.replications)

    @cached_property
    def mean_covariance(self) -> Array:
        """The mean of the covariances that the replications estimated for their statistics."""
        return self._unpacked(sum(replication.triangle for replication in self.replications) / len(self))

    @cached_property
    def _places(self) -> Array:
        """The position in a lower triangle of each entry of a symmetric matrix."""
        order = np.arange(len(self.noise.floor))
        larger = np.maximum.outer(order, order)
        return larger * (larger + 1) // 2 + np.minimum.outer(order, order)

    def _unpacked(self, triangle: Any) -> Array:
        return triangle.take(self._places)

    @cached_property
    def _deviations(self) -> Array:
        """Each data set's statistics, less the mean of all others."""
        statistics = np.array([replication.statistics for replication in self.replications])
        return (statistics - statistics.mean(axis=0)) * len(self) / (len(self) - 1)

    @cached_property
    def _calibration(self) -> _CalibrationErrors:
        """Each replication has calibrated values of its own."""
        misfit = self.sandwich.moment_cov.calibration
        parameters = self.sandwich.calibration
        if misfit is None or parameters is None:
            misfit = np.empty((self._deviations.shape[1], 0))
            parameters = np.empty((len(self.sandwich.theta), 0))
        normals = generator(self.seed, Stream.CALIBRATION).standard_normal((len(self), misfit.shape[1]))
        return _CalibrationErrors(normals, misfit, parameters)

    def _moment_errors(self, simulation: Array, n_sets: int | None) -> Array:
        """Add the error of the simulated mean: that of `n_sets` other data sets, or else a normal one."""
        if n_sets is not None and 2 * n_sets <= len(self):
            if self.others is not None:
                statistics = np.array([replication.statistics for replication in self.replications])
                independent = np.resize(self.others, statistics.shape)
                return statistics - sum(np.roll(independent, shift, axis=0) for shift in range(n_sets)) / n_sets
            others = sum(np.roll(self._deviations, shift, axis=0) for shift in range(1, n_sets + 1))
            return self._deviations - others / n_sets
        root = covariance_root(simulation)
        normals = generator(self.seed, Stream.REPLICATIONS).standard_normal((len(self), len(root)))
        return self._deviations - normals @ root

    def outcomes(self, simulation: Array, n_sets: int | None) -> Outcomes:
        """Return the outcomes where the simulated mean has the covariance `simulation`.

        `n_sets` is the number of data sets in that mean, if they are plain replicas of the observed one.
        """
        normals, on_misfit, on_parameters = self._calibration
        moment_errors = self._moment_errors(simulation, n_sets) + normals @ on_misfit.T
        sensitivities = np.array([replication.sensitivity for replication in self.replications])
        data_variances = np.array([replication.data_variance for replication in self.replications])
        errors = np.einsum("bkm,bm->bk", sensitivities, moment_errors) + normals @ on_parameters.T
        covs = data_variances + sensitivities @ simulation @ sensitivities.transpose(0, 2, 1)
        effects = sensitivities @ on_misfit + on_parameters
        covs += effects @ effects.transpose(0, 2, 1)
        return Outcomes(errors, covs, self._j_statistics(moment_errors, simulation + on_misfit @ on_misfit.T))

    def _j_statistics(self, moment_errors: Array, simulation: Array) -> Array:
        """J is the Wald statistic of the combinations U of the moments that no parameter moves.

        Bordered by the null space of U, a covariance C gives U'(UCU')⁻¹U in one solve, with no product of matrices.
        """
        sandwich = self.sandwich
        mean = self.mean_covariance + simulation
        whitener = self.noise.whiten(mean).matrix
        jacobian = whitener @ sandwich.point.jacobian @ sandwich.directions.identified
        unmoved = svd(jacobian.T)[2][sandwich.rank :] @ whitener
        df, size = unmoved.shape
        sd = np.sqrt(np.where(mean.diagonal() > 0, mean.diagonal(), 1.0))
        border = svd(unmoved * sd)[2][df:]
        system = np.block([[mean, border.T], [border, np.zeros((size - df, size - df))]])
        shared, units = simulation + _RIDGE * mean, np.outer(sd, sd)
        errors = np.pad(moment_errors / sd, ((0, 0), (0, size - df)))
        statistics = np.zeros(len(self))
        for index, (replication, error) in enumerate(zip(self.replications, errors, strict=True)):
            system[:size, :size] = (self._unpacked(replication.triangle) + shared) / units
            statistics[index] = hotelling_factor(df, replication.df) * error @ np.linalg.solve(system, error)
        return statistics

    def skewness(self) -> float:
        """Return the largest skewness among the estimates."""
        sensitivities = np.array([replication.sensitivity for replication in self.replications])
        errors = np.einsum("bkm,bm->bk", sensitivities[:, self.sandwich.space.free], self._deviations)
        errors = errors[:, errors.std(axis=0) > 0]
        standardised = (errors - errors.mean(axis=0)) / errors.std(axis=0)
        return float(np.abs(np.mean(standardised**3, axis=0)).max(initial=0))


def _refit(
    evaluator: Evaluator,
    weights: Weights,
    noise: Noise,
    sandwich: Sandwich,
    statistics: Array,
    estimate: CovarianceEstimate,
) -> Array:
    matrix = meat = _filled(estimate.matrix, noise, sandwich)
    data = replace(estimate, matrix=matrix, rows=None, influences=None)
    if len(sandwich.criterion.metric) > sandwich.rank and (weights.optimal_share or weights.diagonal_share):
        own = replace(noise, data=data)
        criterion = weights.criterion(sandwich.criterion.observed, own.for_weights, own, len(sandwich.point.x))
        sandwich = replace(sandwich, criterion=criterion)
        corrected = leverage_corrected_covariance(sandwich, evaluator, noise.method, estimate, weights.optimal_share)
        meat = _filled(corrected, noise, sandwich)
    sensitivity = sandwich.sensitivity
    triangle = matrix[np.tri(len(matrix), dtype=bool)]
    variance = sensitivity @ meat @ sensitivity.T
    return _Replication(statistics, matrix.diagonal(), triangle, data.df, sensitivity, variance).to_numbers()


def _filled(matrix: Array, noise: Noise, sandwich: Sandwich) -> Array:
    """Give the moments that are constant in a simulated data set the variance that they have in the fit."""
    return matrix + np.diag(sandwich.moment_cov.data.diagonal() * (matrix.diagonal() <= noise.floor**2))
