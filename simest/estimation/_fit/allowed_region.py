"""The last stage of a fit: where the moments bend or a bound is near, live points over all that the data allow."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simest._utils.blending import ramp
from simest._utils.linalg import positive_part, pseudo_inverse, quadratic_forms, svd, whiten
from simest._utils.typing import Array
from simest.estimation._emulator import ladder
from simest.estimation._emulator.averaging import averaged, with_batches
from simest.estimation._emulator.polynomials import between_lines
from simest.estimation._emulator.stencil import Live
from simest.estimation._emulator.surroundings import Surroundings
from simest.estimation._fit.fit import AllowedRegion, Estimated, Fit
from simest.estimation._intervals.criterion import EmulatedCriterion, Noise, Points
from simest.estimation._intervals.refinement import (
    ALMOST,
    BENT,
    MOST_PARAMETERS,
    POINTS_PER_PARAMETER,
    WIDTH,
    inside,
    refine,
)
from simest.estimation._search.minimum import Objective, Stop
from simest.estimation._search.surface import ROOM, Surface
from simest.estimation._search.surrogate import JITTER
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

# Intervals also pass from Wald's to the profile's as the moments bend this much along a move of all parameters,
_BENT_IF_MIXED = (0.27, 0.4)
# or as a bound comes within this many standard errors,
_NEAR_BOUND = (3.3, 2.6)
# or as another minimum fits within this many of them.
_RIVAL = (4.0, 3.3)
# In standard errors: the move that measures how much the moments bend.
_PROBE = 2.0
# A slope enters as a point at this share of a first move.
_TANGENT = 0.01


def with_allowed_region(evaluator: Evaluator, fit: Fit) -> Fit:
    """Follow the criterion to the ends of the intervals, unless Wald's are as good."""
    best = fit.minima[0]
    if not (fit.final.rank and (best.stop is Stop.CONVERGED or best.has_stalled)):
        return fit
    n_before = evaluator.n_evaluations
    n_failed_before = len(evaluator.failures)
    share = 1.0
    region = AllowedRegion(share, None, have_settled=False)
    with contextlib.suppress(OutOfEvaluations, np.linalg.LinAlgError):
        live = LiveCriterion(evaluator, fit, fit.fitted)
        share = _need_of_profiles(live)
        region = AllowedRegion(share, None, have_settled=not share)
        if share and len(best.point.x) <= MOST_PARAMETERS and (first := live.first_emulator()) is not None:
            region = AllowedRegion(share, first, have_settled=False)
            n_new = min(POINTS_PER_PARAMETER * len(best.point.x) - len(live.around.points), evaluator.remaining)
            found = refine(first, live.points, max(n_new, 0), evaluator.problem.seed)
            region = AllowedRegion(share, found.criterion, found.have_settled)
    is_spent = evaluator.was_cut_short or evaluator.remaining < 1
    region = replace(region, n_evaluations=evaluator.n_evaluations - n_before, was_cut_short=is_spent)
    fit = replace(fit, region=region, n_failed=fit.n_failed + len(evaluator.failures) - n_failed_before)
    return replace(fit, n_evaluations=evaluator.n_evaluations, n_simulations=evaluator.n_simulations)


def _need_of_profiles(live: LiveCriterion) -> float:
    """Return the share that the profiles have in the intervals."""
    fit = live.fit
    final = fit.final
    if final.rank < len(final.point.x) or not fit.is_solution or fit.emulation.needs_refits:
        return 1.0
    share = max(ramp(_distance_from_limits(fit), _NEAR_BOUND), ramp(_distance_of_rival(fit), _RIVAL))
    return 1.0 if share == 1 else max(share, _share_for_bend(live))


def _free_cov(fit: Estimated) -> Array:
    free = fit.final.space.free
    return fit.final.cov.total[np.ix_(free, free)]


def _distance_from_limits(fit: Estimated) -> float:
    """Return the standard errors between the estimate and the nearest bound or inequality."""
    space = fit.final.space
    x = fit.final.point.x
    cov = _free_cov(fit)
    sd = np.sqrt(cov.diagonal())
    distances = np.minimum(x - space.lower, space.upper - x) / sd
    if space.constrained:
        margins = space.margins(x)
        slopes = np.array([space.margins(x + step) - margins for step in np.diag(_TANGENT * sd)]).T / (_TANGENT * sd)
        distances = np.r_[distances, np.maximum(margins, 0) / np.sqrt(quadratic_forms(slopes, cov))]
    return float(np.nanmin(distances, initial=np.inf))


def _distance_of_rival(fit: Estimated) -> float:
    best, *others = (fit.criterion.misfit(minimum.point.moments) ** 2 for minimum in fit.minima)
    return math.sqrt(max(min(others, default=math.inf) - best, 0))


