"""The stage of a fit that allows for a misfit: whether it is needed, and what it makes of the estimate."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from simest.estimation._fit.adjustment import Adjusted, refusal_of_move
from simest.estimation._fit.assessment import is_regular
from simest.estimation._fit.emulation import with_curvature
from simest.estimation._fit.fit import Emulation, Misspecification, WarmStart
from simest.estimation._fit.misfit import misspecification, redraws
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.steps import Estimate
from simest.estimation._report.reference import CovarianceNoise
from simest.estimation._search.minimum import Point
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations


@dataclass(frozen=True, eq=False)
class WithMisfit:
    """The estimate after and before its adjustments. Without `terms`, their covariances are the textbook ones."""

    found: Estimate
    emulation: Emulation
    final: Sandwich
    unadjusted: Sandwich
    is_wanted: bool
    refusal: str
    terms: Misspecification | None = None
    cov_noise: CovarianceNoise = field(default_factory=CovarianceNoise)
    depends_on_draws: bool = False


def allow_for_misfit(
    evaluator: Evaluator,
    options: Options,
    found: Estimate,
    emulation: Emulation,
    unadjusted: Sandwich,
    adjusted: Adjusted,
    j_test: JTest,
    warm: WarmStart | None,
) -> WithMisfit:
    """Correct the covariance if J rejects the model, or if the user asks for it."""
    is_wanted = _wants_misspecification(options, found, adjusted, j_test, warm)
    stage = WithMisfit(found, emulation, adjusted.sandwich, unadjusted, is_wanted, adjusted.refusal)
    if is_wanted:
        with contextlib.suppress(OutOfEvaluations):
            stage = _made_robust(evaluator, options, stage, adjusted, warm)
    if not options.is_adjusted:
        stage = replace(stage, unadjusted=stage.final)
    if warm is not None or options.misspecified is False or (stage.terms and stage.emulation.needs_refits):
        return stage
    if not redraws.is_formula_in_doubt(stage.found, stage.final, j_test, stage.terms):
        return stage
    noise = redraws.unseen_noise(evaluator, stage.found, stage.unadjusted)
    if noise is None:
        return stage
    final, unadjusted = (redraws.with_noise(sandwich, noise) for sandwich in (stage.final, stage.unadjusted))
    return replace(stage, final=final, unadjusted=unadjusted, depends_on_draws=True)


def _made_robust(
    evaluator: Evaluator, options: Options, stage: WithMisfit, adjusted: Adjusted, warm: WarmStart | None
) -> WithMisfit:
    """Measure the terms of a misfit, or take those of the fit that is replicated, and correct both estimates."""
    found = stage.found
    emulation = stage.emulation
    if warm is not None and not warm.is_complete:
        terms = warm.fit.misspecification
        assert terms is not None
        terms = replace(terms, jacobian_change=np.zeros_like(terms.jacobian_change))
    else:
        found, emulation = with_curvature(evaluator, found, emulation)
        refine = 0 if adjusted.refusal else options.refine
        sandwich = replace(stage.unadjusted, point=found.best.point)
        terms = misspecification.measure(evaluator, options, found, emulation, sandwich, refine)
        if terms is None:
            return replace(stage, emulation=emulation)
    point = found.best.point
    final = replace(adjusted.sandwich, point=point)
    if adjusted.corrected is not None:
        corrected = Point(point.x, point.moments + adjusted.correction, point.jacobian + terms.jacobian_change)
        final = misspecification.stepped(final, corrected, terms)
    final = misspecification.robust(evaluator, found, final, terms, terms.jacobian_noise)
    unadjusted = replace(stage.unadjusted, point=point)
    unadjusted = misspecification.robust(evaluator, found, unadjusted, terms, terms.own_jacobian_noise)
    refusal = stage.refusal
    if too_long := refusal_of_move(final.theta - unadjusted.theta, unadjusted):
        final = unadjusted
        refusal = too_long
    cov_noise = misspecification.noise_of_covariance(final, terms, found.best.nonsmooth)
    return WithMisfit(found, emulation, final, unadjusted, True, refusal, terms, cov_noise)


def _wants_misspecification(
    options: Options, found: Estimate, adjusted: Adjusted, j_test: JTest, warm: WarmStart | None
) -> bool:
    if warm is not None and not warm.is_complete:
        return warm.keeps_misfit
    if options.misspecified is False or j_test.df < 1:
        return False
    if options.misspecified == "auto" and not j_test.rejects():
        return False
    return is_regular(adjusted.sandwich, found)
