"""The one pipeline of every estimator."""

from __future__ import annotations

from dataclasses import replace

from simest.estimation._covariance.choice import choose_method
from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.adjustment import adjust
from simest.estimation._fit.fit import Fit, WarmStart
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich, allow_for_estimated_weights
from simest.estimation._fit.simulator_checks import holds_own_regressors
from simest.estimation._fit.steps import Estimate, first_step, later_steps, weighted_criterion
from simest.estimation._problem.evaluator import Evaluator
from simest.estimation._problem.space import ParameterSpace


def estimate(evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None = None) -> Fit:
    """Fit the model, or with `warm` repeat an earlier fit on other data."""
    noise = _noise_before_search(evaluator, options, warm)
    found = first_step(evaluator, options, space, noise, warm)
    if warm is None and holds_own_regressors(evaluator, found.best.anchor):
        found = replace(found, noise=noise.made_conditional())
    found = later_steps(evaluator, options, found, warm)
    if evaluator.log is not None:
        evaluator.log.confirm(evaluator.problem, found.best.theta)
    unadjusted = _sandwich(evaluator, options, found)
    adjusted = adjust(evaluator, options, found, unadjusted, warm)
    # On a plateau there is no slope to follow, which is no minimum.
    is_plateau = unadjusted.rank == 0 and len(space.free) > 0
    return Fit(
        final=adjusted.sandwich,
        unadjusted=unadjusted,
        minima=found.minima,
        criterion=found.criterion,
        noise=found.noise.without_rows(),
        control_cov=adjusted.control_cov,
        converged=found.best.converged and found.weights_settled and not is_plateau,
        n_evaluations=evaluator.n_evaluations,
        n_simulations=evaluator.n_simulations,
        n_failed=evaluator.n_failed,
    )


def _noise_before_search(evaluator: Evaluator, options: Options, warm: WarmStart | None) -> Noise:
    if warm is None:
        method = choose_method(evaluator.problem, options.cov_type, options.cov_reps, options.is_adjusted)
        return Noise.before_search(evaluator, method)
    earlier = warm.fit.noise
    return Noise.before_search(evaluator, earlier.method, earlier if warm.inherits else None)


def _sandwich(evaluator: Evaluator, options: Options, found: Estimate) -> Sandwich:
    """Linearise at the minimum, with the search's weights and the latest covariance."""
    covariance = found.noise.covariance
    criterion = found.criterion
    if found.noise.needs_estimate:
        latest = weighted_criterion(evaluator.problem, options, found.noise, len(found.best.point.x))
        criterion = replace(criterion, metric=latest.metric, whitening=latest.whitening)
    sandwich = Sandwich(found.best.space, found.best.point, criterion, covariance, covariance)
    return allow_for_estimated_weights(sandwich, evaluator, found.noise)
