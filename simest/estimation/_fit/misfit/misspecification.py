"""The covariance of the estimate when the model misses its moments (Hall and Inoue 2003).

With r the misfit and a = W r, the estimate solves G'a = 0. If r does not vanish, the curvature of the moments and the
noise in W and in G all move it:

    H = G'WG − ∂²(a'ψ)/∂θ∂θ'          Cov(θ) = H⁻¹ Cov(G'a) H⁻¹
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from simest._utils.linalg import positive_part, quadratic_forms, whiten
from simest._utils.typing import Array
from simest.estimation._covariance.model_covariance import model_covariance
from simest.estimation._covariance.weights_noise import weights_noise
from simest.estimation._fit.adjustment import Adjusted
from simest.estimation._fit.fit import Misspecification
from simest.estimation._fit.held import Held
from simest.estimation._fit.misfit.condition import FirstOrderCondition
from simest.estimation._fit.misfit.jacobian_noise import batches_for_curvature, measure_jacobian
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate
from simest.estimation._problem.criterion import Criterion
from simest.estimation._report.reference import CovarianceNoise
from simest.estimation._search.curvature import Stencil
from simest.estimation._search.minimum import Point
from simest.estimation._store.evaluator import Evaluator

# Curvature below this share of G'WG changes no standard error by more than that.
_NEGLIGIBLE_CURVATURE = 0.02
# How weights from the model change with the parameters is measured with this share of their simulations.
_EFFORT = 0.2
# The Newton step goes at most this share of the way to a bound.
_SHARE = 0.9
# It ends where the gradient is below this, which leaves far less than a thousandth of a standard error.
_TOLERANCE = 1e-8
# Fewer degrees of freedom than these would rest on a first-order expansion that no longer holds.
_LEAST_DF = 4
# The second differences of step functions are noisy, which would pass for a noisy covariance.
_LEAST_DF_IF_NONSMOOTH = 8


def measure(evaluator: Evaluator, options: Options, found: Estimate, adjusted: Adjusted) -> Misspecification | None:
    """Measure what the misfit adds. Return None where the criterion shows no proper minimum."""
    best = found.best
    sandwich = adjusted.sandwich
    condition = FirstOrderCondition(sandwich)
    anchor = best.point.bare()
    moves = sandwich.directions.identified @ _rotation(sandwich.rank)
    stencil = Stencil.around(
        evaluator, best.space, anchor.x, anchor.moments, moves, sandwich.criterion.metric, best.nonsmooth
    )
    if stencil is None:
        return None
    refine = 0 if adjusted.refusal else options.refine
    jacobian = measure_jacobian(stencil, condition, found, refine, bool(options.control_variate))
    # The jumps of nonsmooth moments make second differences noisy, which more data sets mend.
    others = []
    if best.nonsmooth and jacobian.noise_matters:
        others = batches_for_curvature(evaluator)
    negligible = _NEGLIGIBLE_CURVATURE * quadratic_forms(stencil.moves.T, condition.gauss_newton)
    second_derivatives = stencil.second_derivatives(condition.weighted_misfit, negligible, others)
    curvature = np.tensordot(condition.weighted_misfit, second_derivatives, axes=1)
    hessian = moves.T @ (condition.gauss_newton - curvature) @ moves
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return None
    feedback = _feedback_of_weights(evaluator, found, condition, stencil)
    calibration = None
    if options.calibrated is not None and found.noise.calibration is not None:
        held = Held(evaluator, best.space, anchor.x, sandwich.criterion.metric)
        names = list(options.calibrated.values)
        calibration = held_curvature(held, sandwich, names, found.noise.calibration.steps, stencil.moves)
        calibration = calibration @ options.calibrated.root
    change = jacobian.matrix - best.point.jacobian
    return Misspecification(
        curvature, feedback, change, jacobian.noise, jacobian.own_noise, stencil.moves, second_derivatives, calibration
    )


def held_curvature(held: Held, sandwich: Sandwich, names: list[str], steps: Array, moves: Array) -> Array:
    """Return the derivative of G'a with respect to held parameters, with a as it is."""
    return held.mixed_derivatives(names, steps, moves, FirstOrderCondition(sandwich).weighted_misfit)


def _rotation(size: int) -> Array:
    """Return a fixed rotation, so that a mixed derivative cannot hide between the axes."""
    return np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]


def _feedback_of_weights(
    evaluator: Evaluator, found: Estimate, condition: FirstOrderCondition, stencil: Stencil
) -> Array:
    """Return the derivative of −G'Wr through weights that are measured at the estimate, in simulated data."""
    noise = found.noise
    is_simulated = noise.method.name == "simulated" and found.weights.is_optimal
    if not (found.weights.name == "model" or is_simulated):
        return np.zeros_like(stencil.moves)

    def effect(x: Array) -> Array:
        matrix = model_covariance(evaluator, noise.method, stencil.space.expand(x), noise.data, _EFFORT).matrix
        return condition.weighted_jacobian @ matrix @ condition.weighted_misfit

    changes = [(effect(stencil.x + move) - effect(stencil.x - move)) / 2 for move in stencil.moves.T]
    return noise.weights_per_data_covariance * np.transpose(changes) @ np.linalg.inv(stencil.moves)


