"""The last stage of a fit: where the moments bend or a bound is near, live points over all that the data allow."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from simest._utils.blending import ramp
from simest._utils.linalg import quadratic_forms, whiten
from simest._utils.typing import Array
from simest.estimation._emulator.regression import POINTS_PER_PARAMETER
from simest.estimation._fit.fit import AllowedRegion, Estimated, Fit
from simest.estimation._fit.live_criterion import RIVAL, TANGENT, LiveCriterion
from simest.estimation._intervals.refinement import MOST_PARAMETERS, NONLINEARITY_RANGE, refine
from simest.estimation._search.minimum import Stop
from simest.estimation._search.surrogate import JITTER
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

# Intervals also pass from Wald's to the profile's as the moments bend this much along a move of all parameters,
_JOINT_NONLINEARITY_RANGE = (0.27, 0.4)
# or as a bound comes within this many standard errors.
_NEAR_BOUND = (3.3, 2.6)
# In standard errors: the move that measures how much the moments bend.
_PROBE = 2.0
# Beyond this many parameters, the bend along a joint move counts less.
_JOINT_PARAMETERS = 4


def with_allowed_region(evaluator: Evaluator, fit: Fit) -> Fit:
    """Follow the criterion to the ends of the intervals, unless Wald's are as good."""
    best = fit.minima[0]
    if not (evaluator.problem.has_errors and fit.final.rank and (best.stop is Stop.CONVERGED or best.has_stalled)):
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
            found = refine(first, live.points, max(n_new, 0), evaluator.problem.seed, spare=evaluator.spare)
            region = AllowedRegion(share, found.criterion, bool(found.have_settled.all()))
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
    share = max(ramp(_distance_from_limits(fit), _NEAR_BOUND), ramp(_distance_of_rival(fit), RIVAL))
    return 1.0 if share == 1 else max(share, _share_for_bend(live))


def _distance_from_limits(fit: Estimated) -> float:
    """Return the standard errors between the estimate and the nearest bound or inequality."""
    space = fit.final.space
    x = fit.final.point.x
    cov = fit.final.free_cov
    sd = np.sqrt(cov.diagonal())
    distances = np.minimum(x - space.lower, space.upper - x) / sd
    if space.constrained:
        margins = space.margins(x)
        slopes = np.array([space.margins(x + step) - margins for step in np.diag(TANGENT * sd)]).T / (TANGENT * sd)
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
    cov = fit.final.free_sampling_cov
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
    # The small bends of many parameters add up along this move, but along a profile only their squares do.
    joint = mixed.max() * min(math.sqrt(_JOINT_PARAMETERS / len(sd)), 1)
    share = ramp(joint, _JOINT_NONLINEARITY_RANGE if len(sd) > 1 else NONLINEARITY_RANGE)
    doubtful = np.flatnonzero(mixed > max(NONLINEARITY_RANGE[0], mixed.max() / 2))
    if share == 1 or len(sd) == 1 or not len(doubtful):
        return share
    own = _bends(live, _probes(live, (cov / sd[:, None])[doubtful]))[:, doubtful].diagonal()
    return max(share, ramp(np.minimum(own, mixed[doubtful]).max(), NONLINEARITY_RANGE))


def _probes(live: LiveCriterion, moves: Array) -> Array:
    centre = live.around.live
    return np.array([centre.x + centre.reach(move) * move for move in _PROBE * moves])


def _bends(live: LiveCriterion, xs: Array) -> Array:
    """Return each parameter's error from the linear approximation, over the squared distance, in standard errors."""
    final = live.fit.final
    surface = live.around.surface
    centre = live.around.live
    cov = final.free_sampling_cov
    gaps = surface.moments(xs) - centre.centre - (xs - centre.x) @ final.point.jacobian.T
    errors = np.abs(gaps @ final.sensitivity[final.space.free].T) / np.sqrt(cov.diagonal())
    if live.is_rough:
        errors = np.maximum(errors - 3 * JITTER / math.sqrt(surface.n_sets), 0)
    return np.fmin(errors / np.sum(((xs - centre.x) @ whiten(cov).matrix.T) ** 2, axis=1, keepdims=True), np.inf)
