"""The stage after the search: the emulator checks its Jacobian, and where that fails, settles the estimate anew."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simest._utils.linalg import covariance_root, positive_part, svd, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._emulator import ladder
from simest.estimation._emulator.design import Climb, usual_roughness
from simest.estimation._emulator.first_rung import checked_jacobian
from simest.estimation._emulator.region import without_far_tail
from simest.estimation._emulator.surroundings import Surroundings
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._fit.fit import Emulation
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate
from simest.estimation._problem.criterion import Criterion
from simest.estimation._search.minimum import Minimum, Objective, Point, Stop
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

# The emulator's minimum may fit worse than the search's end by this many times the criterion's roughness, since a
# search ends in a dip.
DIP = 2.0
# It may do so in any case by this many squared standard errors.
_NEGLIGIBLE_RISE = 0.5
# Many moments reach a misfit of this many standard errors without a rejection, and it multiplies their roughness.
_LARGE_MISFIT = 5.0
# This many refits on the emulator measure the spread of an estimate that responds far from linearly.
_N_REFITS = 400
# If they span less than this share of the region in some direction, a bound holds them all, and the formula stands.
_HELD = 1e-6


def emulate(evaluator: Evaluator, found: Estimate) -> tuple[Estimate, Emulation]:
    """Check the search's Jacobian against new live points, and climb as far as they ask."""
    best = found.best
    unchecked = Emulation(best)
    if not (len(best.point.x) and (best.stop is Stop.CONVERGED or best.has_stalled)):
        return found, unchecked
    df = len(found.criterion.metric) - len(best.point.x)
    squared_misfit = found.criterion.misfit(best.point.moments) ** 2
    if df == 0 and squared_misfit > len(best.point.x) and best.converged:
        # Without a root, no standard errors hold.
        return found, unchecked
    around = _surroundings(evaluator, found.criterion, best)
    try:
        is_exact = not found.noise.for_weights.simulation.any()
        checked = None if best.has_stalled else checked_jacobian(around, is_exact)
    except OutOfEvaluations:
        return found, unchecked
    if checked is not None and not checked.is_derivative:
        # The search may have met no step. Replications and profiles must expect them all the same.
        best = replace(best, nonsmooth=True)
    if checked is None or checked.is_refuted:
        has_misfit = squared_misfit > min(df + 2 * math.sqrt(2 * df), _LARGE_MISFIT**2)
        return _climbed(around, found.with_best(best), Emulation(best), has_misfit or best.has_stalled)
    best = replace(best, point=replace(best.point, jacobian=checked.jacobian))
    emulation = Emulation(best, checked.error, checked.is_derivative, points=frozenset(around.points))
    return found.with_best(best), emulation


def with_curvature(evaluator: Evaluator, found: Estimate, emulation: Emulation) -> tuple[Estimate, Emulation]:
    """Climb until the emulator is accurate along the weighted misfit too."""
    if emulation.has_curvature:
        return found, emulation
    around = _surroundings(evaluator, found.criterion, emulation.searched)
    return _climbed(around, found, emulation, needs_curvature=True)


def _surroundings(evaluator: Evaluator, criterion: Criterion, minimum: Minimum) -> Surroundings:
    return Surroundings(Surface.of(Objective(evaluator, criterion), minimum.space), minimum)


def _climbed(
    around: Surroundings, found: Estimate, emulation: Emulation, needs_curvature: bool
) -> tuple[Estimate, Emulation]:
    climb = ladder.climb(around, emulation.smooth, needs_curvature)
    emulation = replace(emulation, points=emulation.points | around.points)
    if climb is None:
        return found, replace(emulation, error=math.inf)
    emulation = replace(emulation, climb=climb, error=climb.error, has_curvature=needs_curvature)
    if emulation.smooth:
        return found, emulation
    searched = emulation.searched
    jacobian = climb.region.emulator.jacobians(climb.minimum[None])[0]
    if not needs_curvature:
        return found.with_best(replace(searched, point=replace(searched.point, jacobian=jacobian))), emulation
    is_exact = searched.converged and not (searched.nonsmooth or found.noise.for_weights.simulation.any())
    allowed = DIP * climb.noise + _NEGLIGIBLE_RISE * climb.region.unit(climb.minimum)
    point = _if_no_worse(around.surface, climb.minimum, searched, 0.0 if is_exact else allowed)
    stop = Stop.CONVERGED if climb.has_settled and climb.is_usable else searched.stop
    best = replace(searched, point=replace(point or searched.point.bare(), jacobian=jacobian), stop=stop)
    return found.with_best(replace(best, may_be_plateau=False)), replace(emulation, has_moved=point is not None)


