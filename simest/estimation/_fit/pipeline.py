"""The one pipeline of every estimator."""

from __future__ import annotations

from dataclasses import replace

from simest.estimation._covariance.parts import CalibrationEffects
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.adjustment import adjust
from simest.estimation._fit.assessment import assess
from simest.estimation._fit.critical_values import choose_distributions
from simest.estimation._fit.fit import Assessment, Fit, WarmStart
from simest.estimation._fit.held import Held, least_evaluations
from simest.estimation._fit.misfit.stage import allow_for_misfit
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.simulator_checks import holds_own_regressors
from simest.estimation._fit.steps import Estimate, first_step, later_steps
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._store.evaluator import Evaluator

# No weights would save a model whose J is this many times the largest of its replications.
_BEYOND_DOUBT = 4


def estimate(evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None = None) -> Fit:
    """Fit the model, or with `warm` repeat an earlier fit on other data."""
    found, assessment = _search_and_assess(evaluator, options, space, warm)
    adjusted = adjust(evaluator, options, found, assessment.sandwich, warm)
    distributions = choose_distributions(evaluator, options, found.noise, assessment, adjusted, warm)
    misfit = allow_for_misfit(evaluator, options, found, assessment.sandwich, adjusted, distributions.j_test, warm)
    return Fit(
        final=misfit.final.inflated(distributions.inflation),
        unadjusted=misfit.unadjusted.inflated(distributions.inflation),
        minima=found.minima,
        weights=found.weights,
        criterion=found.criterion,
        noise=found.noise.without_rows(),
        assessment=replace(assessment, replications=None),
        distributions=distributions.with_noise(misfit.cov_noise),
        wants_misspecification=misfit.is_wanted,
        misspecification=misfit.terms,
        depends_on_draws=misfit.depends_on_draws,
        control_cov=adjusted.control_cov,
        refusal=misfit.refusal,
        converged=found.best.converged and found.weights_settled and not _is_plateau(found, misfit.unadjusted),
        was_cut_short=evaluator.was_cut_short,
        n_evaluations=evaluator.n_evaluations,
        n_simulations=evaluator.n_simulations,
        n_failed=evaluator.n_failed,
    )


def _is_plateau(found: Estimate, sandwich: Sandwich) -> bool:
    """Tell whether the search ended for want of a slope to follow, which is no minimum."""
    if sandwich.rank == len(sandwich.point.x):
        return False
    return sandwich.rank == 0 or (found.best.may_be_plateau and not sandwich.at_bound())


def _search_and_assess(
    evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None
) -> tuple[Estimate, Assessment]:
    """Find the minimum. Under ``weights="auto"``, go on with the model's weights if optimal ones prove unsound."""
    evaluator.reserved = least_evaluations(options.calibrated)
    found = first_step(evaluator, options, space, warm)
    if warm is None and holds_own_regressors(evaluator, found.best.anchor):
        found = replace(found, noise=found.noise.made_conditional())
    found = _with_calibration(evaluator, options, later_steps(evaluator, options, found, warm))
    evaluator.confirm(found.best.anchor)
    assessment = assess(evaluator, found, warm)
    if options.weights.name != "auto" or not found.weights.is_optimal:
        return found, assessment

    def with_other_weights(reason: str) -> tuple[Estimate, Assessment]:
        other = replace(found, weights=Weights.in_place_of_optimal(evaluator.problem, reason))
        other = _with_calibration(evaluator, options, later_steps(evaluator, options, other, warm))
        return other, assess(evaluator, other, warm, assessment.signs.reasons)

    if assessment.fault_of_weights:
        return with_other_weights(assessment.fault_of_weights)
    j_test = assessment.measured_j_test
    if j_test is not None and j_test.rejects() and not j_test.exceeds_replications(_BEYOND_DOUBT):
        # A sample that lacks large values leads optimal weights to a model with thin tails, in which they look sound.
        other, its_assessment = with_other_weights("with heavy tails, J rejected only under optimal weights")
        if its_assessment.measured_j_test is not None and not its_assessment.measured_j_test.rejects():
            return other, its_assessment
    return found, assessment


def _with_calibration(evaluator: Evaluator, options: Options, found: Estimate) -> Estimate:
    """Measure at the minimum what the errors of the calibrated parameters do.

    The weights leave them out. Weights that knew them would take the noise in these slopes for information.
    """
    calibrated = options.calibrated
    if calibrated is None or found.noise.is_inherited:
        return found
    evaluator.reserved = 0
    if found.noise.calibration is not None and evaluator.remaining < least_evaluations(calibrated):
        return found
    held = Held(evaluator, found.best.space, found.best.point.bare().x, found.criterion.metric)
    slopes = held.slopes(list(calibrated.values), calibrated.standard_errors)
    effects = CalibrationEffects(slopes.parameters @ calibrated.root, -slopes.moments @ calibrated.root, slopes.steps)
    return replace(found, noise=replace(found.noise, calibration=effects))
