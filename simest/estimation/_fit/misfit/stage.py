"""The stage of a fit that allows for a misfit: whether it is needed, and what it makes of the estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simest.estimation._fit.adjustment import Adjusted, refusal_of_move
from simest.estimation._fit.assessment import is_regular
from simest.estimation._fit.fit import Misspecification, WarmStart
from simest.estimation._fit.misfit import misspecification, redraws
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.steps import Estimate
from simest.estimation._report.reference import CovarianceNoise
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations


@dataclass(frozen=True, eq=False)
class WithMisfit:
    """The estimate after and before its adjustments. Without `terms`, their covariances are the textbook ones."""

    final: Sandwich
    unadjusted: Sandwich
    is_wanted: bool
    terms: Misspecification | None
    cov_noise: CovarianceNoise
    depends_on_draws: bool
    refusal: str


def allow_for_misfit(
    evaluator: Evaluator,
    options: Options,
    found: Estimate,
    unadjusted: Sandwich,
    adjusted: Adjusted,
    j_test: JTest,
    warm: WarmStart | None,
) -> WithMisfit:
    """Correct the covariance if J rejects the model, or if the user asks for it."""
    is_wanted = _wants_misspecification(options, found, adjusted, j_test, warm)
    terms = _misspecification(evaluator, options, found, adjusted, warm) if is_wanted else None
    final = adjusted.sandwich
    cov_noise = CovarianceNoise()
    refusal = adjusted.refusal
    if terms is not None:
        final = misspecification.newton_step(adjusted, found, terms)
        final = misspecification.robust(evaluator, found, final, terms, terms.jacobian_noise)
        unadjusted = misspecification.robust(evaluator, found, unadjusted, terms, terms.own_jacobian_noise)
        if too_long := refusal_of_move(final.theta - unadjusted.theta, unadjusted):
            final = unadjusted
            refusal = too_long
        cov_noise = misspecification.noise_of_covariance(final, terms, found.best.nonsmooth)
    if not options.is_adjusted:
        unadjusted = final
    unseen_noise = None
    may_redraw = warm is None and options.misspecified is not False
    if may_redraw and redraws.is_formula_in_doubt(found, final, j_test, terms):
        unseen_noise = redraws.unseen_noise(evaluator, found, unadjusted)
    if unseen_noise is not None:
        final = redraws.with_noise(final, unseen_noise)
        unadjusted = redraws.with_noise(unadjusted, unseen_noise)
    return WithMisfit(final, unadjusted, is_wanted, terms, cov_noise, unseen_noise is not None, refusal)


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
