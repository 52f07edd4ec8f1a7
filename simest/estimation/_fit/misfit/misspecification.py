"""The covariance of the estimate when the model misses its moments (Hall and Inoue 2003).

With r the misfit and a = W r, the estimate solves G'a = 0. If r does not vanish, the curvature of the moments and the
noise in W and in G all move it:

    H = G'WG − ∂²(a'ψ)/∂θ∂θ'          Cov(θ) = H⁻¹ Cov(G'a) H⁻¹
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import positive_part, quadratic_forms, sample_covariance, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._covariance.model_covariance import model_covariance
from simest.estimation._covariance.weights_noise import weights_noise
from simest.estimation._fit.adjustment import Adjusted
from simest.estimation._fit.fit import Misspecification
from simest.estimation._fit.held import Held
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.steps import Estimate
from simest.estimation._problem.evaluator import Evaluator
from simest.estimation._problem.problem import Batch
from simest.estimation._search.curvature import Stencil
from simest.estimation._search.minimum import Point

# Curvature below this share of G'WG changes no standard error by more than that.
_NEGLIGIBLE_CURVATURE = 0.02
# The noise of the Jacobian is first judged from at least so many independent data sets. If it adds more than this
# share to the simulation's variance, it is measured with so many.
_LEAST_SETS = 4
_MATTERS = 0.1
_ENOUGH_SETS = 40
# How weights from the model change with the parameters is measured with this share of their simulations.
_EFFORT = 0.2
# The Newton step goes at most this share of the way to a bound.
_SHARE = 0.9
# Fewer degrees of freedom than these would rest on a first-order expansion that no longer holds.
_LEAST_DF = 4


class _Jacobian(NamedTuple):
    """The best Jacobian, and what its noise adds to Cov(G'a): with all data sets, and with the fit's own."""

    matrix: Array
    noise: Array
    own_noise: Array
    noise_matters: bool


@dataclass(frozen=True)
class _Condition:
    """The first-order condition G'a = 0 of a sandwich."""

    sandwich: Sandwich

    @property
    def weights(self) -> Array:
        return self.sandwich.criterion.root.T @ self.sandwich.criterion.root

    @property
    def weighted_misfit(self) -> Array:
        return self.weights @ (self.sandwich.criterion.observed - self.sandwich.point.moments)

    @property
    def weighted_jacobian(self) -> Array:
        return self.sandwich.point.jacobian.T @ self.weights

    @property
    def gauss_newton(self) -> Array:
        return self.weighted_jacobian @ self.sandwich.point.jacobian


def measure(evaluator: Evaluator, options: Options, found: Estimate, adjusted: Adjusted) -> Misspecification | None:
    """Measure what the misfit adds. Return None where the criterion shows no proper minimum."""
    best = found.best
    sandwich = adjusted.sandwich
    condition = _Condition(sandwich)
    anchor = best.point.bare()
    moves = sandwich.directions.identified @ _rotation(sandwich.rank)
    stencil = Stencil.around(
        evaluator, best.space, anchor.x, anchor.moments, moves, sandwich.criterion.metric, best.nonsmooth
    )
    if stencil is None:
        return None
    refine = 0 if adjusted.refusal else options.refine
    jacobian = _jacobian_and_its_noise(stencil, condition, found, refine, bool(options.control_variate))
    # The jumps of nonsmooth moments make second differences noisy, which more data sets mend.
    others = []
    if best.nonsmooth and jacobian.noise_matters:
        others = _fresh_batches(evaluator, _ENOUGH_SETS, evaluator.problem.n_sim, 2)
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
    return held.mixed_derivatives(names, steps, moves, _Condition(sandwich).weighted_misfit)


def _rotation(size: int) -> Array:
    """Return a fixed rotation, so that a mixed derivative cannot hide between the axes."""
    return np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]


def _fresh_batches(evaluator: Evaluator, n_wanted: int, n_at_hand: int, purpose: int) -> list[Batch]:
    """Return the batches that top the data sets at hand up to `n_wanted` independent ones."""
    scheme = evaluator.problem.scheme.randomized()
    batches = evaluator.batches(Stream.MISSPECIFICATION, max(n_wanted * scheme.batch - n_at_hand, 0), scheme)
    return [batch._replace(key=(*batch.key, purpose)) for batch in batches]


