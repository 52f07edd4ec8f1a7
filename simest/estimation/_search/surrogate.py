"""A quadratic model of the moments around a point, fitted to all that was simulated before.

Two evaluations give a secant: the slope along their direction u. If v leads from the centre to their midpoint, then

    slope = J u + H[u, v] + error,

whether they are a step of the search, a tiny difference or a wide one. The error is the third-order term, which grows
with the distance, and the jitter of nonsmooth moments, which shrinks with the secant's length. With a normal prior on
the second derivatives H and none on the Jacobian J, both follow by generalised least squares. This extends Broyden's
update to many secants, and to the curvature that the models of Powell (2004) and Wild (2017) have.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from simest._utils.linalg import svd
from simest._utils.typing import Array

# Nonsmooth moments of one data set stray from their smooth trend by about this many standard errors.
JITTER = 0.2
# Third derivatives are taken to be this much smaller than second ones, per typical size of the parameters.
_THIRD_ORDER = 1 / 3
# A secant that is this many times steeper than those near the centre has met a wall, and says little about the centre.
_STEEP = 3.0
_STEEPEST = 1e30
# This many of the nearest secants are used, per parameter and in addition. More add time and no accuracy.
_SECANTS_PER_PARAMETER = 8
_EXTRA_SECANTS = 8
# No slope is known more exactly than rounding allows.
_ROUNDING = 1e-7


class Secants(NamedTuple):
    """Pairs of evaluations, a row for each: the move between them, their midpoint, and the change of the moments.

    `n_sets` counts the data sets behind each. `errors` are relative, and arise where those are not the fit's own.
    """

    moves: Array
    midpoints: Array
    changes: Array
    n_sets: Array
    errors: Array

    @classmethod
    def from_point(cls, x: Array, moves: Array, changes: Array, n_sets: float, error: float = 0.0) -> Secants:
        """Return the secants that lead from `x`, without those that met undefined moments or did not move."""
        usable = np.isfinite(changes).all(axis=1) & moves.any(axis=1)
        secants = cls(moves, x + moves / 2, changes, np.full(len(moves), n_sets), np.full(len(moves), error))
        return secants if usable.all() else Secants(*(column[usable] for column in secants))

    def joined(self, other: Secants) -> Secants:
        return Secants(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The change of the moments over a step p from the centre, J p + H[p, p] / 2.

    H is a sum over the secants: H[p, p] = sum of (u'p) (v'p) times a row of `loadings`.
    """

    jacobian: Array
    along: Array
    towards: Array
    loadings: Array

    def change(self, step: Array) -> Array:
        return self.jacobian @ step + 0.5 * ((self.along @ step) * (self.towards @ step)) @ self.loadings

    def jacobian_change(self, step: Array) -> Array:
        """Return how the Jacobian changes over a step."""
        slopes = self.along * (self.towards @ step)[:, None] + self.towards * (self.along @ step)[:, None]
        return 0.5 * self.loadings.T @ slopes

    def hessian(self, weights: Array) -> Array:
        """Return the second derivatives of a weighted sum of the moments."""
        half = (self.along.T * (self.loadings @ weights)) @ self.towards
        return 0.5 * (half + half.T)


def fit_surrogate(secants: Secants, x: Array, sizes: Array, metric: Array, jitter: float) -> Surrogate:
    """Fit the model around `x`. Distances are in the parameters' typical `sizes`, and moments in standard errors."""
    n_free = len(x)
    moves = secants.moves / sizes
    lengths = _row_norms(moves)
    along = moves / lengths[:, None]
    towards = (secants.midpoints - x) / sizes
    slopes = secants.changes / lengths[:, None]

    # Errors are in units of the second derivatives' prior: a typical slope changes by its own size over one size.
    squared_distances = _row_norms(towards) ** 2 + lengths**2 / 12
    steepness = _row_norms(slopes @ metric.T)
    typical = _typical_slope(steepness[squared_distances.argsort()[: 2 * n_free]])
    relative = np.minimum(steepness / typical, _STEEPEST)
    variances = (_THIRD_ORDER * squared_distances * np.maximum(relative / _STEEP, 1)) ** 2
    variances += (secants.errors * relative) ** 2 + _ROUNDING**2
    if jitter:
        variances += 2 * len(metric) * (jitter / (lengths * typical)) ** 2 / secants.n_sets

    most = _SECANTS_PER_PARAMETER * n_free + _EXTRA_SECANTS
    if len(variances) > most:
        used = variances.argsort()[:most]
        along, towards, slopes, variances = (rows[used] for rows in (along, towards, slopes, variances))

    crossed = along @ towards.T
    covariance = 0.5 * ((along @ along.T) * (towards @ towards.T) + crossed * crossed.T) + np.diag(variances)
    whitener = _inverse_root(covariance)
    left, values, right = svd(whitener @ along)
    values = np.maximum(values, 1e-14 * values[0])
    jacobian = (right.T / values) @ (left.T @ (whitener @ slopes))
    loadings = whitener.T @ (whitener @ (slopes - along @ jacobian))
    return Surrogate(jacobian.T / sizes, along / sizes, towards / sizes, loadings)


def _row_norms(matrix: Array) -> Array:
    return np.sqrt(np.add.reduce(matrix * matrix, axis=1))


def _typical_slope(nearest: Array) -> float:
    """Return the median, unless most of these secants are flat."""
    ordered = np.sort(nearest)
    return max(ordered[len(ordered) // 2], 1e-3 * ordered[-1]) or 1.0


def _inverse_root(covariance: Array) -> Array:
    """Return the inverse of the Cholesky factor. The variances span many orders of magnitude, so they are scaled."""
    scale = covariance.diagonal() ** -0.5
    correlation = covariance * scale * scale[:, None]
    correlation.flat[:: len(scale) + 1] += 1e-12
    factor, _ = lapack.dpotrf(correlation, lower=True)
    inverse, _ = lapack.dtrtri(factor, lower=True)
    return inverse * scale
