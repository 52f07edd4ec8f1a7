"""A fit's criterion from the model itself, at the points through which it is emulated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simest._utils.linalg import positive_part, pseudo_inverse, quadratic_forms, svd
from simest._utils.typing import Array
from simest.estimation._emulator import ladder
from simest.estimation._emulator.averaging import averaged, with_batches
from simest.estimation._emulator.polynomials import between_lines
from simest.estimation._emulator.stencil import Live
from simest.estimation._emulator.surroundings import Surroundings
from simest.estimation._fit.fit import Estimated
from simest.estimation._intervals.criterion import EmulatedCriterion, Points, ResidualNoise
from simest.estimation._intervals.refinement import MOST_OF_ROOM, WIDTH, inside
from simest.estimation._search.minimum import Objective
from simest.estimation._search.surface import ROOM, Surface
from simest.estimation._store.evaluator import Evaluator

# Another minimum counts as it fits within this many standard errors of the best.
RIVAL = (4.0, 3.3)
# A slope enters as a point at this share of a first move.
TANGENT = 0.01


@dataclass(frozen=True, eq=False)
class LiveCriterion:
    """A fit's residuals at any parameters, from the model itself."""

    evaluator: Evaluator
    fit: Estimated
    fitted: Array

    @cached_property
    def around(self) -> Surroundings:
        searched = self.fit.emulation.searched
        return Surroundings(Surface.of(Objective(self.evaluator, self.fit.final.criterion), searched.space), searched)

    @property
    def is_rough(self) -> bool:
        return not (self.fit.emulation.smooth or self.around.is_trusted)

    @cached_property
    def _first_points(self) -> tuple[Live, Array, Array] | None:
        """The moments as the emulator takes them, and points that fix a quadratic, with their moments."""
        around = self.around
        climb = self.fit.emulation.climb
        if climb is not None and not self.fit.emulation.smooth:
            live = with_batches(around.surface, around.live, climb.batches)
            xs, moments, stencil = climb.region.points, climb.values, climb.stencil
        else:
            stencil = ladder.first_differences(around, WIDTH * self._inefficiency)
            if not stencil.is_complete:
                return None
            live = around.live
            if self.is_rough:
                live, stencil = averaged(around.surface, live, stencil, needs_curvature=False)[:2]
            xs = live.x + stencil.offsets
            moments = live.centre + np.vstack([*stencil.changes])
        if len(xs) <= math.comb(len(live.x) + 2, 2) and len(live.x) > 1:
            between = between_lines(live, stencil)
            xs, moments = np.vstack([xs, between]), np.vstack([moments, live.values(between)])
        if not self.is_rough:
            steps = TANGENT * stencil.moves
            xs = np.vstack([xs, live.x + steps])
            moments = np.vstack([moments, live.centre + steps @ around.minimum.point.jacobian.T])
        return live, xs, moments

    @property
    def _inefficiency(self) -> float:
        """How many of the moments' standard errors one of the estimate spans, on average over directions."""
        final = self.fit.final
        whitened = final.criterion.metric @ final.point.jacobian
        return max(math.sqrt(quadratic_forms(whitened, final.free_sampling_cov).sum() / final.rank), 1.0)

    @cached_property
    def target(self) -> Array:
        """The observed moments, less what an adjustment added to the simulated ones."""
        final = self.fit.final
        return final.criterion.observed - (self.fitted - self.around.surface.at(final.point.x).moments)

    def rise(self, moments: Array) -> float:
        """Return how far the criterion of these simulated moments lies above the estimate's."""
        criterion = self.fit.final.criterion
        return replace(criterion, observed=self.target).value(moments) - criterion.value(self.fitted)

    @property
    def is_available(self) -> bool:
        """Whether the model has enough solutions around the estimate for `points` to be asked for."""
        return self._first_points is not None

    def _of_moments(self, xs: Array, moments: Array) -> Points:
        space = self.fit.final.space
        residuals = (moments - self.target) @ self.fit.final.criterion.root.T
        margins = np.array([space.margins(x) for x in xs])
        return Points(xs, residuals, margins, np.array([space.expand(x) for x in xs]))

    def points(self, xs: Array, solved: Array) -> Points:
        """Solve the model at `xs`, or as near as the constraints allow on the way from each row of `solved`."""
        assert self._first_points is not None
        space = self.fit.final.space
        xs = inside(self.fit.final.point.x, xs, space.lower, space.upper)
        for x, origin in zip(xs, solved, strict=True):
            if not space.contains(x):
                x[:] = origin + space.reach(origin, x - origin, MOST_OF_ROOM) * (x - origin)
        return self._of_moments(xs, self._first_points[0].values(xs))

    def first_emulator(self) -> EmulatedCriterion | None:
        """Return the criterion through the first points and any rival minima, or None if too few of them count."""
        if self._first_points is None:
            return None
        live, xs, moments = self._first_points
        final = self.fit.final
        estimate = final.point.x
        is_other = (xs != estimate).any(axis=1)
        new = np.vstack([estimate, *self._around_rivals(xs - live.x)])
        points = self._of_moments(new, live.values(new)).joined(self._of_moments(xs[is_other], moments[is_other]))
        if not points.is_finite[0]:
            return None
        space = final.space
        criterion = EmulatedCriterion(points.chosen(points.is_finite), _noise(self.fit), space.lower, space.upper)
        return criterion if criterion.spans_parameters else None

    def _around_rivals(self, offsets: Array) -> list[Array]:
        """Return other minima that fit about as well, each with the moves that surround the estimate."""
        space = self.fit.final.space
        best, *others = self.fit.minima
        misfit = self.fit.criterion.misfit
        highest = misfit(best.point.moments) ** 2 + RIVAL[0] ** 2
        rivals = [space.coordinates_of(other.anchor) for other in others if misfit(other.point.moments) ** 2 < highest]
        moves = np.vstack([0 * offsets[0], offsets[: 2 * len(space.free)]])
        return [x + space.reach(x, move, ROOM) * move for x in rivals[:3] for move in moves]


