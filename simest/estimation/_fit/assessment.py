"""The noise at the minimum as it is measured, and what speaks against formulas and optimal weights."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from simest._utils.linalg import positive_part
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import Covariance, without_explosions
from simest.estimation._covariance.weights import too_many_moments
from simest.estimation._fit.fit import Assessment, WarmStart
from simest.estimation._fit.sandwich import Sandwich, leverage_corrected_covariance
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.small_samples.linear_replications import LinearReplications
from simest.estimation._fit.small_samples.signs import HEAVY_TAILS, Signs, SimulatedSet, read_signs, signs_of_influences
from simest.estimation._fit.steps import Estimate, weighted_criterion
from simest.estimation._store.evaluator import Evaluator

# The contributions of at most so many simulated data sets are examined, and of fewer once they hold so many rows.
_MOST_SETS = 5
_ENOUGH_ROWS = 50_000
# A sign leads to replications only if it stands in this many times as many data sets.
_CONFIRMATION = 3
# The levels at which the first data sets, and those that confirm them, are tested for a slow component.
_SCREENING_LEVEL = 0.05
_CONFIRMING_LEVEL = 0.005
# With 199 replications, 5% and 1% tests have exactly these levels.
_REPLICATIONS = 199
# Optimal weights are unsound if they bias an estimate by so many standard deviations, or raise its root mean squared
# error by this factor.
_BIAS = 0.5
_RMSE_RATIO = 1.3
# A model is clearly rejected if its J is this many times the largest of its replications.
_CLEAR_REJECTION = 2
# Persistence matters if it skews an estimate this much. Moments of a random walk's differences stay below.
_SKEWED = 0.5


def assess(
    evaluator: Evaluator, found: Estimate, warm: WarmStart | None, earlier_reasons: tuple[str, ...] = ()
) -> Assessment:
    """Linearise at the minimum, measure the simulation noise, and replicate the fit if there are reasons to."""
    noise = found.noise
    sandwich = _linearise(evaluator, found)
    filling = noise.data.matrix
    if found.weights.is_optimal:
        filling = leverage_corrected_covariance(sandwich, evaluator, noise.method, noise.data)
    if warm is not None and warm.inherits:
        earlier = warm.fit.assessment
        sandwich = _with_noise(sandwich, noise, filling, earlier.sandwich.moment_cov.simulation)
        return Assessment(sandwich, earlier.covariance_df)

    simulated = _first_sets(evaluator, found)
    simulation = noise.for_weights.simulation
    covariance_df = noise.data.df
    if noise.has_plain_draws and simulated:
        simulation = np.mean([estimate.matrix for _, estimate in simulated], axis=0) / noise.n_sim
        covariance_df = _df_of_sum(noise, sum(estimate.df for _, estimate in simulated))
    assessment = Assessment(_with_noise(sandwich, noise, filling, simulation), covariance_df)
    if warm is not None and not warm.is_complete:
        return assessment
    if found.weights.is_optimal and noise.constants.empty.any() and len(sandwich.criterion.metric) > sandwich.rank:
        assessment = replace(
            assessment, fault_of_weights="optimal weights favour moments that are nearly empty in the data"
        )
    if not is_regular(assessment.sandwich, found):
        return assessment

    signs = _confirmed_signs(evaluator, found, assessment.sandwich, simulated)
    signs = replace(signs, reasons=tuple(dict.fromkeys(signs.reasons + earlier_reasons)))
    assessment = replace(assessment, signs=signs)
    if signs.reasons:
        replications = LinearReplications.run(
            evaluator, found.weights, noise, assessment.sandwich, found.best.anchor, _REPLICATIONS
        )
        assessment = replace(assessment, replications=replications)
        if replications is not None and signs.is_persistent:
            assessment = replace(assessment, is_near_unit_root=replications.skewness() > _SKEWED)
        if replications is not None and noise.has_plain_draws:
            simulation = replications.mean_covariance / noise.n_sim
            assessment = replace(assessment, sandwich=_with_noise(sandwich, noise, filling, simulation))
    if assessment.replications is not None and HEAVY_TAILS in signs.reasons:
        assessment = replace(assessment, measured_j_test=_measured_j_test(found, assessment, assessment.replications))
    fault = assessment.fault_of_weights or _fault_of_weights(evaluator, found, assessment)
    return replace(assessment, fault_of_weights=fault)


def _linearise(evaluator: Evaluator, found: Estimate) -> Sandwich:
    """Return the sandwich of the search's weights, in the metric of the latest covariance."""
    criterion = found.criterion
    if found.noise.needs_estimate:
        latest = weighted_criterion(evaluator.problem, found.weights, found.noise, len(found.best.point.x))
        criterion = replace(criterion, metric=latest.metric, whitening=latest.whitening)
    covariance = found.noise.for_weights
    effects = found.noise.calibration
    if effects is None:
        return Sandwich(found.best.space, found.best.point, criterion, covariance, covariance)
    covariance = replace(covariance, calibration=effects.misfit)
    return Sandwich(found.best.space, found.best.point, criterion, covariance, covariance, effects.parameters)


