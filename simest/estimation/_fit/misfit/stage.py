"""The stage of a fit that allows for a misfit: whether it is needed, and what it makes of the estimate."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from simest._utils.blending import blend
from simest.estimation._fit.adjustment import Adjusted, refusal_of_move
from simest.estimation._fit.condition import FirstOrderCondition
from simest.estimation._fit.emulation import with_curvature, with_spread_of_refits
from simest.estimation._fit.fit import Emulation, Misspecification
from simest.estimation._fit.misfit import misspecification
from simest.estimation._fit.options import Options
from simest.estimation._fit.sandwich import Sandwich
from simest.estimation._fit.small_samples.j_test import JTest
from simest.estimation._fit.steps import Estimate
from simest.estimation._report.reference import CovarianceNoise
from simest.estimation._search.minimum import Point
from simest.estimation._store.evaluator import Evaluator, OutOfEvaluations


@dataclass(frozen=True, eq=False)
class WithMisfit:
    """The estimate after and before its adjustments. Their covariances count the `terms` with the share `allowance`."""

    found: Estimate
    emulation: Emulation
    final: Sandwich
    unadjusted: Sandwich
    refusal: str
    allowance: float = 0.0
    terms: Misspecification | None = None
    cov_noise: CovarianceNoise = field(default_factory=CovarianceNoise)

    def with_sandwiches(self, change: Callable[[Sandwich], Sandwich]) -> WithMisfit:
        final = change(self.final)
        return replace(
            self, final=final, unadjusted=final if self.unadjusted is self.final else change(self.unadjusted)
        )

    def blended(self, robust: WithMisfit) -> WithMisfit:
        """Return the `robust` estimates, with covariances that lie between these and their own."""

        def between(textbook: Sandwich, other: Sandwich) -> Sandwich:
            assert not (other.hessian is None or other.gradient_cov is None or other.slope_noise is None)
            condition = FirstOrderCondition(other)
            of_true_model = other.meat.transformed(condition.weighted_jacobian).sampling
            return replace(
                other,
                corrected_cov=textbook.cov.blended(other.cov, self.allowance),
                hessian=blend(condition.gauss_newton, other.hessian, self.allowance),
                gradient_cov=blend(of_true_model, other.gradient_cov, self.allowance),
                slope_noise=self.allowance * other.slope_noise,
            )

        noise = replace(robust.cov_noise, changes=self.allowance * robust.cov_noise.changes)
        final = between(self.final, robust.final)
        return replace(robust, final=final, unadjusted=between(self.unadjusted, robust.unadjusted), cov_noise=noise)


def allow_for_misfit(
    evaluator: Evaluator, options: Options, stage: WithMisfit, adjusted: Adjusted, j_test: JTest
) -> WithMisfit:
    """Correct the covariance as far as J rejects the model, or wholly if the user asks for it."""
    allowance = j_test.rejection if options.misspecified == "auto" else float(options.misspecified and j_test.df > 0)
    found = stage.found
    noise = found.noise.with_series_share(evaluator, found.best.anchor, allowance)
    if noise is not found.noise:
        stage = replace(stage, found=replace(found, noise=noise))
        stage = stage.with_sandwiches(
            lambda sandwich: sandwich.with_data_covariance(noise.for_errors(noise.data.matrix))
        )
    if found.best.converged and stage.final.rank:
        stage = replace(stage, allowance=allowance)
    robust = None
    if stage.allowance:
        with contextlib.suppress(OutOfEvaluations):
            robust = _with_spread_of_refits(evaluator, _measured(evaluator, options, stage, adjusted))
    if robust is not None and (robust.terms is None or stage.allowance == 1):
        return robust
    textbook = _with_spread_of_refits(evaluator, stage)
    return textbook if robust is None else textbook.blended(robust)


def _with_spread_of_refits(evaluator: Evaluator, stage: WithMisfit) -> WithMisfit:
    return stage.with_sandwiches(
        lambda sandwich: with_spread_of_refits(sandwich, stage.emulation, evaluator.problem.seed)
    )


def _measured(evaluator: Evaluator, options: Options, stage: WithMisfit, adjusted: Adjusted) -> WithMisfit:
    found, emulation = with_curvature(evaluator, stage.found, stage.emulation)
    refine = 0 if adjusted.refusal else options.refine
    sandwich = replace(stage.unadjusted, point=found.best.point)
    terms = misspecification.measure(evaluator, options, found, emulation, sandwich, refine)
    if terms is None:
        return replace(stage, emulation=emulation)
    return made_robust(evaluator, replace(stage, found=found, emulation=emulation), adjusted, terms)


def made_robust(evaluator: Evaluator, stage: WithMisfit, adjusted: Adjusted, terms: Misspecification) -> WithMisfit:
    """Correct both estimates wholly for the `terms` of a misfit."""
    found = stage.found
    point = found.best.point
    unadjusted = replace(stage.unadjusted, point=point)
    final = replace(stage.final, point=point)
    if adjusted.corrected is not None:
        corrected = Point(point.x, point.moments + adjusted.correction, point.jacobian + terms.jacobian_change)
        final = misspecification.stepped(final, corrected, terms)
    final = misspecification.robust(evaluator, found, final, terms, terms.jacobian_noise)
    if stage.unadjusted is stage.final and not adjusted.refusal:
        unadjusted = final
    else:
        unadjusted = misspecification.robust(evaluator, found, unadjusted, terms, terms.own_jacobian_noise)
    refusal = stage.refusal
    if too_long := refusal_of_move(final.theta - unadjusted.theta, unadjusted):
        final = unadjusted
        refusal = too_long
    cov_noise = misspecification.noise_of_covariance(final, terms, found.best.nonsmooth)
    return replace(stage, final=final, unadjusted=unadjusted, refusal=refusal, terms=terms, cov_noise=cov_noise)