def _noise(fit: Estimated) -> ResidualNoise:
    """Return errors of the residuals that give the estimate its sampling covariance, if the moments are linear."""
    final = fit.final
    root = final.criterion.root
    cov = root @ final.meat.sampling @ root.T
    slopes = root @ final.point.jacobian
    identified = final.directions.identified
    to_estimate = identified @ pseudo_inverse(slopes @ identified)
    tangents = svd(slopes @ identified)[0]
    if final.gradient_cov is not None:
        # The noise of the weights acts like a further error in the directions that the parameters move.
        to_tangents = tangents.T @ to_estimate.T
        wanted = to_tangents @ final.gradient_cov @ to_tangents.T
        cov = _with_cov_along(cov, tangents, wanted)
    if fit.distributions.inflation is not None:
        inflation = fit.distributions.inflation[final.space.free] @ final.tangent
        stretch = np.eye(len(cov)) + slopes @ (inflation - np.eye(len(inflation))) @ to_estimate
        cov = stretch @ cov @ stretch.T
    if final.meat.calibration is not None:
        # What the estimates absorb of a calibration's error moves them along the model's curve, and not off it.
        effects = root @ final.meat.calibration
        effects = effects - tangents @ (tangents.T @ effects)
        cov = cov + effects @ effects.T
    of_slopes = np.zeros((slopes.shape[1],) * 2) if final.slope_noise is None else final.slope_noise
    # Its covariance with the moments' own noise can make it negative, which holds only at the estimate.
    of_slopes = positive_part(of_slopes, np.diag(np.abs(of_slopes.diagonal())))
    return ResidualNoise(cov, of_slopes, 0.0 if final.hessian is None else fit.allowance)


def _with_cov_along(cov: Array, directions: Array, wanted: Array) -> Array:
    """Return a covariance that is `wanted` along orthonormal `directions`, with the same regression on them."""
    known = directions.T @ cov @ directions
    slopes = cov @ directions @ np.linalg.pinv(known)
    return cov + slopes @ (positive_part(wanted, known) - known) @ slopes.T
