"""The one pipeline of every estimator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest.estimation._covariance.parts import CalibrationEffects
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit import misspecification, redraws
from simest.estimation._fit.adjustment import Adjusted, adjust
from simest.estimation._fit.assessment import assess, calibrate, is_regular
from simest.estimation._fit.fit import Assessment, Calibration, Fit, Misspecification, WarmStart
from simest.estimation._fit.held import Held, least_evaluations
from simest.estimation._fit.options import Options
from simest.estimation._fit.simulator_checks import holds_own_regressors
from simest.estimation._fit.steps import Estimate, first_step, later_steps
from simest.estimation._problem.evaluator import Evaluator, OutOfEvaluations
from simest.estimation._problem.space import ParameterSpace

# With misspecified="auto", the model counts as rejected where J does at this level.
_LEVEL = 0.05


def estimate(evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None = None) -> Fit:
    """Fit the model, or with `warm` repeat an earlier fit on other data."""
    found, assessment = _search_and_assess(evaluator, options, space, warm)
    adjusted = adjust(evaluator, options, found, assessment.sandwich, warm)
    calibration = calibrate(evaluator, options, found.noise, assessment, adjusted, warm)
    wants_misspecification = _wants_misspecification(options, found, adjusted, calibration, warm)
    terms = _misspecification(evaluator, options, found, adjusted, warm) if wants_misspecification else None
    final = adjusted.sandwich
    unadjusted = assessment.sandwich
    if terms is not None:
        final = misspecification.newton_step(adjusted, found, terms)
        final = misspecification.robust(evaluator, found, final, terms, terms.jacobian_noise)
        unadjusted = misspecification.robust(evaluator, found, unadjusted, terms, terms.own_jacobian_noise)
        calibration = calibration.with_at_most(misspecification.effective_df(final, terms))
    if not options.is_adjusted:
        unadjusted = final
    unseen_noise = None
    allows_for_misfit = warm is None and options.misspecified is not False
    if allows_for_misfit and redraws.is_formula_in_doubt(found, final, calibration.j_test, terms):
        unseen_noise = redraws.unseen_noise(evaluator, found, unadjusted)
    if unseen_noise is not None:
        final = redraws.with_noise(final, unseen_noise)
        unadjusted = redraws.with_noise(unadjusted, unseen_noise)
    # On a plateau there is no slope to follow, which is no minimum.
    is_plateau = unadjusted.rank == 0 and len(space.free) > 0
    return Fit(
        final=final.inflated(calibration.inflation),
        unadjusted=unadjusted.inflated(calibration.inflation),
        minima=found.minima,
        weights=found.weights,
        criterion=found.criterion,
        noise=found.noise.without_rows(),
        assessment=replace(assessment, replications=None),
        calibration=calibration,
        wants_misspecification=wants_misspecification,
        misspecification=terms,
        depends_on_draws=unseen_noise is not None,
        control_cov=adjusted.control_cov,
        refusal=adjusted.refusal,
        converged=found.best.converged and found.weights_settled and not is_plateau,
        was_cut_short=evaluator.was_cut_short,
        n_evaluations=evaluator.n_evaluations,
        n_simulations=evaluator.n_simulations,
        n_failed=evaluator.n_failed,
    )


def _search_and_assess(
    evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None
) -> tuple[Estimate, Assessment]:
    """Find the minimum. Under ``weights="auto"``, go on with the model's weights if optimal ones prove unsound."""
    evaluator.reserved = least_evaluations(options.calibrated)
    found = first_step(evaluator, options, space, warm)
    if warm is None and holds_own_regressors(evaluator, found.best.anchor):
        found = replace(found, noise=found.noise.made_conditional())
    found = _with_calibration(evaluator, options, later_steps(evaluator, options, found, warm))
    if evaluator.log is not None:
        evaluator.log.confirm(evaluator.problem, found.best.theta)
    assessment = assess(evaluator, found, warm)
    if options.weights.name == "auto" and assessment.fault_of_weights:
        found = replace(found, weights=Weights.in_place_of_optimal(evaluator.problem, assessment.fault_of_weights))
        found = _with_calibration(evaluator, options, later_steps(evaluator, options, found, warm))
        assessment = assess(evaluator, found, warm, assessment.signs.reasons)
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


def _wants_misspecification(
    options: Options, found: Estimate, adjusted: Adjusted, calibration: Calibration, warm: WarmStart | None
) -> bool:
    if warm is not None and not warm.is_complete:
        return warm.keeps_misfit
    j_test = calibration.j_test
    if options.misspecified is False or j_test.df < 1:
        return False
    if options.misspecified == "auto" and not j_test.pvalue(j_test.statistic()) <= _LEVEL:
        return False
    return is_regular(adjusted.sandwich, found)


def _misspecification(
    evaluator: Evaluator, options: Options, found: Estimate, adjusted: Adjusted, warm: WarmStart | None
) -> Misspecification | None:
    if warm is None or warm.is_complete:
        try:
            return misspecification.measure(evaluator, options, found, adjusted)
        except OutOfEvaluations:
            return None
    terms = warm.fit.misspecification
    assert terms is not None
    return replace(terms, jacobian_change=np.zeros_like(terms.jacobian_change))
