"""Influence functions of statistics that have no contributions, from a grouped jackknife.

The bootstrap measures the covariance. The jackknife says which units it comes from, and so gives statistics what
contributions have: the bias and the noise of estimated weights, and the signs of a small sample.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simest._data.trials import attempt
from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest.estimation._covariance.logged import logged_statistics
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._store.log import Log
from simest.inference.resampling import Scheme

# This many parts are left out alone and a few at a time. A smooth statistic adds their effects, within this share.
_TRIED = 20
_ADDITIVE = 0.1
# Where the jackknife finds less than this share of a variance, the remainder is of higher order and belongs to no unit.
_LEAST_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The part of the sample that each row belongs to, and the `loadings` of all statistics on the smooth ones.

    Leaving out a few units moves a quantile by a random gap, so it gets its influence through the others.
    """

    parts: Array
    loadings: Array

    @classmethod
    def of(cls, problem: DataProblem, scheme: Scheme, n_parts: int, cov: Array, log: Log | None) -> Jackknife | None:
        """Return None if no statistic is smooth, or the statistics need all their rows."""
        sample = problem.sample
        parts = _parts(problem, scheme, n_parts)
        n_parts = parts.max() + 1
        n_tried = min(_TRIED, n_parts)
        size = min(2 + n_parts // _TRIED, max(n_tried // 3, 1))
        unions = (np.arange(n_tried)[:, None] + np.arange(size)) % n_tried
        left_out = [*unions[:, :1], *unions]
        effects = attempt(lambda: _effects(problem, sample.endog, parts, left_out, log))
        if effects is None:
            return None
        singles, joint = np.split(effects, 2)
        gaps = joint - singles[unions].sum(axis=1)
        is_smooth = np.linalg.norm(gaps, axis=0) < _ADDITIVE * np.linalg.norm(joint, axis=0)
        if not is_smooth.any():
            return None
        whitener = whiten(cov * np.outer(is_smooth, is_smooth)).matrix
        return cls(parts, np.where(is_smooth[:, None], np.eye(len(cov)), cov @ whitener.T @ whitener))

    @cached_property
    def shares(self) -> Array:
        """Each part's share of the rows."""
        return np.bincount(self.parts) / len(self.parts)

    @property
    def all_are_smooth(self) -> bool:
        return np.array_equal(self.loadings, np.eye(len(self.loadings)))

    def with_parts(self, problem: DataProblem, scheme: Scheme, n_parts: int) -> Jackknife:
        return replace(self, parts=_parts(problem, scheme, n_parts))

    def influences(self, problem: DataProblem, endog: Array, log: Log | None) -> Array:
        """Return the ``(m, n_parts)`` errors that the parts of a data set add to its statistics."""
        shares = self.shares
        effects = _effects(problem, endog, self.parts, list(np.arange(len(shares))[:, None]), log).T
        return self.loadings @ centred_influences(effects, shares)

    def of_regressors(self, problem: DataProblem, conditioning_sets: Iterable[Array], log: Log | None) -> list[Array]:
        """Return the influences in simulated data sets, whose mean is what the regressors add."""
        return [self.influences(problem, endog, log) for endog in conditioning_sets]

    def counts(self, rows: Array) -> Array:
        """Return how often a resample holds each part's rows, on average."""
        return np.bincount(self.parts[rows], minlength=len(self.shares)) / (self.shares * len(rows))


def _parts(problem: DataProblem, scheme: Scheme, n_parts: int) -> Array:
    sample = problem.sample
    parts = np.empty(sample.nobs, dtype=int)
    for number, rows in enumerate(scheme.jackknife(sample.nobs, sample.groups, n_parts)):
        parts[rows] = number
    return parts


def _effects(problem: DataProblem, endog: Array, parts: Array, left_out: list[Array], log: Log | None) -> Array:
    """Return how much each set of parts adds to the statistics. For a mean, that is the sum of their contributions."""
    sample = problem.sample.with_endog(endog)
    n_parts = parts.max() + 1
    whole = problem.statistics.of(sample)

    def effect(numbers: Array) -> Array:
        rows = np.flatnonzero(np.bincount(numbers, minlength=n_parts)[parts] == 0)
        return (whole - problem.statistics.of(sample.take(rows))) * len(rows) / len(parts)

    def compute(chosen: slice) -> Array:
        return stack(effect, left_out[chosen], problem.moment_names)

    effects = logged_statistics(log, sample, lambda: [parts, *left_out], compute)
    # A statistic of a cell with one unit has no value without it.
    return np.where(np.isfinite(effects), effects, 0.0)


def given_regressors(influences: Array, simulated: Sequence[Array]) -> Array:
    """Take from a data set's influences their mean in `simulated` ones, if there are any."""
    count = len(simulated)
    return (influences - np.mean(simulated, axis=0)) * np.sqrt(count / (count + 1)) if count else influences


def centred_influences(effects: Array, shares: Array) -> Array:
    """Centre the parts' effects, and scale them so that their products sum to an unbiased covariance."""
    n_parts = len(shares)
    return (effects - effects.sum(axis=-1, keepdims=True) * shares) * np.sqrt(n_parts / (n_parts - 1))


def rescaled(influences: Array, cov: Array) -> Array:
    """Return the nearest influences whose products sum to `cov`, in the directions in which they have a variance."""
    whitener = whiten(cov).matrix
    whitened = whitener @ influences
    variances, directions = np.linalg.eigh(whitened @ whitened.T)
    scales = 1 / np.sqrt(np.maximum(variances, _LEAST_SHARE))
    return cov @ whitener.T @ (directions * scales) @ directions.T @ whitened