def is_regular(sandwich: Sandwich, found: Estimate) -> bool:
    """A linear step describes the estimator only at an interior minimum that identifies every parameter."""
    return found.best.converged and 0 < sandwich.rank == len(sandwich.point.x) and not sandwich.at_bound()


def _most_sets(evaluator: Evaluator) -> int:
    return min(_MOST_SETS, math.ceil(_ENOUGH_ROWS / evaluator.data_problem.nobs))


def _first_sets(evaluator: Evaluator, found: Estimate) -> list[SimulatedSet]:
    """Return a few likes of the observed data set, which cost less than one step of the search."""
    noise = found.noise
    if noise.method.uses_contributions:
        n_sets = min(noise.n_sim, _most_sets(evaluator))
    elif noise.method.name == "bootstrap" and noise.has_plain_draws:
        n_sets = 1
    else:
        return []
    theta = found.best.anchor
    # The fit's own data sets have served to remove the regressors' part, so they are not independent of it.
    if noise.has_plain_draws and not noise.method.conditional:
        return _with_covariances(evaluator, found, evaluator.datasets(theta, evaluator.part(n_sets)))
    return _with_covariances(evaluator, found, evaluator.fresh_datasets(theta, Stream.SIGNS, n_sets))


def _with_covariances(evaluator: Evaluator, found: Estimate, datasets: Iterator[Array]) -> list[SimulatedSet]:
    noise = found.noise
    pairs = ((endog, noise.method.of_simulated(evaluator, found.best.anchor, endog, noise.data)) for endog in datasets)
    sets = [(endog, estimate) for endog, estimate in pairs if estimate is not None]
    return without_explosions(sets, lambda pair: pair[1], evaluator.data_problem.sample.dynamic)


def _confirmed_signs(evaluator: Evaluator, found: Estimate, sandwich: Sandwich, simulated: list[SimulatedSet]) -> Signs:
    """Read the signs, and again on more data sets if there are any: a false alarm costs all the replications."""
    noise = found.noise
    if noise.data.influences is not None:
        return signs_of_influences(noise.data.influences, sandwich)
    if not noise.method.uses_contributions:
        return Signs()
    read = partial(read_signs, evaluator.data_problem, noise, noise.method.dependence_in(evaluator), sandwich)
    signs = read(simulated, _SCREENING_LEVEL)
    if not signs.reasons:
        return signs
    datasets = evaluator.fresh_datasets(found.best.anchor, Stream.SIGNS, _CONFIRMATION * _most_sets(evaluator))
    return read(_with_covariances(evaluator, found, datasets), _CONFIRMING_LEVEL)


def _df_of_sum(noise: Noise, simulated_df: float) -> float:
    """Return the degrees of freedom of the data's covariance plus the simulations' (Satterthwaite 1946)."""
    share = 1 / (1 + noise.n_sim)
    return 1 / ((1 - share) ** 2 / noise.data.df + share**2 / simulated_df)


def _with_noise(sandwich: Sandwich, noise: Noise, filling: Array, simulation: Array) -> Sandwich:
    """Give the sandwich its covariances: the data's as measured, and the `filling` that has the leverage correction."""

    def by_source(measured: Array) -> Covariance:
        count = noise.data.n_companions
        if count and noise.has_plain_draws:
            # Contributions less the mean of simulated ones hold a part of the model's variance too.
            measured = positive_part(((count + 1) * measured - noise.n_sim * simulation) / count, measured)
        return Covariance(noise.filled(measured), simulation, sandwich.moment_cov.calibration)

    return replace(sandwich, moment_cov=by_source(noise.data.matrix), filling=by_source(filling))


def _measured_j_test(found: Estimate, assessment: Assessment, replications: LinearReplications) -> JTest:
    sandwich = assessment.sandwich
    whitener = found.noise.whiten(sandwich.moment_cov.total).matrix
    replicated = replications.outcomes(sandwich.moment_cov.simulation, None).j_statistics
    return JTest(sandwich, whitener, found.noise.data.df, replicated=replicated)


def _fault_of_weights(evaluator: Evaluator, found: Estimate, assessment: Assessment) -> str:
    """Say why optimal weights are unsound in this fit, or return no text."""
    sandwich = assessment.sandwich
    if not found.weights.is_optimal or len(sandwich.criterion.metric) == sandwich.rank:
        return ""
    if assessment.signs.bias > _BIAS:
        return f"optimal weights have a bias of about {assessment.signs.bias:.1f} standard errors"
    replications = assessment.replications
    if replications is None:
        return too_many_moments(evaluator.problem, found.noise, sandwich.rank)
    bias, rmse_ratio = replications.cost_of_estimated_weights()
    if bias <= _BIAS and rmse_ratio <= _RMSE_RATIO:
        return ""
    # What happens in the model's data says little of data that are plainly not the model's.
    j_test = assessment.measured_j_test or _measured_j_test(found, assessment, replications)
    if j_test.exceeds_replications(_CLEAR_REJECTION):
        return ""
    if bias > _BIAS:
        return f"optimal weights have a bias of about {bias:.1f} standard deviations"
    return f"estimating optimal weights raises the error by {rmse_ratio - 1:.0%}"