def _share_for_bend(live: LiveCriterion) -> float:
    """Return the share that the profiles need because the moments bend.

    A move of all parameters at once shows any bend. Only that along a parameter's own profile shifts its ends in
    proportion, so a modest one is measured again there.
    """
    fit = live.fit
    around = live.around
    cov = _free_cov(fit)
    sd = np.sqrt(cov.diagonal())
    # The points that checked the slopes are free, and a second line sees cross terms that cancel on theirs.
    known = () if around.surface.for_standard_errors(0.0).is_partial else sorted(fit.emulation.points)
    xs = np.array([np.frombuffer(point) for point in known]).reshape(-1, len(sd))
    lengths = np.sqrt(np.mean(((xs - around.live.x) @ whiten(cov).matrix.T) ** 2, axis=1))
    xs = xs[(lengths > 1 / 2) & (lengths < 2 * _PROBE)]
    if len(sd) > 1 or not len(xs):
        values, axes = np.linalg.eigh(cov / sd / sd[:, None])
        signs = np.where(axes[:, -1] * axes[0, -1] < 0, -1, 1)
        xs = np.vstack([xs, _probes(live, sd * (axes * np.sqrt(np.abs(values)) @ axes.T @ signs)[None])])
    mixed = len(sd) * _bends(live, xs).max(axis=0)
    share = ramp(mixed.max(), _BENT_IF_MIXED if len(sd) > 1 else BENT)
    doubtful = np.flatnonzero(mixed > max(BENT[0], mixed.max() / 2))
    if share == 1 or len(sd) == 1 or not len(doubtful):
        return share
    own = _bends(live, _probes(live, (cov / sd[:, None])[doubtful]))[:, doubtful].diagonal()
    return max(share, ramp(np.minimum(own, mixed[doubtful]).max(), BENT))


def _probes(live: LiveCriterion, moves: Array) -> Array:
    centre = live.around.live
    return np.array([centre.x + centre.reach(move) * move for move in _PROBE * moves])


def _bends(live: LiveCriterion, xs: Array) -> Array:
    """Return each parameter's error from the linear approximation, over the squared distance, in standard errors."""
    final = live.fit.final
    surface = live.around.surface
    centre = live.around.live
    cov = _free_cov(live.fit)
    gaps = surface.moments(xs) - centre.centre - (xs - centre.x) @ final.point.jacobian.T
    errors = np.abs(gaps @ final.sensitivity[final.space.free].T) / np.sqrt(cov.diagonal())
    if live.is_rough:
        errors = np.maximum(errors - 3 * JITTER / math.sqrt(surface.n_sets), 0)
    return np.fmin(errors / np.sum(((xs - centre.x) @ whiten(cov).matrix.T) ** 2, axis=1, keepdims=True), np.inf)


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
            steps = _TANGENT * stencil.moves
            xs = np.vstack([xs, live.x + steps])
            moments = np.vstack([moments, live.centre + steps @ around.minimum.point.jacobian.T])
        return live, xs, moments

    @property
    def _inefficiency(self) -> float:
        """How many of the moments' standard errors one of the estimate spans, on average over directions."""
        final = self.fit.final
        whitened = final.criterion.metric @ final.point.jacobian
        return max(math.sqrt(quadratic_forms(whitened, _free_cov(self.fit)).sum() / final.rank), 1.0)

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
                x[:] = origin + space.reach(origin, x - origin, ALMOST) * (x - origin)
        return self._of_moments(xs, self._first_points[0].values(xs))

    def first_emulator(self) -> EmulatedCriterion | None:
        """Return the criterion through the first points and any rival minima, or None if too many of them fail."""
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
        return EmulatedCriterion(
            points.chosen(points.is_finite), _noise(self.fit), final.space.lower, final.space.upper
        )

    def _around_rivals(self, offsets: Array) -> list[Array]:
        """Return other minima that fit about as well, each with the moves that surround the estimate."""
        space = self.fit.final.space
        best, *others = self.fit.minima
        misfit = self.fit.criterion.misfit
        highest = misfit(best.point.moments) ** 2 + _RIVAL[0] ** 2
        rivals = [space.coordinates_of(other.anchor) for other in others if misfit(other.point.moments) ** 2 < highest]
        moves = np.vstack([0 * offsets[0], offsets[: 2 * len(space.free)]])
        return [x + space.reach(x, move, ROOM) * move for x in rivals[:3] for move in moves]


def _noise(fit: Estimated) -> Noise:
    """Return errors of the residuals that give the estimate its covariance, if the moments are linear."""
    final = fit.final
    root = final.criterion.root
    cov = root @ final.meat.total @ root.T
    slopes = root @ final.point.jacobian
    identified = final.directions.identified
    to_estimate = identified @ pseudo_inverse(slopes @ identified)
    if final.gradient_cov is not None:
        # The noise of the weights acts like a further error in the directions that the parameters move.
        tangents = svd(slopes @ identified)[0]
        to_tangents = tangents.T @ to_estimate.T
        wanted = to_tangents @ final.gradient_cov @ to_tangents.T
        cov = _with_cov_along(cov, tangents, wanted)
    if fit.distributions.inflation is not None:
        inflation = fit.distributions.inflation[final.space.free] @ final.tangent
        stretch = np.eye(len(cov)) + slopes @ (inflation - np.eye(len(inflation))) @ to_estimate
        cov = stretch @ cov @ stretch.T
    of_slopes = np.zeros((slopes.shape[1],) * 2) if final.slope_noise is None else final.slope_noise
    return Noise(cov, of_slopes, 0.0 if final.hessian is None else fit.allowance)


def _with_cov_along(cov: Array, directions: Array, wanted: Array) -> Array:
    """Return a covariance that is `wanted` along orthonormal `directions`, with the same regression on them."""
    known = directions.T @ cov @ directions
    slopes = cov @ directions @ np.linalg.pinv(known)
    return cov + slopes @ (positive_part(wanted, known) - known) @ slopes.T
