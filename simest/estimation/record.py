"""The plain numbers and text of a fit, which are all that is saved, and the faults found in them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest._utils.validation import listing, warn
from simest.estimation.pipeline import Fit, Options
from simest.estimation.problem import Problem
from simest.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MomentWarning,
    SimestWarning,
)

# Standard errors from fewer clusters are too small by more than about a tenth.
_FEW_GROUPS = 15


@dataclass(frozen=True)
class Record:
    """A fit without its data and functions. Matrices over parameters include the fixed ones, as zeros."""

    estimator: str
    model: str
    statistics: str
    draws: str
    weights: str
    covariance: str
    adjustment: str
    nobs: int | None
    n_groups: int | None
    n_sim: int
    n_simulations: int
    n_failed: int
    seed: int
    converged: bool
    smooth: bool
    notes: list[str]
    names: list[str]
    fixed: list[str]
    free: list[str]
    at_bound: list[str]
    moment_names: list[str]
    criterion: float
    j_statistic: float
    j_df: int
    rank: int
    params: Array
    cov: Array
    cov_noise: Array
    params_unadjusted: Array
    cov_unadjusted: Array
    observed: Array
    fitted: Array
    cov_data: Array
    cov_simulation: Array
    weight_root: Array
    whitener: Array
    jacobian: Array
    tangent: Array
    sensitivity: Array
    minima: Array
    path: Array


def _adjustment(options: Options) -> str:
    parts = [f"control variate ({'unit' if options.control_variate == 'unit' else 'estimated'})"]
    parts = parts * bool(options.control_variate) + [f"refine={options.refine}"] * bool(options.refine)
    return ", ".join(parts) or "none"


def build_record(estimator: str, problem: Problem, options: Options, fit: Fit) -> Record:
    """Collect a fit's numbers, and warn of whatever makes them doubtful."""
    final, best, names = fit.final, fit.minima[0], fit.final.space.names
    whitener = fit.efficient.whitening.matrix
    plain, j_df = fit.plain, len(whitener) - final.rank
    j_statistic, at_bound = fit.j_statistic() if j_df else 0.0, final.at_bound()
    no_root = _missed_root(problem, fit, at_bound, options.optimizer is None)
    faults = list(_faults(problem, fit, at_bound, no_root))
    for category, message in faults:
        warn(message, category)
    value = fit.criterion.value
    return Record(
        estimator=estimator,
        model=repr(problem.model),
        statistics=problem.statistics_name,
        draws=str(problem.scheme),
        weights=options.weights if isinstance(options.weights, str) else "given matrix",
        covariance=fit.covariance_name,
        adjustment=_adjustment(options),
        nobs=problem.nobs,
        n_groups=problem.n_groups,
        n_sim=problem.n_sim,
        n_simulations=fit.n_simulations,
        n_failed=fit.n_failed,
        seed=problem.seed,
        converged=bool(fit.converged and not no_root),
        smooth=not best.rough,
        notes=[message for _, message in faults] + [fit.plan.reason] * bool(fit.plan.reason),
        names=names,
        fixed=list(options.fixed),
        free=[names[j] for j in final.space.free],
        at_bound=at_bound,
        moment_names=problem.moment_names,
        criterion=final.criterion.value(final.moments),
        j_statistic=j_statistic,
        j_df=j_df,
        rank=final.rank,
        params=final.theta,
        cov=final.cov,
        cov_noise=final.cov_noise,
        params_unadjusted=plain.theta,
        cov_unadjusted=plain.cov,
        observed=problem.observed,
        fitted=final.moments,
        cov_data=final.data,
        cov_simulation=final.simulation,
        weight_root=final.criterion.root,
        whitener=final.criterion.metric,
        jacobian=final.jacobian,
        tangent=final.tangent,
        sensitivity=final.sensitivity,
        minima=np.array([[*m.theta.tolist(), value(m.point.moments), m.count, m.point.converged] for m in fit.minima]),
        path=np.array([[*theta.tolist(), value(moments)] for theta, moments in best.path]).reshape(-1, len(names) + 1),
    )


def _missed_root(problem: Problem, fit: Fit, at_bound: list[str], exact: bool) -> float:
    """Return how far a just-identified model stays from the observed moments, or 0 if it meets them."""
    plain = fit.plain
    misfit = plain.criterion.metric @ (problem.observed - plain.moments)
    # A user's own inequality is meant to be able to hold the estimate away from the root.
    if len(misfit) != len(plain.x) or any(limit.label in at_bound for limit in plain.space.inequalities):
        return 0.0
    allowed = (0.5 * len(misfit) if fit.minima[0].rough else 1e-4 if exact else 0.01 * len(misfit)) + 10 * (
        len(misfit) - plain.rank
    )
    return norm(misfit) if misfit @ misfit > allowed else 0.0


def _chosen(names: list[str], mask: Array) -> str:
    return listing(name for name, flag in zip(names, mask, strict=True) if flag)


def _faults(
    problem: Problem, fit: Fit, at_bound: list[str], no_root: float
) -> Iterator[tuple[type[SimestWarning], str]]:
    final, whitening, names = fit.final, fit.efficient.whitening, fit.final.space.names
    if whitening.constant.any():
        yield (
            MomentWarning,
            (
                f"The moments {_chosen(problem.moment_names, whitening.constant)} have no variance in the data. "
                "They carry no information, and J does not count them."
            ),
        )
    if whitening.redundant.any():
        yield (
            MomentWarning,
            (
                f"The moments {_chosen(problem.moment_names, whitening.redundant)} are collinear: one duplicates "
                "another, or they sum to a constant. J counts only the independent ones. Drop one, or centre the "
                "data if these are powers of it."
            ),
        )
    if final.rank < len(final.x):
        yield (
            IdentificationWarning,
            (
                f"The parameters {_chosen(names, final.unidentified(np.eye(len(names))))} are not identified: they "
                "can move, alone or together, without moving the moments. Their standard errors are NaN. Hold one with "
                "fixed=, or add moments."
            ),
        )
    if at_bound:
        yield (
            BoundaryWarning,
            (
                f"The estimate is on the bound of {listing(at_bound)}. Normal intervals and tests do not hold there; "
                "use pmc_test or pmc_conf_set."
            ),
        )
    if no_root:
        yield (
            ConvergenceWarning,
            (
                "The just-identified model has no root, or none was found: the simulated moments stay "
                f"{no_root:.3g} standard errors from the observed ones. The standard errors do not hold. Try "
                "n_starts=, or another model."
            ),
        )
    elif not fit.converged:
        yield (
            ConvergenceWarning,
            (
                "The search did not converge, so the estimates and standard errors do not hold. Try other start "
                "values, n_starts=, or a larger n_sim."
            ),
        )
    rivals = [m for m in fit.minima if m.point.converged][:2]
    if len(rivals) == 2 and rivals[0] is fit.minima[0]:
        lowest, second = (norm(fit.criterion.metric @ (problem.observed - m.point.moments)) ** 2 for m in rivals)
        if second - lowest < 3.84:
            yield (
                IdentificationWarning,
                (
                    "Another minimum fits about as well, and the standard errors do not allow for it. "
                    "See results.minima."
                ),
            )
    if problem.n_groups is not None and problem.n_groups < _FEW_GROUPS and fit.plan.kind in ("cluster", "bootstrap"):
        yield (
            DataWarning,
            (
                f"There are only {problem.n_groups} groups, so the standard errors tend to be too small. "
                'Use cov_type="simulated" or pmc_test.'
            ),
        )
