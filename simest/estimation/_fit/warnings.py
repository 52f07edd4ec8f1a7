"""What makes a finished fit doubtful: one function for each warning. The summary repeats them as notes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.estimation._covariance.choice import NOT_RESAMPLED
from simest.estimation._emulator.design import SPAN, USABLE
from simest.estimation._emulator.surroundings import is_weak
from simest.estimation._fit.fit import Fit
from simest.estimation._fit.model_variance import VARIANCE_RATIO
from simest.estimation._fit.options import Options
from simest.estimation._fit.resamples import NEGLIGIBLE
from simest.estimation._intervals.refinement import MOST_PARAMETERS
from simest.estimation._problem.problem import Problem
from simest.estimation._search.derivatives.first_look import is_presumed_smooth
from simest.estimation._search.edge import Edge
from simest.estimation._search.minimum import Stop
from simest.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MomentWarning,
    SimestWarning,
    SimulationWarning,
)

# Standard errors from fewer clusters are too small by more than about a tenth.
_FEW_GROUPS = 15
# Another minimum fits as well if a 5% test could not tell it from the best.
_RIVAL_MARGIN = special.chdtri(1, 0.05)
# Moments are sparse if this share of them is empty in the data.
_SPARSE_SHARE = 0.1


@dataclass(frozen=True)
class Review:
    """A fit under review."""

    problem: Problem
    options: Options
    fit: Fit

    @cached_property
    def at_bound(self) -> list[str]:
        return self.fit.final.at_bound()

    @property
    def is_presumed_smooth(self) -> bool:
        return is_presumed_smooth(self.problem.model)

    def notes(self) -> list[str]:
        """Return what the summary should say, and is no cause for a warning."""
        fit = self.fit
        notes = []
        if fit.emulation.error > USABLE and self.is_presumed_smooth:
            notes.append(
                "The moments bend strongly across a standard error, so standard errors are only a rough guide."
            )
        if fit.noise.share_from_model > 1 / 2:
            notes.append("The standard errors rest on the variance of the model's simulations, and not on the data's.")
        if fit.share_of_resampling > 2 * NEGLIGIBLE:
            notes.append(
                f"The few resamples behind the weights add up to {fit.share_of_resampling:.0%} to a variance. A larger "
                "cov_reps lowers that."
            )
        return notes + self._notes_on_intervals()

    def _notes_on_intervals(self) -> list[str]:
        region = self.fit.region
        if region.have_settled:
            return []
        cause = "the model has too few solutions around the estimate"
        if self.fit.region.was_cut_short:
            cause = "max_evaluations was reached"
        elif region.criterion is not None:
            return ["The intervals did not settle on the live model, and may be far off. Check them with profile()."]
        elif len(self.fit.final.point.x) > MOST_PARAMETERS:
            cause = f"there are more than {MOST_PARAMETERS} free parameters"
        return [f"The intervals may not allow for weak identification or a bound, because {cause}. See profile()."]

    def warnings(self) -> list[SimestWarning]:
        found = (check(self) for check in (_CHECKS if self.problem.has_errors else _CHECKS_WITHOUT_ERRORS))
        return [warning for warning in found if warning is not None]


def _chosen(names: list[str], mask: Array) -> str:
    return listing(name for name, flag in zip(names, mask, strict=True) if flag)


def constant_moments(review: Review) -> SimestWarning | None:
    constant = review.fit.final.criterion.whitening.constant & ~review.problem.is_dropped
    if not constant.any():
        return None
    return MomentWarning(
        f"The moments {_chosen(review.problem.moment_names, constant)} have no variance in the data. "
        "They carry no information, and J does not count them."
    )


def collinear_moments(review: Review) -> SimestWarning | None:
    redundant = review.fit.final.criterion.whitening.redundant
    if not redundant.any():
        return None
    return MomentWarning(
        f"The moments {_chosen(review.problem.moment_names, redundant)} are collinear: one duplicates another, or "
        "they sum to a constant. J counts only the independent ones. Drop one, or centre the data if these are "
        "powers of it."
    )


def unidentified_parameters(review: Review) -> SimestWarning | None:
    final = review.fit.final
    if final.rank == len(final.point.x):
        return None
    names = final.space.names
    return IdentificationWarning(
        f"The parameters {_chosen(names, final.unidentified(np.eye(len(names))))} are not identified: they can move, "
        "alone or together, without moving the moments. Their standard errors are NaN. Hold one with fixed=, or add "
        "moments."
    )


def rounded_parameters(review: Review) -> SimestWarning | None:
    if not review.fit.rounded:
        return None
    return IdentificationWarning(
        f"The moments stay exactly as they are when {listing(review.fit.rounded)} moves a little, and then jump, as if "
        "the simulator rounded it. Its standard error and interval do not hold. For a whole number, loop over its "
        "values with fixed=, and compare the criteria. For a grid, interpolate."
    )


def estimate_on_bound(review: Review) -> SimestWarning | None:
    if not review.at_bound:
        return None
    return BoundaryWarning(
        f"The estimate is on the bound of {listing(review.at_bound)}. Standard errors and Wald tests do not hold "
        "there; use conf_int and distance_test, which allow for the bound."
    )


def flat_criterion(review: Review) -> SimestWarning | None:
    fit = review.fit
    final = fit.final
    names = final.on_plateau()
    emulation = fit.emulation
    # A misfit may hold the estimate where the textbook's errors, which the user asked for, span its range.
    ignores_misfit = review.options.misspecified is False and fit.j_test.rejection > 0
    if emulation.climb is not None and not (emulation.smooth or review.is_presumed_smooth or ignores_misfit):
        free = final.space.free
        spans = np.maximum(emulation.climb.spans, SPAN * np.sqrt(final.cov.total.diagonal()[free]))
        names += [final.space.names[j] for j in free[is_weak(emulation.searched, spans)]]
    if not names:
        return None
    return IdentificationWarning(
        f"The parameters {listing(dict.fromkeys(names))} are weakly identified: the criterion is nearly flat over much "
        "of their range. Their standard errors are a rough guide, and Wald tests do not hold. Use conf_int, conf_set "
        "and distance_test, which allow for that."
    )


def inaccurate_emulator(review: Review) -> SimestWarning | None:
    emulation = review.fit.emulation
    is_accurate = emulation.error < math.inf if emulation.climb is None else emulation.climb.is_usable
    if is_accurate or math.isnan(emulation.error) or review.is_presumed_smooth:
        return None
    size = f"by {emulation.error:.0%}" if emulation.error < 1 else "by a large factor"
    remedy = "Hold weakly identified parameters with fixed=, or raise n_sim if the moments are rough."
    if review.fit.was_cut_short:
        remedy = "Allow more evaluations."
    return ConvergenceWarning(
        f"The emulator of the moments is not accurate after {len(emulation.points)} evaluations, so the standard "
        f"errors may be off {size}. {remedy}"
    )


def _at_edge(edge: Edge) -> SimestWarning:
    reasons = f" ({'; '.join(edge.reasons)})" if edge.reasons else ""
    moves = [f"{name!r} {'rises' if sign > 0 else 'falls'}" for name, sign in edge.crossings.items()]
    crossings = f" It has none if {' or '.join(moves)}." if moves else ""
    return ConvergenceWarning(
        f"The search did not converge{reasons}: {Stop.AT_EDGE.value}.{crossings} The estimate is at that edge, and its "
        "standard errors do not hold. If you can write this edge as a bound or an inequality, pass it in bounds= or "
        "constraints=. With n_starts=, the search may find a better fit elsewhere."
    )


def no_convergence(review: Review) -> SimestWarning | None:
    fit = review.fit
    best = fit.minima[0]
    if best.stop is Stop.OUT_OF_EVALUATIONS:
        return ConvergenceWarning(
            "The search did not converge: max_evaluations was reached. The estimate is the best point so far, and its "
            "standard errors do not hold. Allow more evaluations; with log=, the next fit goes on from here."
        )
    if fit.edge is not None:
        return _at_edge(fit.edge)
    if fit.missed_root:
        return ConvergenceWarning(
            "The just-identified model has no root, or none was found: the simulated moments stay "
            f"{fit.missed_root:.3g} standard errors from the observed ones. The standard errors do not hold. Try "
            "n_starts=, or another model."
        )
    if fit.converged:
        return None
    if not best.converged:
        reason = best.stop.value
    elif fit.unadjusted.rank == 0:
        reason = "no parameter moves the moments there"
    elif best.may_be_plateau and fit.unadjusted.rank < len(best.point.x):
        reason = "it stalled on a plateau, where some parameters have ceased to move the moments"
    else:
        reason = "the iterated weights did not settle"
    return ConvergenceWarning(
        f"The search did not converge: {reason}. The estimates and standard errors do not hold. Try other start "
        "values, n_starts=, or a larger n_sim."
    )


def cut_short(review: Review) -> SimestWarning | None:
    fit = review.fit
    if not fit.was_cut_short or fit.minima[0].stop is Stop.OUT_OF_EVALUATIONS:
        return None
    if fit.allowance and fit.misspecification is None:
        return ConvergenceWarning(
            "The model misses its moments, and max_evaluations was reached before its curvature was measured. The "
            "standard errors are the textbook ones, and do not hold. Allow more evaluations."
        )
    return ConvergenceWarning(
        "max_evaluations left some starts or checks untried, so there may be a lower minimum. Allow more evaluations."
    )


def rival_minimum(review: Review) -> SimestWarning | None:
    best, *others = review.fit.minima
    rival = next((minimum for minimum in others if minimum.converged), None)
    if rival is None or not best.converged:
        return None
    misfit = review.fit.criterion.misfit
    if misfit(rival.point.moments) ** 2 - misfit(best.point.moments) ** 2 >= _RIVAL_MARGIN:
        return None
    return IdentificationWarning(
        "Another minimum fits about as well, and the standard errors do not allow for it. See results.minima and "
        "conf_set."
    )


def few_groups(review: Review) -> SimestWarning | None:
    n_groups = review.problem.n_groups
    if n_groups is None or n_groups >= _FEW_GROUPS or review.fit.noise.method.name not in ("cluster", "bootstrap"):
        return None
    return DataWarning(
        f"There are only {n_groups} groups, so the standard errors are themselves imprecise. "
        'Use cov_type="simulated" or pmc_test.'
    )


def variance_of_the_model(review: Review) -> SimestWarning | None:
    method = review.fit.noise.method
    # Beside groups=, what the function holds is as a rule the same labels, and the summary's note is enough.
    if method.note != NOT_RESAMPLED or review.problem.n_groups is not None:
        return None
    return MomentWarning(
        "The moments function holds arrays of its own, so the standard errors rest on the model's variance and not on "
        'that of the data. Pass those as sample_weights= or exog=, or accept this with cov_type="simulated".'
    )


def variance_unlike_data(review: Review) -> SimestWarning | None:
    fit = review.fit
    if fit.noise.share_from_model <= 1 / 2:
        return None
    ratio = fit.assessment.variance_ratio
    remedy = 'Use cov_type="auto".'
    if review.options.cov_type == "auto":
        remedy = "No resampling reproduces these statistics. Return contributions from the moments function if you can."
    if ratio > VARIANCE_RATIO[1]:
        cause = f"the data vary {math.sqrt(ratio):.2g} times as much, as they do if a simulator standardises its shocks"
    elif fit.j_test.rejection == 1 and review.options.cov_type == "auto" and review.options.misspecified:
        cause = "J rejects the model"
    elif review.problem.has_unequal_weights:
        cause = "simulated outcomes are unrelated to the sampling weights"
    else:
        return None
    return MomentWarning(f"The standard errors rest on the model's variance and may not hold: {cause}. {remedy}")


def unsound_optimal_weights(review: Review) -> SimestWarning | None:
    diagnostics = review.fit.assessment.diagnostics
    # The intervals count the noise of the weights, so that alone is no cause for a warning.
    if not (review.fit.weights.is_optimal and diagnostics.severity >= 1 / 2):
        return None
    return MomentWarning(f'The weights are unsound: {diagnostics.fault}. Use weights="auto" or "model".')


def sparse_moments(review: Review) -> SimestWarning | None:
    fit = review.fit
    is_empty = fit.noise.is_constant[~fit.noise.is_dropped]
    if review.problem.nobs is None or not fit.noise.constants.empty.any() or is_empty.mean() < _SPARSE_SHARE:
        return None
    return MomentWarning(
        f"{is_empty.sum()} of the {len(is_empty)} moments are empty in the data, as sparse bins are. Their simulated "
        "derivatives are mostly noise, which biases the estimates and their standard errors. Merge the bins."
    )


def near_unit_root(review: Review) -> SimestWarning | None:
    if not review.fit.assessment.is_near_unit_root:
        return None
    return DataWarning(
        "The series is so persistent that the estimates are far from normal, and the intervals cover too rarely. "
        "Use pmc_conf_set."
    )


def refused_adjustment(review: Review) -> SimestWarning | None:
    # At an edge, the warning about convergence says it all.
    if not review.fit.refusal or review.fit.minima[0].stop is Stop.AT_EDGE:
        return None
    return SimulationWarning(
        f"The adjustment was refused, because {review.fit.refusal}. The estimates are the unadjusted ones. The "
        "simulated moments may have no finite variance; match moments that are less sensitive to extreme values."
    )


def no_curvature(review: Review) -> SimestWarning | None:
    if not review.fit.allowance or review.fit.misspecification is not None or review.fit.was_cut_short:
        return None
    return ConvergenceWarning(
        "The model misses its moments, and the criterion does not curve upwards in every direction around the "
        "estimate. The standard errors are the textbook ones, and do not hold. Try n_starts=, or a larger n_sim."
    )


def dependence_on_draws(review: Review) -> SimestWarning | None:
    if not review.fit.depends_on_draws:
        return None
    return SimulationWarning(
        "The model misses its moments so far that searches with other draws end far from this estimate. The standard "
        "errors count their spread, roughly. Raise n_sim several times over; refine= does not help here."
    )


_CHECKS_WITHOUT_ERRORS = (unidentified_parameters, rounded_parameters, estimate_on_bound, no_convergence, cut_short)
_CHECKS = (
    constant_moments,
    collinear_moments,
    unidentified_parameters,
    rounded_parameters,
    estimate_on_bound,
    flat_criterion,
    no_convergence,
    cut_short,
    inaccurate_emulator,
    rival_minimum,
    few_groups,
    variance_of_the_model,
    variance_unlike_data,
    unsound_optimal_weights,
    sparse_moments,
    near_unit_root,
    refused_adjustment,
    no_curvature,
    dependence_on_draws,
)
