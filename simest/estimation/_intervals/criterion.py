"""The criterion as a cheap function, over the parameters that the data allow."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from simest._utils.linalg import covariance_root, quadratic_forms, svd, whiten
from simest._utils.typing import Array
from simest.estimation._emulator.regression import Regression, Terms, n_quadratic_terms
from simest.estimation._emulator.warping import Warp, WarpedEmulator

# Points count less once the criterion has risen by this many squared standard errors.
HIGH_RISE = 25.0
_LEAST_WEIGHT = 1e-4
# The emulator is trusted beyond each point by this share of the points' radius.
_REACH = 0.7
# It is at most a + b / k of their standard deviations, since more parameters leave more room for spurious valleys.
_MOST_REACH = (1.2, 3.0)
# A combination of the moments is held constant if it varies by less than this many standard errors.
_NEGLIGIBLE = 0.01
# In squared standard errors over the whole region: the curvature that is given to a flat direction.
_FLAT = 1e-6
# Functions are exact or average many data sets, so what looks like their roughness is mostly a sharp bend.
_LEAST_SIGNAL = 100.0


class ResidualNoise(NamedTuple):
    """The covariance of the `residuals`, and what the noise of the `slopes` adds to that of the criterion's gradient.

    The share `misfit` of the residuals belongs to the model, and is no chance.
    """

    residuals: Array
    slopes: Array
    misfit: float

    @classmethod
    def unit(cls, n_free: int) -> ResidualNoise:
        return cls(np.eye(n_free), np.zeros((n_free, n_free)), 0.0)


class Points(NamedTuple):
    """Free parameters in rows, with what is known at each. The first is the estimate.

    The criterion is the squared length of the `residuals`. The `margins` of the constraints must not be negative.
    `values` are those of the functions whose intervals are wanted.
    """

    xs: Array
    residuals: Array
    margins: Array
    values: Array

    def joined(self, other: Points) -> Points:
        return Points(*(np.vstack(pair) for pair in zip(self, other, strict=True)))

    def chosen(self, rows: Array) -> Points:
        return Points(*(part[rows] for part in self))

    @property
    def is_finite(self) -> Array:
        return np.isfinite(np.hstack(self)).all(axis=1)


@dataclass(frozen=True, eq=False)
class EmulatedCriterion:
    """A regression through live points, within the bounds `lower` and `upper`."""

    points: Points
    noise: ResidualNoise
    lower: Array
    upper: Array

    @property
    def estimate(self) -> Array:
        return self.points.xs[0]

    @cached_property
    def _changes(self) -> Array:
        return self.points.residuals - self.points.residuals[0]

    @cached_property
    def _weights(self) -> Array:
        changes = self._changes
        variances = quadratic_forms(changes, self.noise.residuals)
        heights = self.live_rises.clip(min=0) * np.sum(changes**2, axis=1) / np.where(variances > 0, variances, np.inf)
        # A spline through the huge values near a pole would swing everywhere.
        return np.maximum(np.exp(-heights / HIGH_RISE), _LEAST_WEIGHT) / np.hypot(1, heights / HIGH_RISE)

    @cached_property
    def _whitened(self) -> Array:
        return self._changes @ whiten(self.noise.residuals).matrix.T

    @cached_property
    def _warp(self) -> Warp:
        return Warp.fitted(self.points.xs, self._whitened, self._weights)

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """The origin and scale in which the warped points that count are uncorrelated, with a variance of one."""
        zs = self._warp(self.points.xs)
        origin = np.average(zs, axis=0, weights=self._weights)
        cov = np.atleast_2d(np.cov(zs.T, aweights=self._weights, ddof=0))
        return origin, np.linalg.inv(np.linalg.cholesky(cov)).T

    @property
    def spans_parameters(self) -> bool:
        """Whether the points that count vary in every direction, as a regression on them needs."""
        try:
            return bool(np.isfinite(self._frame[1]).all())
        except np.linalg.LinAlgError:
            return False

    def coordinates(self, xs: Array) -> Array:
        origin, scale = self._frame
        return (self._warp(xs) - origin) @ scale

    def scales(self, xs: Array) -> Array:
        """Return the ``(n_points, k, k)`` slopes of the coordinates, with a row for each parameter."""
        return self._warp.slopes(xs)[:, :, None] * self._frame[1]

    @cached_property
    def knots(self) -> Array:
        return self.coordinates(self.points.xs)

    @cached_property
    def reach(self) -> float:
        radius = float(np.max(np.linalg.norm(self.knots, axis=1) * self._weights))
        return min(_REACH * radius, _MOST_REACH[0] + _MOST_REACH[1] / len(self.estimate))

    def nearest(self, xs: Array) -> tuple[Array, Array]:
        """Return the nearest point's row, and the distance from it."""
        distances = cdist(self.coordinates(xs), self.knots)
        rows = distances.argmin(axis=1)
        return rows, distances[np.arange(len(xs)), rows]

    def _regression(self, guide: Array, least_signal: float = 0.0) -> Regression:
        xs = self.points.xs
        terms = Terms.RADIAL if len(xs) > n_quadratic_terms(xs.shape[1]) + 1 else Terms.QUADRATIC
        return Regression.of(terms, self._warp(xs), *self._frame, self._weights, guide, least_signal)

    @cached_property
    def _shared_regression(self) -> Regression:
        changes = self._whitened
        # What the parameters move most must not set the smoothing of the little that they move along a ridge.
        guide = changes @ svd(changes)[2].T
        return self._regression(guide[:, np.linalg.norm(guide, axis=0) > 1e-10 * np.linalg.norm(changes)])

    def emulate(self, values: Array) -> WarpedEmulator:
        """Emulate values at the points as the moments are, so that a function of those has the same errors."""
        return WarpedEmulator.of(self._shared_regression, self._warp, self.points.xs, values)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns for the residuals at the estimate, and the combinations that the parameters move."""
        changes = self._changes * self._weights[:, None]
        _, sizes, directions = svd(changes)
        is_moved = sizes > _NEGLIGIBLE * np.sqrt(len(changes) * quadratic_forms(directions, self.noise.residuals))
        if is_moved.sum() + 1 >= len(directions):
            return np.eye(len(directions))
        return np.linalg.qr(np.column_stack([directions[is_moved].T, self.points.residuals[0]]))[0]

    @cached_property
    def residuals(self) -> WarpedEmulator:
        """The residuals in the `basis`."""
        return self.emulate(self.points.residuals @ self.basis)

    @cached_property
    def residual_cov(self) -> Array:
        return self.basis.T @ self.noise.residuals @ self.basis

    @cached_property
    def margins(self) -> WarpedEmulator:
        """The margins, each in units of its spread over the points."""
        margins = self.points.margins[:, np.ptp(self.points.margins, axis=0) > 0]
        return self.emulate(margins / margins.std(axis=0))

    @cached_property
    def values(self) -> WarpedEmulator:
        values = self.points.values
        if len(self.residuals.emulator.knots):
            return self.emulate(values)
        # Linear moments say nothing of how rough the values are.
        regression = self._regression(self.changes_of_values, _LEAST_SIGNAL)
        return WarpedEmulator.of(regression, self._warp, self.points.xs, values)

    @cached_property
    def flat(self) -> Array:
        """A curvature that is too small to matter, except where there is no other."""
        variances = np.linalg.eigvalsh(self.residual_cov)
        (scale,) = self.scales(self.estimate[None])
        return _FLAT * variances[variances > 1e-14 * variances[-1]][0] * scale @ scale.T

    @cached_property
    def live_rises(self) -> Array:
        """How far the criterion of each point lies above the estimate's."""
        return np.sum(self._changes * (self._changes + 2 * self.points.residuals[0]), axis=1)

    @property
    def changes_of_values(self) -> Array:
        return self.points.values - self.points.values[0]

    def rises(self, xs: Array) -> Array:
        """Return how far the criterion lies above its value at the estimate."""
        residuals = self.residuals(np.vstack([self.estimate, xs]))
        return np.sum((residuals[1:] - residuals[0]) * (residuals[1:] + residuals[0]), axis=1)

    def variances_of_differences(self, xs: Array) -> Array:
        """Return the variance that the data's errors give to the difference of the criterion, for each pair of `xs`."""
        of_residuals = self.residuals(xs) @ covariance_root(self.residual_cov).T
        of_slopes = xs @ covariance_root(self.noise.slopes).T
        effects = np.hstack([of_residuals, of_slopes])
        return 4 * cdist(effects, effects, "sqeuclidean")

    def as_if_true(self) -> EmulatedCriterion:
        """Return the criterion with the same residuals and their covariance, and no allowance for a misfit."""
        changed = copy.copy(self)
        vars(changed).update(noise=ResidualNoise(self.noise.residuals, 0 * self.noise.slopes, 0.0))
        return changed

    def with_values(self, values: Array) -> EmulatedCriterion:
        """Return the criterion with other values. All that was found from its residuals carries over."""
        changed = copy.copy(self)
        vars(changed).update(points=self.points._replace(values=values))
        vars(changed).pop("values", None)
        return changed

    def emulated(self, xs: Array) -> Points:
        """Return further points with emulated residuals and margins, and no values."""
        residuals, margins = (self.emulate(part)(xs) for part in (self.points.residuals, self.points.margins))
        return Points(xs, residuals, margins, np.empty((len(xs), 0)))