def newton_step(adjusted: Adjusted, found: Estimate, terms: Misspecification) -> Sandwich:
    """Step again from the minimum, now with the curvature and with the better Jacobian.

    The search's own minimum stands where nothing better is known than what it saw.
    """
    sandwich = adjusted.sandwich
    if adjusted.corrected is None and not terms.jacobian_change.any():
        return sandwich
    origin = adjusted.corrected or found.best.point
    origin = Point(origin.x, origin.moments, origin.jacobian + terms.jacobian_change)
    step = _minimize_expansion(sandwich.criterion, origin, terms)
    step *= sandwich.space.reach(origin.x, step, _SHARE)
    return replace(sandwich, point=Point(origin.x + step, origin.moments + origin.jacobian @ step, origin.jacobian))


def _minimize_expansion(criterion: Criterion, origin: Point, terms: Misspecification) -> Array:
    """Return the step to the minimum if the moments are quadratic. One Newton step overshoots a flat criterion."""
    # Steps are in the stencil's moves, and the criterion is in units of their effects.
    root = criterion.root / np.linalg.norm(criterion.root @ origin.jacobian @ terms.moves)
    gap = root @ (criterion.observed - origin.moments)
    slopes = root @ origin.jacobian @ terms.moves
    bends = np.tensordot(root, terms.moves.T @ terms.second_derivatives @ terms.moves, axes=1)

    def change(step: Array) -> Array:
        return (slopes + bends @ step / 2) @ step

    def rise(step: Array) -> float:
        return change(step) @ (change(step) / 2 - gap)

    def gradient(step: Array) -> Array:
        return (change(step) - gap) @ (slopes + bends @ step)

    def hessian(step: Array) -> Array:
        jacobian = slopes + bends @ step
        return jacobian.T @ jacobian + np.tensordot(change(step) - gap, bends, axes=1)

    start = np.zeros(len(origin.x))
    found = optimize.minimize(rise, start, method="trust-exact", jac=gradient, hess=hessian, tol=_TOLERANCE)
    return terms.moves @ found.x


def robust(
    evaluator: Evaluator, found: Estimate, sandwich: Sandwich, terms: Misspecification, jacobian_noise: Array
) -> Sandwich:
    """Correct the covariance for the curvature, the noise of the weights, and the given noise of the Jacobian."""
    condition = FirstOrderCondition(sandwich)
    textbook = sandwich.filling.transformed(condition.weighted_jacobian, terms.calibration)
    gradient = weights_noise(
        evaluator,
        found.weights,
        found.noise,
        sandwich.criterion,
        sandwich.point.jacobian,
        condition.weighted_misfit,
        sandwich.moment_cov.data,
        textbook,
    )
    simulation = positive_part(gradient.simulation + jacobian_noise, gradient.total)
    sandwich = replace(sandwich, hessian=condition.gauss_newton - terms.curvature + terms.feedback)
    cov = replace(gradient, simulation=simulation).transformed(sandwich.bread, sandwich.calibration)
    return replace(sandwich, corrected_cov=cov)


def noise_of_covariance(sandwich: Sandwich, terms: Misspecification, nonsmooth: bool) -> CovarianceNoise:
    """Return how the robust covariance changes with the errors of the moments, which t's degrees of freedom count.

    The curvature makes H depend on the misfit and on the estimate, which both have errors. That matters where the
    criterion is nearly flat. With V = H⁻¹ΩH⁻¹ and Ω = G'WΣWG, each independent error of the moments changes V by
    δV = B + B', where B = H⁻¹ (δG'WΣWG H⁻¹ − δH V).
    """
    condition = FirstOrderCondition(sandwich)
    jacobian = sandwich.point.jacobian
    inverse = np.linalg.inv(condition.gauss_newton - terms.curvature)
    moment_cov = sandwich.moment_cov.total
    with_moments = condition.weights @ moment_cov @ condition.weighted_jacobian.T
    cov = inverse @ jacobian.T @ with_moments @ inverse
    changes = []
    for error in whiten(moment_cov).matrix @ moment_cov:
        step = inverse @ condition.weighted_jacobian @ error
        jacobian_change = terms.second_derivatives @ step
        misfit_change = condition.weights @ (error - jacobian @ step)
        by_slopes = condition.weighted_jacobian @ jacobian_change
        hessian_change = by_slopes + by_slopes.T - np.tensordot(misfit_change, terms.second_derivatives, axes=1)
        half_change = inverse @ (jacobian_change.T @ with_moments @ inverse - hessian_change @ cov)
        changes.append(half_change + half_change.T)
    tangent = sandwich.tangent
    least_df = _LEAST_DF_IF_NONSMOOTH if nonsmooth else _LEAST_DF
    return CovarianceNoise(tangent @ cov @ tangent.T, tangent @ np.array(changes) @ tangent.T, least_df)