def _if_no_worse(surface: Surface, x: Array, searched: Minimum, allowed: float) -> Point | None:
    """Evaluate `x` live, and return it unless its criterion lies more than `allowed` above the search's."""
    try:
        point = surface.at(x)
    except OutOfEvaluations:
        return None
    value = surface.criterion.value
    return point if value(point.moments) <= value(searched.anchor_moments) + allowed else None


def clear_gap(evaluator: Evaluator, criterion: Criterion, emulation: Emulation) -> float:
    """Return the squared standard errors by which one live point must fit better than another for that to count."""
    point = emulation.searched.point
    roughness = 0.0
    if emulation.searched.nonsmooth and len(point.x):
        roughness = usual_roughness(criterion, point.moments, evaluator.problem.n_sim) / criterion.unit(point.jacobian)
    if emulation.climb is not None and not emulation.smooth:
        roughness = max(roughness, emulation.climb.noise / emulation.climb.region.unit(emulation.climb.minimum))
    return DIP * (roughness + _NEGLIGIBLE_RISE)


def with_spread_of_refits(sandwich: Sandwich, emulation: Emulation, seed: int) -> Sandwich:
    """Stretch the covariance to the spread of refits, where the moments bend too much for the formula."""
    if emulation.climb is None or not emulation.needs_refits or sandwich.rank < len(sandwich.point.x):
        return sandwich
    stretch = _nonlinear_spread(sandwich, emulation.climb, seed)
    # Calibrated values can err by far more than the region spans, so their effects stay linear.
    cov = replace(sandwich.cov.transformed(stretch), calibration=sandwich.cov.calibration)
    drift = sandwich.tangent @ emulation.climb.drift @ sandwich.tangent.T
    return replace(sandwich, corrected_cov=replace(cov, simulation=cov.simulation + drift), stretch=stretch)


def _nonlinear_spread(sandwich: Sandwich, climb: Climb, seed: int) -> Array:
    """Return the matrix A for which A V A' is the spread of refits on the emulator, where V is the formula's.

    The same errors go through the refits and through their linear approximation, so A is I if the moments are linear.
    """
    criterion = sandwich.criterion
    x = climb.minimum
    region = replace(climb.region, criterion=criterion)
    condition = FirstOrderCondition(sandwich)
    weighted_jacobian = condition.weighted_jacobian
    centre = criterion.observed
    hessian = sandwich.hessian
    if hessian is None:
        # As in the textbook's formula, the model fits the population.
        centre = region.emulator(x[None])[0]
        hessian = condition.gauss_newton
    moment_cov = sandwich.meat.sampling
    gradient_cov = hessian @ sandwich.free_sampling_cov @ hessian.T
    # The noise of the weights and of the slopes acts like a further error of the moments.
    further_cov = positive_part(gradient_cov - weighted_jacobian @ moment_cov @ weighted_jacobian.T, gradient_cov)
    rng = generator(seed, Stream.EMULATOR, 1)
    errors = _normal_draws(moment_cov, rng)
    errors += _normal_draws(further_cov, rng) @ np.linalg.solve(condition.gauss_newton, sandwich.point.jacobian.T)
    linear = np.linalg.solve(hessian, weighted_jacobian @ errors.T).T
    share = 1.0
    if sandwich.hessian is not None:
        # A misfit can spread the estimate beyond the emulator's reach, which must not cut the spread short.
        share = min(share, region.reach / np.linalg.norm(linear @ region.emulator.scale, axis=1).mean())
    refits = without_far_tail(region.refits(x, centre + share * errors) - x) / share
    identity = np.eye(len(sandwich.theta))
    linear = without_far_tail(linear)
    to_unit = whiten(linear.T @ linear).matrix
    if len(to_unit) < len(x) or svd(refits @ region.emulator.scale)[1][-1] < _HELD:
        return identity
    _, ratios, directions = svd(refits @ to_unit.T)
    stretch = np.linalg.solve(to_unit, (directions.T * ratios) @ directions @ to_unit)
    return identity + sandwich.tangent @ (stretch - np.eye(len(x))) @ identity[sandwich.space.free]


def _normal_draws(cov: Array, rng: np.random.Generator) -> Array:
    root = covariance_root(cov)
    half = rng.standard_normal((_N_REFITS // 2, len(root))) @ root
    return np.vstack([half, -half])
