"""The covariance of the estimate when the model misses its moments (Hall and Inoue 2003).

With r the misfit and a = W r, the estimate solves G'a = 0. If r does not vanish, the curvature of the moments and the
noise in W and in G all move it:

    H = G'WG − ∂²(a'ψ)/∂θ∂θ'          Cov(θ) = H⁻¹ Cov(G'a) H⁻¹
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest._utils.linalg import covariance_root, positive_part
from simest._utils.typing import Array
from simest.estimation._covariance.model_covariance import model_covariance
from simest.estimation._covariance.weights_noise import WeightsNoise
from simest.estimation._emulator.design import Climb
from simest.estimation._emulator.region import Region
from simest.estimation._emulator.regression import Emulator
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._fit.fit import Emulation, Misspecification
from simest.estimation._fit.held import Held
from simest.estimation._fit.misfit.jacobian_noise import JacobianNoise, measure_jacobian_noise
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate
from simest.estimation._report.reference import CovarianceNoise
from simest.estimation._search.minimum import Objective, Point
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import Evaluator

# How weights from the model change with the parameters is measured with this share of their simulations.
_EFFORT = 0.2
# A step on the quadratic expansion spans at most this many of the moves that measured it.
_LONGEST_STEP = 30.0
# Fewer degrees of freedom than these would rest on a first-order expansion that no longer holds.
_LEAST_DF = 4
# The second differences of step functions are noisy, which would pass for a noisy covariance.
_LEAST_DF_IF_NONSMOOTH = 8


def measure(
    evaluator: Evaluator, options: Options, found: Estimate, emulation: Emulation, sandwich: Sandwich, refine: int
) -> Misspecification | None:
    """Measure what the misfit adds to the sandwich at the minimum. Return None where that is no proper minimum."""
    climb = emulation.climb
    if climb is None:
        return None
    condition = FirstOrderCondition(sandwich)
    second_derivatives = climb.region.emulator.second_derivatives(climb.minimum)
    curvature = np.tensordot(condition.weighted_misfit, second_derivatives, axes=1)
    if not _is_minimum(sandwich, condition.gauss_newton - curvature, climb):
        # The criterion need not curve upwards in a parameter that a bound holds.
        is_interior = ~np.isin(np.array(sandwich.space.names)[sandwich.space.free], sandwich.at_bound())
        second_derivatives = second_derivatives * np.outer(is_interior, is_interior)
        curvature = np.tensordot(condition.weighted_misfit, second_derivatives, axes=1)
    hessian = condition.gauss_newton - curvature
    if not _is_minimum(sandwich, hessian, climb):
        return None
    noise = JacobianNoise(np.zeros_like(sandwich.point.jacobian), np.zeros_like(hessian), np.zeros_like(hessian))
    if found.noise.for_weights.simulation.any():
        surface = Surface.of(Objective(evaluator, found.criterion), sandwich.space)
        bread = sandwich.inverse(hessian)
        noise = measure_jacobian_noise(surface, climb, condition, bread, refine, bool(options.control_variate))
    if not (emulation.smooth or emulation.has_moved or options.is_adjusted):
        # The estimate is still the search's, which saw only the fit's own data sets.
        noise = noise._replace(averaged=noise.own)
    feedback = _feedback_of_weights(evaluator, found, condition, climb)
    calibration = None
    if options.calibrated is not None and found.noise.calibration is not None:
        held = Held(evaluator, sandwich.space, climb.first_regression.origin, list(options.calibrated.values))
        mixed = held.mixed_derivatives(found.noise.calibration.steps, climb.moves, condition.weighted_misfit)
        calibration = mixed @ options.calibrated.root
    return Misspecification(
        curvature, feedback, noise.change, noise.averaged, noise.own, climb.moves, second_derivatives, calibration
    )


def _is_minimum(sandwich: Sandwich, hessian: Array, climb: Climb) -> bool:
    """Tell whether the criterion curves upwards in every direction that moves the moments."""
    moves = climb.moves if sandwich.rank == len(hessian) else sandwich.directions.identified.T
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(moves @ hessian @ moves.T)[0] > 0)


def _feedback_of_weights(evaluator: Evaluator, found: Estimate, condition: FirstOrderCondition, climb: Climb) -> Array:
    """Return the derivative of −G'Wr through weights that are measured at the estimate, in simulated data."""
    noise = found.noise
    share = found.weights.model_share
    if noise.method.name == "simulated":
        share += found.weights.optimal_share
    if not share:
        return np.zeros_like(climb.moves)

    def effect(x: Array) -> Array:
        matrix = model_covariance(evaluator, noise.method, found.best.space.expand(x), noise.data, _EFFORT).matrix
        return condition.weighted_jacobian @ matrix @ condition.weighted_misfit

    regression = climb.first_regression
    effects = np.array([effect(x) for x in regression.points])
    return share * noise.weights_per_data_covariance * (regression.slope_weights(regression.origin) @ effects).T


def stepped(sandwich: Sandwich, origin: Point, terms: Misspecification) -> Sandwich:
    """Step to the minimum if the moments are quadratic. One Newton step would overshoot a flat criterion."""
    expansion = Emulator.expansion(origin.x, terms.moves, origin.moments, origin.jacobian, terms.second_derivatives)
    x = Region(expansion, sandwich.criterion, sandwich.space, origin.x[None], _LONGEST_STEP).minimum(origin.x)
    return replace(sandwich, point=Point(x, origin.moments + origin.jacobian @ (x - origin.x), origin.jacobian))


def robust(
    evaluator: Evaluator, found: Estimate, sandwich: Sandwich, terms: Misspecification, jacobian_noise: Array
) -> Sandwich:
    """Correct the covariance for the curvature, the noise of the weights, and the given noise of the Jacobian."""
    condition = FirstOrderCondition(sandwich)
    textbook = sandwich.meat.transformed(condition.weighted_jacobian, terms.calibration)
    of_weights = WeightsNoise(
        found.weights, found.noise, sandwich.criterion, sandwich.point.jacobian, sandwich.point.moments
    )
    gradient = of_weights.added_to(evaluator, textbook, sandwich.moment_cov.data)
    simulation = positive_part(gradient.simulation + jacobian_noise, gradient.total)
    sandwich = replace(sandwich, hessian=condition.gauss_newton - terms.curvature + terms.feedback)
    cov = replace(gradient, simulation=simulation).transformed(sandwich.bread, sandwich.calibration)
    return replace(sandwich, corrected_cov=cov, gradient_cov=gradient.sampling, slope_noise=jacobian_noise)


def noise_of_covariance(sandwich: Sandwich, terms: Misspecification, nonsmooth: bool) -> CovarianceNoise:
    """Return how the robust covariance changes with the errors of the moments, which t's degrees of freedom count.

    The curvature makes H depend on the misfit and on the estimate, which both have errors. That matters where the
    criterion is nearly flat. With V = H⁻¹ΩH⁻¹ and Ω = G'WΣWG, each independent error of the moments changes V by
    δV = B + B', where B = H⁻¹ (δG'WΣWG H⁻¹ − δH V).
    """
    condition = FirstOrderCondition(sandwich)
    jacobian = sandwich.point.jacobian
    inverse = sandwich.inverse(condition.gauss_newton - terms.curvature)
    moment_cov = sandwich.moment_cov.total
    with_moments = condition.weights @ moment_cov @ condition.weighted_jacobian.T
    cov = inverse @ jacobian.T @ with_moments @ inverse
    changes = []
    for error in covariance_root(moment_cov):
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
