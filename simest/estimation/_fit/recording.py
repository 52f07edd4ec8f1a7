"""From a fit to the plain numbers and text that are reported and saved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from simest._utils.validation import warn
from simest.estimation._fit.fit import Fit
from simest.estimation._fit.options import Options
from simest.estimation._fit.warnings import Review
from simest.estimation._problem.problem import Problem
from simest.estimation._report.record import Record, fields_of


def build_record(estimator: str, problem: Problem, options: Options, fit: Fit, warned: Sequence[str]) -> Record:
    """Collect a fit's numbers, and warn of whatever makes them doubtful. Its notes repeat what was `warned` of."""
    review = Review(problem, options, fit)
    warnings = review.warnings()
    for warning in warnings:
        warn(str(warning), type(warning))
    return record_of(review, estimator, [*map(str, warnings), *warned])


def record_of(review: Review, estimator: str, warned: Sequence[str] = ()) -> Record:
    """Collect a fit's numbers, and give no warning."""
    problem, options, fit = review.problem, review.options, review.fit
    final = fit.final
    best = fit.minima[0]
    names = final.space.names
    j_test = fit.j_test
    reference = fit.distributions.reference
    value = fit.criterion.value
    calibration = final.moment_cov.calibration
    minima = [[*end.theta, value(end.point.moments), end.n_starts, end.converged] for end in fit.minima]
    if not options.is_adjusted:
        minima[0][: len(names) + 1] = [*final.theta, value(fit.fitted)]
    path = [[*theta.tolist(), value(moments)] for theta, moments in best.path]
    notes = [*review.notes(), *problem.notes, *fit.noise.notes(problem.moment_names)]
    record = Record(
        estimator=estimator,
        model=repr(problem.model),
        statistics=problem.description,
        draws=str(problem.scheme),
        weights=str(fit.weights),
        weights_reason=fit.weights.reason,
        covariance=fit.noise.description,
        adjustment="refused" if fit.refusal else _describe_adjustment(options),
        nobs=problem.nobs,
        n_groups=problem.n_groups,
        n_sim=problem.n_sim,
        n_evaluations=fit.n_evaluations,
        n_simulations=fit.n_simulations,
        n_failed=fit.n_failed,
        seed=problem.seed,
        converged=fit.is_solution,
        smooth=not best.nonsmooth,
        emulator=fit.emulation.terms.value,
        emulator_points=len(fit.emulation.points),
        emulator_error=fit.emulation.error,
        notes=list(dict.fromkeys([*warned, *notes])),
        names=names,
        vectors=problem.model.vectors,
        fixed=list(options.fixed),
        calibrated=[] if options.calibrated is None else list(options.calibrated.values),
        free=[names[j] for j in final.space.free],
        at_bound=review.at_bound,
        moment_names=problem.moment_names,
        dropped=list(problem.dropped),
        criterion=final.criterion.value(fit.fitted),
        j_statistic=j_test.observed.statistic,
        j_df=j_test.df,
        j_pvalue=j_test.observed.pvalue,
        j_distribution=j_test.distribution,
        misspecified=fit.misspecification is not None,
        reference_df=reference.df,
        noisy_cov=reference.noise.cov,
        noisy_cov_changes=reference.noise.changes,
        noisy_cov_least_df=reference.noise.least_df,
        reference_reasons=fit.assessment.diagnostics.reasons if reference.is_measured else [],
        replicated_errors=reference.errors,
        replicated_covs=reference.covs,
        replicated_share=reference.measured_share,
        misfit_allowance=fit.allowance,
        rank=final.rank,
        params=final.theta,
        cov=final.cov.total,
        cov_noise=final.cov.simulation,
        cov_sampling=final.cov.sampling,
        params_unadjusted=fit.unadjusted.theta,
        cov_unadjusted=fit.unadjusted.cov.total,
        observed=problem.observed,
        fitted=fit.fitted,
        cov_data=final.moment_cov.data,
        cov_simulation=final.moment_cov.simulation,
        calibration_effects=np.empty((len(problem.observed), 0)) if calibration is None else calibration,
        partly_known_cov=problem.worst_case.cov,
        response=final.response,
        weight_root=final.criterion.root,
        whitener=final.criterion.metric,
        jacobian=final.point.jacobian,
        tangent=final.tangent,
        sensitivity=final.sensitivity,
        minima=np.array(minima),
        path=np.array(path).reshape(-1, len(names) + 1),
        bounds=np.array(list(problem.model.bounds.values()), dtype=float),
        profile_share=fit.region.share,
        region_evaluations=fit.region.n_evaluations,
        region_has_settled=fit.region.have_settled,
        **({} if fit.region.criterion is None else fields_of(fit.region.criterion)),
    )
    return record if problem.has_errors else record.without_errors()


def _describe_adjustment(options: Options) -> str:
    parts = []
    if options.control_variate == "unit":
        parts.append("control variate (unit)")
    elif options.control_variate:
        parts.append("control variate (estimated)")
    if options.refine:
        parts.append(f"refine={options.refine}")
    return ", ".join(parts) or "none"