def _jacobian_and_its_noise(
    stencil: Stencil, condition: _Condition, found: Estimate, refine: int, is_controlled: bool
) -> _Jacobian:
    evaluator = stencil.evaluator
    problem = evaluator.problem
    scheme = problem.scheme.randomized()
    best = found.best

    def added_by_one_set(statistics: Array) -> tuple[Array, Array]:
        """Return the variance of one data set's G'a, and twice its covariance with that set's −G'Wψ."""
        by_jacobian = condition.weighted_misfit @ stencil.jacobians(statistics)
        by_level = -statistics.mean(axis=(0, 1)) @ condition.weighted_jacobian.T
        both = np.hstack([by_jacobian, by_level]).reshape(-1, scheme.batch, 2 * len(stencil.x)).mean(axis=1)
        variance, mixed = np.hsplit(scheme.batch * sample_covariance(both)[: len(stencil.x)], 2)
        return variance, (mixed + mixed.T) * (not is_controlled)

    def with_fresh(statistics: Array, batches: list[Batch]) -> Array:
        if not batches:
            return statistics
        fresh = stencil.statistics(batches)
        together = fresh.reshape(*fresh.shape[:2], -1, scheme.batch, fresh.shape[3])
        is_finite = np.isfinite(together).all(axis=(0, 1, 3, 4)).repeat(scheme.batch)
        return np.concatenate([statistics, fresh[:, :, is_finite]], axis=2)

    def topped_up(statistics: Array, n_sets: int, purpose: int) -> Array:
        return with_fresh(statistics, _fresh_batches(evaluator, n_sets, statistics.shape[2], purpose))

    k = len(stencil.x)
    if not found.noise.for_weights.simulation.any():
        return _Jacobian(best.point.jacobian, np.zeros((k, k)), np.zeros((k, k)), False)
    sets = topped_up(stencil.own, _LEAST_SETS, 0)
    variance, mixed = added_by_one_set(sets)
    bread = np.linalg.inv(condition.gauss_newton)
    of_levels = quadratic_forms(bread @ condition.weighted_jacobian, condition.sandwich.filling.simulation)
    matters = np.any(quadratic_forms(bread, variance) / problem.n_sim > _MATTERS * of_levels)
    averaged = stencil.own
    if matters and refine:
        sets = averaged = with_fresh(stencil.own, evaluator.batches(Stream.REFINE, refine, scheme))
    if matters:
        sets = topped_up(sets, _ENOUGH_SETS, 1)
        variance, mixed = added_by_one_set(sets)
    if best.nonsmooth:
        # The search's own differences are noisy by an unknown amount, so these take their place.
        averaged = sets
        jacobian = stencil.jacobians(sets).mean(axis=0)
    else:
        # The error of a wide difference is the same in both means, and cancels.
        change = stencil.jacobians(averaged).mean(axis=0) - stencil.jacobians(stencil.own).mean(axis=0)
        jacobian = best.point.jacobian + change
    n_averaged = averaged.shape[2]
    final = variance / n_averaged + mixed / max(n_averaged, problem.n_sim + refine)
    return _Jacobian(jacobian, final, (variance + mixed) / problem.n_sim, bool(matters))


def _feedback_of_weights(evaluator: Evaluator, found: Estimate, condition: _Condition, stencil: Stencil) -> Array:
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
    condition = _Condition(replace(sandwich, point=origin))
    gradient = origin.jacobian.T @ condition.weighted_misfit
    step = np.linalg.solve(condition.gauss_newton - terms.curvature, gradient)
    step *= sandwich.space.reach(origin.x, step, _SHARE)
    return replace(sandwich, point=Point(origin.x + step, origin.moments + origin.jacobian @ step, origin.jacobian))


def robust(
    evaluator: Evaluator, found: Estimate, sandwich: Sandwich, terms: Misspecification, jacobian_noise: Array
) -> Sandwich:
    """Correct the covariance for the curvature, the noise of the weights, and the given noise of the Jacobian."""
    condition = _Condition(sandwich)
    textbook = sandwich.filling.transformed(condition.weighted_jacobian, terms.calibration)
    gradient = weights_noise(
        evaluator,
        found.weights,
        found.noise,
        sandwich.criterion,
        sandwich.point.jacobian,
        condition.weighted_misfit,
        textbook,
    )
    simulation = positive_part(gradient.simulation + jacobian_noise, gradient.total)
    sandwich = replace(sandwich, hessian=condition.gauss_newton - terms.curvature + terms.feedback)
    cov = replace(gradient, simulation=simulation).transformed(sandwich.bread, sandwich.calibration)
    return replace(sandwich, corrected_cov=cov)


def effective_df(sandwich: Sandwich, terms: Misspecification) -> float:
    """Return the degrees of freedom of a variance that is as noisy as the noisiest of the robust ones.

    The curvature makes H depend on the misfit and on the estimate, which both have errors. That matters where the
    criterion is nearly flat.
    """
    condition = _Condition(sandwich)
    jacobian = sandwich.point.jacobian
    inverse = np.linalg.inv(condition.gauss_newton - terms.curvature)
    moment_cov = sandwich.moment_cov.total
    with_moments = condition.weights @ moment_cov @ condition.weighted_jacobian.T
    cov = inverse @ jacobian.T @ with_moments @ inverse
    squares = np.zeros(len(cov))
    for error in whiten(moment_cov).matrix @ moment_cov:
        step = inverse @ condition.weighted_jacobian @ error
        jacobian_change = terms.second_derivatives @ step
        misfit_change = condition.weights @ (error - jacobian @ step)
        by_slopes = condition.weighted_jacobian @ jacobian_change
        hessian_change = by_slopes + by_slopes.T - np.tensordot(misfit_change, terms.second_derivatives, axes=1)
        half_change = inverse @ (jacobian_change.T @ with_moments @ inverse - hessian_change @ cov)
        squares += (2 * half_change.diagonal() / cov.diagonal()) ** 2
    return max(2 / max(squares.max(), np.finfo(float).eps), _LEAST_DF)
