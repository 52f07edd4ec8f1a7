"""The one pipeline of every estimator."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.estimation._covariance.choice import choose_method
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import CalibrationEffects
from simest.estimation._covariance.weights import Weights
from simest.estimation._emulator.region import rises
from simest.estimation._fit.adjustment import adjust
from simest.estimation._fit.assessment import assess, with_replications
from simest.estimation._fit.critical_values import choose_distributions
from simest.estimation._fit.emulation import clear_gap, emulate
from simest.estimation._fit.fit import Assessment, Emulation, Fit
from simest.estimation._fit.held import Held, least_evaluations
from simest.estimation._fit.misfit.stage import WithMisfit, allow_for_misfit
from simest.estimation._fit.model_variance import checked_against_data
from simest.estimation._fit.options import Options
from simest.estimation._fit.resamples import share_of_resampling, with_enough_resamples
from simest.estimation._fit.rounding import rounded_parameters
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.simulator_checks import holds_own_regressors
from simest.estimation._fit.small_samples.diagnostics import Diagnostics, diagnose
from simest.estimation._fit.starts import cold_starts, from_more_starts, may_be_false_minimum, warm_starts
from simest.estimation._fit.steps import (
    Estimate,
    Searches,
    first_step,
    later_steps,
    measured_at_best,
    searched_again,
    with_minimax_weights,
)
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._search.derivatives.given import check_given_jacobian
from simest.estimation._search.edge import describe_edge
from simest.estimation._search.minimum import Accuracy, Minimum, Objective, Stop
from simest.estimation._search.searches import evaluate
from simest.estimation._search.surface import Surface
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations


def estimate(evaluator: Evaluator, options: Options, space: ParameterSpace, earlier: Sequence[Minimum] = ()) -> Fit:
    """Fit the model, from the start of the space or from the minima of an `earlier` fit of the same problem."""
    found, emulation, assessment = _search_and_assess(evaluator, options, space, earlier)
    found, assessment = checked_against_data(evaluator, options, found, assessment)
    adjusted = adjust(evaluator, options, found, assessment.sandwich)
    distributions = choose_distributions(evaluator, options, found.noise, assessment, adjusted)
    stage = WithMisfit(found, emulation, adjusted.sandwich, assessment.sandwich, adjusted.refusal)
    stage = allow_for_misfit(evaluator, options, stage, adjusted, distributions.j_test)
    found = stage.found
    edge = None
    if found.best.stop is Stop.AT_EDGE:
        edge = describe_edge(Surface.of(Objective(evaluator, found.criterion), found.best.space), found.best)
    final, fitted = _evaluated(evaluator, stage, 0.0 if stage.refusal else adjusted.correction)
    rounded = rounded_parameters(evaluator, found, stage.emulation)
    unadjusted = stage.unadjusted if options.is_adjusted else final
    return Fit(
        final=final.inflated(distributions.inflation),
        unadjusted=unadjusted.inflated(distributions.inflation),
        fitted=fitted,
        minima=found.minima,
        emulation=stage.emulation,
        weights=found.weights,
        criterion=found.criterion,
        noise=found.noise.without_rows(),
        assessment=replace(assessment, replications=None),
        distributions=distributions.with_noise(stage.cov_noise),
        misspecification=stage.terms,
        allowance=stage.allowance,
        share_of_resampling=share_of_resampling(found) if stage.terms else 0.0,
        control_cov=adjusted.control_cov,
        refusal=stage.refusal,
        converged=has_converged(found, stage.unadjusted),
        was_cut_short=evaluator.was_cut_short,
        n_evaluations=evaluator.n_evaluations,
        n_simulations=evaluator.n_simulations,
        n_failed=evaluator.n_failed,
        edge=edge,
        rounded=rounded,
    )


def _evaluated(evaluator: Evaluator, stage: WithMisfit, correction: Array | float) -> tuple[Sandwich, Array]:
    """Return the estimate and its live moments, with the `correction` that an adjustment measured.

    The search's last live point stands if no evaluation is left, or the step from it meets a failure or a jump.
    """
    found, final = stage.found, stage.final
    with contextlib.suppress(OutOfEvaluations):
        moments = evaluate(Objective(evaluator, found.criterion), final.space, final.point.x).moments
        (rise,) = rises(found.criterion, found.best.anchor_moments, moments[None])
        is_searched = np.array_equal(final.point.x, found.best.point.x)
        has_jumped = is_searched and rise > clear_gap(evaluator, found.criterion, stage.emulation)
        if np.isfinite(moments).all() and not has_jumped:
            return final, moments + correction
    last = replace(found.best.point.bare(), jacobian=final.point.jacobian)
    return replace(final, point=last), last.moments + correction


def has_converged(found: Estimate, sandwich: Sandwich) -> bool:
    """Tell whether the search found a minimum, and did not end for want of a slope to follow."""
    is_plateau = sandwich.rank < len(sandwich.point.x) and (
        sandwich.rank == 0 or (found.best.may_be_plateau and not sandwich.at_bound())
    )
    return found.best.converged and found.weights_settled and not is_plateau


def _search_and_assess(
    evaluator: Evaluator, options: Options, space: ParameterSpace, earlier: Sequence[Minimum]
) -> tuple[Estimate, Emulation, Assessment]:
    """Find the minimum. Under ``weights="auto"``, go on with sounder weights as far as optimal ones prove biased."""
    problem = evaluator.problem
    evaluator.reserved = least_evaluations(options.calibrated)
    method = choose_method(problem, options.cov_type, options.cov_reps, options.is_adjusted, options.weights.is_optimal)
    noise = Noise.before_search(evaluator, method)
    weights = options.weights.resolved(problem, noise, len(space.free))
    searches = Searches.of(options, Accuracy.FULL, tries_other_starts=True)
    starts = functools.partial(cold_starts, options=options, space=space)
    if earlier:
        starts = functools.partial(warm_starts, earlier=earlier, space=space)
    found = first_step(evaluator, weights, noise, len(space.free), starts, searches)
    if holds_own_regressors(evaluator, found.best.anchor, assumes_independence=method.name != "simulated"):
        found = replace(found, noise=found.noise.made_conditional())
    found, emulation = _settled(evaluator, options, found, searches)
    if options.weights.name == "minimax":
        found = searched_again(evaluator, with_minimax_weights(problem, found), searches)
        found, emulation = emulate(evaluator, found)
    assessment, own_sets = assess(evaluator, found)
    diagnostics = diagnose(evaluator, found.noise, assessment.sandwich, found.best.anchor, own_sets)
    if options.weights.name == "auto":
        found = replace(found, weights=_automatic_weights(problem, weights, diagnostics))
    if found.weights.optimal_share < weights.optimal_share:
        if not found.needs_later_steps:
            found = searched_again(evaluator, found, searches)
        found, emulation = _settled(evaluator, options, found, searches)
        assessment, _ = assess(evaluator, found)
    return found, emulation, with_replications(evaluator, found, assessment, diagnostics)


def _automatic_weights(problem: Problem, weights: Weights, diagnostics: Diagnostics) -> Weights:
    if 1 - diagnostics.unsoundness < weights.optimal_share:
        return Weights.in_place_of_optimal(problem, diagnostics.unsoundness, diagnostics.fault)
    if not weights.is_optimal:
        return weights
    if problem.worst_case:
        return replace(weights, reason="as if the unknown correlations were zero")
    return replace(weights, reason="no sign of bias" if diagnostics.checked else "not checked for bias")


def _settled(evaluator: Evaluator, options: Options, found: Estimate, searches: Searches) -> tuple[Estimate, Emulation]:
    """Take the estimator's later steps, and measure the slopes."""
    if found.needs_later_steps:
        found = measured_at_best(evaluator, found)
        if may_be_false_minimum(evaluator.problem, options, found):
            found = from_more_starts(evaluator, found, searches)
        found = later_steps(evaluator, found, searches)
    found = with_enough_resamples(evaluator, found, searches)
    evaluator.confirm(found.best.anchor)
    # An error of the user's derivative can vanish at the start values.
    check_given_jacobian(Surface.of(Objective(evaluator, found.criterion), found.best.space), found.best.point.bare())
    found, emulation = emulate(evaluator, found)
    return with_calibration(evaluator, options, found), emulation


def with_calibration(evaluator: Evaluator, options: Options, found: Estimate) -> Estimate:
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
