"""Whether a user's contributions are influence functions, so that a sandwich holds for them."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from simest._data.trials import attempt
from simest._utils.linalg import column_means
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.joint import Joint, statistics_in_order
from simest.estimation._covariance.contributions import Dependence
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.statistics import MISMATCH_ERRORS, Statistics

HIDDEN_ESTIMATE = "The contributions hold an estimate, such as a sample mean, whose error a sandwich misses."
# The sample is cut into 16 blocks. Each bit of a block's number splits them into two halves.
_BITS = (8, 4, 2, 1)
_N_BLOCKS = 16
# An estimate matters if it moves a moment by more than this many standard errors.
_NEGLIGIBLE_EFFECT = 0.1
# Longer shuffles are slow, so they repeat.
_LONGEST_SHUFFLE = 2**17


def has_influence_functions(problem: DataProblem) -> bool:
    """Tell whether there are contributions, and they hold no estimate whose error matters.

    The mean in a third central moment is such an estimate. Two halves of the data give it opposite errors, so
    their contrast shows its first-order effect.
    """
    rows = problem.observed_contributions
    if rows is None:
        return False
    plug_in = problem.statistics.plug_in
    if isinstance(plug_in, Joint):
        parts = [part for part in plug_in.parts.values() if not part.self_contained]
        return all(has_influence_functions(_with_only(problem, part)) for part in parts)
    sample = problem.sample
    n_lost = sample.nobs - len(rows)
    rows_are_known = n_lost == 0 or (n_lost > 0 and problem.is_one_series)
    if plug_in.self_contained or sample.n_groups < _N_BLOCKS or not rows_are_known:
        return True
    try:
        effect = _effect_of_estimates(problem, rows)
    except MISMATCH_ERRORS:
        # A function that is tied to the sample's size cannot be checked in this way.
        return True
    if not effect.any():
        return True
    standard_errors = np.sqrt(Dependence.declared_by(problem).covariance(problem, rows).matrix.diagonal())
    if np.all(effect <= _NEGLIGIBLE_EFFECT * standard_errors + 1e-10 * np.abs(problem.observed)):
        return True
    return sample.exog is not None and not problem.regressors_are_random and _ignore_other_outcomes(problem, rows)


def _with_only(problem: DataProblem, part: Auxiliary) -> DataProblem:
    statistics = Statistics(part, part.statistic_names or [], statistics_in_order(part, problem.sample))
    return replace(
        problem,
        statistics=statistics,
        observed=statistics.estimate,
        moment_names=statistics.names,
        resampled_contributions=None,
    )


def _ignore_other_outcomes(problem: DataProblem, rows: Array) -> bool:
    """Tell whether the estimates come from the regressors alone, which simulations share and standard errors fix.

    The contributions of one half of the data then stay as they are, whatever the outcomes of the other half.
    """
    sample = problem.sample
    units = np.arange(sample.nobs) if sample.groups is None else sample.groups
    in_first_half = units < sample.n_groups // 2
    for is_kept in (in_first_half,) if problem.is_one_series else (in_first_half, ~in_first_half):
        kept_rows = is_kept[sample.nobs - len(rows) :]
        for extreme in (np.nanmin, np.nanmax):
            endog = sample.endog.copy()
            endog[~is_kept] = extreme(sample.endog, axis=0)
            changed = attempt(functools.partial(problem.contributions, endog))
            if changed is None or changed.shape != rows.shape:
                return False
            if not np.allclose(changed[kept_rows], rows[kept_rows], rtol=1e-9, atol=0):
                return False
    return True


def _effect_of_estimates(problem: DataProblem, rows: Array) -> Array:
    sample = problem.sample
    n_lost = sample.nobs - len(rows)
    ranks = np.arange(sample.n_groups) if problem.is_one_series else shuffled_ranks(sample.n_groups)
    if sample.groups is not None:
        ranks = ranks[sample.groups]
    blocks = ranks * _N_BLOCKS // sample.n_groups

    def change_within(chosen: Array) -> Array:
        """Return how the contributions of some rows change, on average, when the function sees only those rows."""
        half = np.flatnonzero(chosen)
        changes = problem.statistics.contributions(sample.take(half)) - rows.take(half[n_lost:] - n_lost, axis=0)
        has_its_lags = half[n_lost:] - half[: len(half) - n_lost] == n_lost
        return column_means(changes.compress(has_its_lags, axis=0))

    contrasts: list[Array] = []
    for bit in _BITS:
        change = change_within(blocks & bit)
        is_rounding = np.all(np.abs(change) <= 1e-12 * np.abs(rows[:100]).max(axis=0))
        if is_rounding and not contrasts:
            return np.zeros(rows.shape[1])
        contrasts.append((change - change_within(~blocks & bit)) / 2)
    return np.sqrt(np.mean(np.square(contrasts), axis=0))


def shuffled_ranks(n: int) -> Array:
    """Return fixed random ranks below `n`, which split a sample for checks."""
    size = min(n, _LONGEST_SHUFFLE)
    order = np.random.default_rng(0).permutation(size)
    if size == n:
        return order
    return np.resize(order * n // size, n)
