"""An estimate and its covariance, from the derivative of the statistics and their noise.

With G the Jacobian and W the weights, the sensitivity is L = (G'WG)^-1 G'W, and Cov(params) = L Cov(statistics) L'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import centred, identified_directions, norm, pseudo_inverse, unidentified
from simest._utils.typing import Array
from simest.estimation._covariance.contributions import leverage_corrected
from simest.estimation._covariance.methods import Method
from simest.estimation._covariance.parts import Covariance, CovarianceEstimate
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.linear_model import LinearModel
from simest.estimation._search.minimum import Point
from simest.estimation._store.evaluator import Evaluator

# In standard errors: a bound that is further away than this cannot hold the estimate,
_FAR_FROM_BOUND = 2
# and one that is reached only by a longer step than this, along a flat direction, does not hold it.
_NEAR = 1
# Nor does one from which the estimate keeps this share of its room.
_SHARE_OF_ROOM = 0.1
# A search leaves less to gain than this, in squared standard errors per parameter.
_FALSE_GAIN = 1


class Directions(NamedTuple):
    """Bases of the moves of the free parameters that change the statistics, and of those that do not."""

    identified: Array
    null: Array
    column_norms: Array


class LinearStep(NamedTuple):
    """The least criterion that a linear step reaches, and the bounds that stop it."""

    criterion: float
    active: list[str]


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The linear approximation of the estimator at its estimate.

    `moment_cov` is the covariance of the statistics as measured, and `meat` is what the estimates' covariance
    uses in its place. A `corrected_cov` replaces the textbook covariance of the estimates, and under a
    misfit the `hessian` of the criterion replaces G'WG. `calibration` is the effect of the calibrated parameters'
    errors on all parameters, while the free ones stay. Refits on the emulator may `stretch` the estimates' errors.

    Under a misfit, half the criterion's gradient has the sampling covariance `gradient_cov`, plus the `slope_noise`.
    """

    space: ParameterSpace
    point: Point
    criterion: Criterion
    moment_cov: Covariance
    meat: Covariance
    calibration: Array | None = None
    corrected_cov: Covariance | None = None
    hessian: Array | None = None
    stretch: Array | None = None
    gradient_cov: Array | None = None
    slope_noise: Array | None = None

    @cached_property
    def theta(self) -> Array:
        return self.space.expand(self.point.x)

    @cached_property
    def tangent(self) -> Array:
        return self.space.tangent(self.point.x)

    @cached_property
    def directions(self) -> Directions:
        return Directions(*identified_directions(self.criterion.metric @ self.point.jacobian))

    @property
    def rank(self) -> int:
        return self.directions.identified.shape[1]

    @cached_property
    def sensitivity(self) -> Array:
        """The derivative of the estimates with respect to the observed statistics."""
        identified = self.directions.identified
        root = self.criterion.root
        return self.tangent @ identified @ pseudo_inverse(root @ self.point.jacobian @ identified) @ root

    @cached_property
    def bread(self) -> Array:
        """The derivative of the estimates with respect to the criterion's gradient, under a misfit."""
        assert self.hessian is not None
        return self.tangent @ self.inverse(self.hessian)

    def inverse(self, hessian: Array) -> Array:
        """Invert a Hessian along the directions that move the statistics."""
        if self.rank == len(hessian):
            return np.linalg.inv(hessian)
        identified = self.directions.identified
        return identified @ np.linalg.solve(identified.T @ hessian @ identified, identified.T)

    @property
    def response(self) -> Array:
        """The `sensitivity`, with what a misfit and the bend of the moments across the region add to it."""
        response = self.sensitivity
        if self.hessian is not None:
            response = self.bread @ (self.criterion.root @ self.point.jacobian).T @ self.criterion.root
        return response if self.stretch is None else self.stretch @ response

    @cached_property
    def cov(self) -> Covariance:
        """The covariance of the estimates."""
        return self.corrected_cov or self.textbook_cov

    @property
    def free_cov(self) -> Array:
        return self.cov.total[np.ix_(self.space.free, self.space.free)]

    @property
    def free_sampling_cov(self) -> Array:
        return self.cov.sampling[np.ix_(self.space.free, self.space.free)]

    @property
    def textbook_cov(self) -> Covariance:
        return self.meat.transformed(self.sensitivity, self.calibration)

    def with_data_covariance(self, matrix: Array) -> Sandwich:
        return replace(self, moment_cov=replace(self.moment_cov, data=matrix), meat=replace(self.meat, data=matrix))

    def inflated(self, inflation: Array | None) -> Sandwich:
        """Return the sandwich with the covariance V of its estimates turned into A V A'."""
        if inflation is None:
            return self
        return replace(self, corrected_cov=self.cov.transformed(inflation))

    def linear_step(self, root: Array, centre: Array | float = 0.0) -> LinearStep:
        """Minimise the linear approximation under the weights ``root' root``, with a misfit of `centre` allowed."""
        residual = root @ (self.criterion.observed - self.point.moments - centre)
        model = LinearModel(self.space, self.point.x, root @ self.point.jacobian, residual)
        step = model.step()
        is_near = np.max(np.abs(step) * self.directions.column_norms, initial=0) < _NEAR
        return LinearStep(norm(residual - model.jacobian @ step) ** 2, model.active if is_near else [])

    def made_stationary(self) -> Sandwich:
        """Remove from the Jacobian any large gain that it promises at the minimum itself.

        Where curvature holds a rejected model, the Jacobian is nearly singular. Its noise then offers a long linear
        step that would hide the misfit.
        """
        criterion = self.criterion
        value = criterion.value(self.point.moments)
        squared_misfit = criterion.misfit(self.point.moments) ** 2
        tolerated = _FALSE_GAIN * max(len(self.point.x), 1)
        if squared_misfit <= tolerated:
            return self
        if (value - self.linear_step(criterion.root).criterion) * squared_misfit <= tolerated * value:
            return self
        gap = criterion.observed - self.point.moments
        gradient = (criterion.root @ gap) @ criterion.root @ self.point.jacobian
        jacobian = self.point.jacobian - np.outer(gap, gradient) / value
        return replace(self, point=replace(self.point, jacobian=jacobian))

    def at_bound(self) -> list[str]:
        """Return the bounds and inequalities that hold the estimate."""
        if not self._is_within_reach_of_limits:
            return []
        return [name for name in self.linear_step(self.criterion.root).active if name not in self._far_from_bounds]

    def on_plateau(self) -> list[str]:
        """Return the parameters that are far from their bounds, and yet could go there with little effect."""
        if self.rank < len(self.point.x) or not self._is_within_reach_of_limits:
            return []
        return [name for name in self.linear_step(self.criterion.root).active if name in self._far_from_bounds]

    @property
    def _room(self) -> Array:
        return np.minimum(self.point.x - self.space.lower, self.space.upper - self.point.x)

    @property
    def _is_within_reach_of_limits(self) -> bool:
        return self.space.constrained or bool(np.any(self._room * self.directions.column_norms <= _FAR_FROM_BOUND))

    @property
    def _far_from_bounds(self) -> list[str]:
        """The free parameters whose room is a large share of what it was at the start, or of their range."""
        space = self.space
        bounds = np.where(self.point.x - space.lower < space.upper - self.point.x, space.lower, space.upper)
        scales = np.maximum(np.abs(space.start - bounds), np.minimum(space.upper - space.lower, 1.0))
        return [space.names[j] for j in space.free[self._room > _SHARE_OF_ROOM * scales]]

    def unidentified(self, gradients: Array) -> Array:
        """Tell which functions of the parameters, given by their gradients, the moments leave open."""
        return unidentified(gradients @ self.tangent, self.directions.null, self.directions.column_norms)


def leverage_corrected_covariance(
    sandwich: Sandwich, evaluator: Evaluator, method: Method, estimate: CovarianceEstimate, share: float
) -> Array:
    """Return the statistics' covariance for the sandwich of weights that were fitted to the same rows, with `share`."""
    whitener = sandwich.criterion.metric
    if not (share and 0 < sandwich.rank < len(whitener)):
        return estimate.matrix
    jacobian = sandwich.point.jacobian @ sandwich.directions.identified
    if estimate.influences is not None:
        corrected = centred(
            leverage_corrected(estimate.influences.T, None, whitener, jacobian, share, estimate.leverage_shift)
        )
        return estimate.matrix - estimate.influences @ estimate.influences.T + corrected @ corrected.T
    if estimate.rows is None:
        return estimate.matrix
    problem = evaluator.data_problem
    dependence = method.dependence_in(evaluator)
    units = dependence.units(problem, len(estimate.rows), estimate.block_length)
    rows = leverage_corrected(estimate.rows, units, whitener, jacobian, share)
    return dependence.covariance(problem, rows).matrix
