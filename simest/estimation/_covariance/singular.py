"""Moments whose covariance is singular in ways that its estimate does not show, or shows too plainly."""

from __future__ import annotations

import numpy as np

from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest.draws.seeding import Stream, generator
from simest.estimation._covariance.parts import CovarianceEstimate
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.statistics import MISMATCH_ERRORS
from simest.estimation._store.evaluator import Evaluator, usable

# The data move by a share of their standard deviation, and a combination that responds less than the second figure
# does not respond. Tiny moves are nearly exact, and small ones also reach the steps that a statistic may hold.
_TINY_MOVE = (1e-4, 1e-7)
_SMALL_MOVE = (1e-2, 1e-3)
# An eigenvalue of the statistics' correlations above this is seldom due to curvature alone.
_SECOND_ORDER = 0.1
# Until a constant moment is known to be exact, empty or idle, its standard error is this share of its size.
_PROVISIONAL = 0.01
# An exact moment is given this relative standard error: small enough to pin it, and large enough to search with.
_EXACT = 1e-5
_SETS_FOR_VARIANCES = 20
_ROUNDING = 1e-13


def count_identities(problem: DataProblem, data: CovarianceEstimate, floor: Array, is_replicated: bool) -> int:
    """Count the statistics that are smooth functions of the others, as a VAR's impulse responses are.

    Curvature gives such combinations a small variance that is no information, and optimal weights would favour just
    those. Linear identities that the plug-in does not declare are left to be reported as collinear moments.
    """
    floor = np.where(problem.is_dropped, np.inf, floor)
    if problem.observed_contributions is not None:
        if not problem.statistics.plug_in.has_identities:
            return 0
        return _count_linear_identities(sample_covariance(problem.observed_contributions) / problem.nobs, floor)
    count = _count_local_identities(problem, data.matrix) if is_replicated else 0
    return count if count > _count_linear_identities(data.matrix, floor) else 0


def _count_linear_identities(cov: Array, floor: Array) -> int:
    whitening = whiten(cov, floor)
    return int(np.count_nonzero(~whitening.constant)) - len(whitening.matrix)


def _count_local_identities(problem: DataProblem, cov: Array) -> int:
    """To first order they do not respond to the data at all, which tiny changes of the data reveal."""
    # Columns of whole numbers may be labels or counts, which a function can rely on.
    is_continuous = np.any(np.nan_to_num(problem.sample.endog) % 1 != 0, axis=0)
    spread = np.nanstd(problem.sample.endog, axis=0) * is_continuous
    count = _count_without_response(problem, spread, *_TINY_MOVE)
    if count:
        count = min(count, _count_without_response(problem, spread, *_SMALL_MOVE))
    if count and not is_continuous.all():
        # The statistics may differ through the columns that were not moved, which their covariance would show.
        varies = (cov.diagonal() > 0) & ~problem.is_dropped
        sd = np.sqrt(cov.diagonal()[varies])
        eigenvalues = np.linalg.eigvalsh(cov[np.ix_(varies, varies)] / np.outer(sd, sd))
        count = min(count, int(np.count_nonzero(eigenvalues < _SECOND_ORDER)))
    return count


def _count_without_response(problem: DataProblem, spread: Array, share: float, threshold: float) -> int:
    sample = problem.sample
    rng = generator(problem.seed, Stream.PROBE, 1)

    def response() -> Array:
        change = share * spread * rng.standard_normal(sample.endog.shape)
        up, down = (problem.statistics.of(sample.with_endog(sample.endog + sign * change)) for sign in (1, -1))
        return up - down

    try:
        responses = np.array([response() for _ in range(len(problem.observed) + 2)])
    except MISMATCH_ERRORS:
        return 0
    sizes = np.linalg.norm(responses, axis=0)
    # Shares and counts do not respond to tiny changes, and say nothing here.
    responds = (sizes > 0) & ~problem.is_dropped
    if not responds.any() or not np.isfinite(sizes).all():
        return 0
    singular_values = np.linalg.svd(responses[:, responds] / sizes[responds], compute_uv=False)
    return int(np.sum(singular_values < threshold))


def _sizes(observed: Array, variances: Array) -> Array:
    """Return each moment's size. For one that is zero, the others' standard errors must serve."""
    varying = variances[variances > 0]
    typical = np.sqrt(np.median(varying)) / _PROVISIONAL if len(varying) else 1.0
    return np.where(observed != 0, np.abs(observed), typical)


def provisional_variances(observed: Array, variances: Array) -> Array:
    """Return the variances that constant moments have in a first search."""
    return (_PROVISIONAL * _sizes(observed, variances)) ** 2


def simulated_values(evaluator: Evaluator, theta: Array) -> Array:
    """Return the statistics of some data sets at `theta`.

    The fit's own count too, as a single row of theirs in a bin would make it seem to move exactly.
    """
    values = np.vstack([evaluator.each(theta[None])[0], evaluator.fresh(theta, Stream.CONSTANTS, _SETS_FOR_VARIANCES)])
    return usable(values, "the moments that are constant in the data")


def _rounding(values: Array, floor: Array) -> Array:
    return np.maximum(floor, _ROUNDING * np.abs(values).max(axis=0))


def simulated_variances(values: Array, floor: Array) -> Array:
    """Return the model's variance of each moment. A bin that is empty in the data only by chance has one."""
    variances = values.var(axis=0, ddof=1)
    return np.where(variances > _rounding(values, floor) ** 2, variances, 0.0)


def resolutions(values: Array, observed: Array, floor: Array, is_empty: Array) -> Array:
    """Return the least step of each moment, which for a share is one row's.

    A moment that is the same in all data sets is taken to be like the empty ones.
    """
    values = np.vstack([values, observed])
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    least = np.where(gaps > _rounding(values, floor), gaps, np.inf).min(axis=0)
    return np.where(np.isfinite(least), least, np.median(least[is_empty]))


def exact_variances(observed: Array, variances: Array, changes: Array) -> Array:
    """Return a tiny variance for the moments that `changes` show to move with the parameters, and zero for others."""
    tiny = _EXACT * _sizes(observed, variances)
    return np.where(changes > tiny, tiny**2, 0.0)
