"""The one pipeline of every estimator."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._covariance.parts import CalibrationEffects
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.adjustment import adjust
from simest.estimation._fit.assessment import assess
from simest.estimation._fit.critical_values import choose_distributions
from simest.estimation._fit.emulation import emulate, nonlinear_spread
from simest.estimation._fit.fit import Assessment, Emulation, Fit, WarmStart
from simest.estimation._fit.held import Held, least_evaluations
from simest.estimation._fit.misfit.stage import allow_for_misfit
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.simulator_checks import holds_own_regressors
from simest.estimation._fit.steps import Estimate, first_step, later_steps
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.edge import describe_edge
from simest.estimation._search.minimum import Objective, Stop
from simest.estimation._search.searches import evaluate
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations

# No weights would save a model whose J is this many times the largest of its replications.
_BEYOND_DOUBT = 4


def estimate(evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None = None) -> Fit:
    """Fit the model, or with `warm` repeat an earlier fit on other data."""
    found, emulation, assessment = _search_and_assess(evaluator, options, space, warm)
    adjusted = adjust(evaluator, options, found, assessment.sandwich, warm)
    distributions = choose_distributions(evaluator, options, found.noise, assessment, adjusted, warm)
    j_test = distributions.j_test
    misfit = allow_for_misfit(evaluator, options, found, emulation, assessment.sandwich, adjusted, j_test, warm)
    found = misfit.found
    final = _with_spread_of_refits(evaluator, misfit.final, misfit.emulation)
    unadjusted = final
    if options.is_adjusted:
        unadjusted = _with_spread_of_refits(evaluator, misfit.unadjusted, misfit.emulation)
    fitted = final.point.moments
    edge = None
    if warm is None and found.best.stop is Stop.AT_EDGE:
        edge = describe_edge(Surface.of(Objective(evaluator, found.criterion), found.best.space), found.best)
    if warm is None:
        correction = 0.0 if misfit.refusal else adjusted.correction
        final, fitted = _evaluated(evaluator, found, final, correction)
        unadjusted = unadjusted if options.is_adjusted else final
    return Fit(
        final=final.inflated(distributions.inflation),
        unadjusted=unadjusted.inflated(distributions.inflation),
        fitted=fitted,
        minima=found.minima,
        emulation=misfit.emulation,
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
        edge=edge,
    )


def _with_spread_of_refits(evaluator: Evaluator, sandwich: Sandwich, emulation: Emulation) -> Sandwich:
    if emulation.climb is None or not emulation.needs_refits or sandwich.rank < len(sandwich.point.x):
        return sandwich
    stretch = nonlinear_spread(sandwich, emulation.climb, evaluator.problem.seed)
    # Calibrated values can err by far more than the region spans, so their effects stay linear.
    cov = replace(sandwich.cov.transformed(stretch), calibration=sandwich.cov.calibration)
    drift = sandwich.tangent @ emulation.climb.drift @ sandwich.tangent.T
    return replace(sandwich, corrected_cov=replace(cov, simulation=cov.simulation + drift), stretch=stretch)


def _evaluated(
    evaluator: Evaluator, found: Estimate, final: Sandwich, correction: Array | float
) -> tuple[Sandwich, Array]:
    """Return the estimate and its live moments, with the `correction` that an adjustment measured.

    If the model has no value there, or no evaluation is left, the search's last live point is the estimate.
    """
    with contextlib.suppress(OutOfEvaluations):
        moments = evaluate(Objective(evaluator, found.criterion), final.space, final.point.x).moments
        if np.isfinite(moments).all():
            return final, moments + correction
    last = replace(found.best.point.bare(), jacobian=final.point.jacobian)
    return replace(final, point=last), last.moments + correction


def _is_plateau(found: Estimate, sandwich: Sandwich) -> bool:
    """Tell whether the search ended for want of a slope to follow, which is no minimum."""
    if sandwich.rank == len(sandwich.point.x):
        return False
    return sandwich.rank == 0 or (found.best.may_be_plateau and not sandwich.at_bound())


def _search_and_assess(
    evaluator: Evaluator, options: Options, space: ParameterSpace, warm: WarmStart | None
) -> tuple[Estimate, Emulation, Assessment]:
    """Find the minimum. Under ``weights="auto"``, go on with the model's weights if optimal ones prove unsound."""
    evaluator.reserved = least_evaluations(options.calibrated)
    found = first_step(evaluator, options, space, warm)
    if warm is None and holds_own_regressors(evaluator, found.best.anchor):
        found = replace(found, noise=found.noise.made_conditional())
    found, emulation = _settled(evaluator, options, found, warm)
    assessment = assess(evaluator, found, warm)
    if options.weights.name != "auto" or not found.weights.is_optimal:
        return found, emulation, assessment

    def with_other_weights(reason: str) -> tuple[Estimate, Emulation, Assessment]:
        other = replace(found, weights=Weights.in_place_of_optimal(evaluator.problem, reason))
        other, its_emulation = _settled(evaluator, options, other, warm)
        return other, its_emulation, assess(evaluator, other, warm, assessment.signs.reasons)

    if assessment.fault_of_weights:
        return with_other_weights(assessment.fault_of_weights)
    j_test = assessment.measured_j_test
    if j_test is not None and j_test.rejects() and not j_test.exceeds_replications(_BEYOND_DOUBT):
        # A sample that lacks large values leads optimal weights to a model with thin tails, in which they look sound.
        other = with_other_weights("with heavy tails, J rejected only under optimal weights")
        its_j_test = other[2].measured_j_test
        if its_j_test is not None and not its_j_test.rejects():
            return other
    return found, emulation, assessment


def _settled(
    evaluator: Evaluator, options: Options, found: Estimate, warm: WarmStart | None
) -> tuple[Estimate, Emulation]:
    """Take the estimator's later steps, and measure the slopes. A replication trusts those of its own search."""
    found = later_steps(evaluator, options, found, warm)
    evaluator.confirm(found.best.anchor)
    emulation = Emulation(found.best)
    if warm is None or warm.is_complete:
        found, emulation = emulate(evaluator, found)
    return _with_calibration(evaluator, options, found), emulation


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
    held = Held(evaluator, found.best.space, found.best.point.bare().x, list(calibrated.values))
    slopes = held.slopes(calibrated.standard_errors, found.criterion.metric)
    effects = CalibrationEffects(slopes.parameters @ calibrated.root, -slopes.moments @ calibrated.root, slopes.steps)
    return replace(found, noise=replace(found.noise, calibration=effects))
