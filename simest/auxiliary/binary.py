"""Auxiliary models of binary outcomes, with or without a group effect."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy import special

from simest._data.checks import check_full_rank, check_variation
from simest._data.sample import Sample
from simest._utils.linalg import group_sums
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary, standard_normals
from simest.auxiliary.least_squares import least_squares


def check_binary(sample: Sample, user: object, random_effect: bool) -> None:
    """Refuse data that a binary-choice model cannot describe."""
    y = sample.series(repr(user))
    other = (y != 0) & (y != 1)
    if other.any():
        raise ValueError(f"{user!r} needs a binary outcome of 0 and 1, but row {other.argmax()} holds {y[other][0]:g}.")
    if sample.exog is None:
        raise ValueError(f"{user!r} needs exog. For an intercept alone, pass a column of ones.")
    if random_effect and sample.n_groups == sample.nobs:
        raise ValueError(f"{user!r} needs groups=, and some groups of more than one row.")
    check_variation(sample, sample.regressors.shape[1] + 2)
    check_full_rank(sample.regressors, sample.exog_names)


def _shocks(innovations: Any, sample: Sample, user: object, random_effect: bool) -> tuple[Array, Array]:
    """Return the group effects, and uniforms that give an outcome of 1 when they are small."""
    if not random_effect:
        return np.zeros(sample.nobs), special.ndtr(-standard_normals(innovations, (sample.nobs,), user))
    effect, own = standard_normals(innovations, (sample.nobs, 2), user).T
    return effect, special.ndtr(-own)


class Logit(Auxiliary):
    """A logit of `endog` on `exog`, whose score is matched by default.

    Parameters
    ----------
    random_effect : bool
        Add a normal group effect with variance ``sigma2``, integrated on a grid.

    Notes
    -----
    For the control variate, the innovations are the rows' standard normal errors. With a random effect there
    are two columns: the group's effect, then the row's error.
    """

    match = "score"
    _nodes = np.zeros(1)
    _start: Array | None = None
    _cache: tuple[Any, ...] | None = None

    def __init__(self, random_effect: bool = False) -> None:
        self.random_effect = bool(random_effect)

    def prepare(self, sample: Sample) -> Self:
        """Check the data, choose the grid, and keep the observed estimate as a start value."""
        check_binary(sample, self, self.random_effect)
        prepared = self.copy_with(statistic_names=sample.exog_names + ["sigma2"] * self.random_effect, _cache=None)
        if self.random_effect:
            # Larger groups pin their effect down more sharply, and need a finer grid.
            count = int(np.clip(15 * np.sqrt(sample.nobs / sample.n_groups), 41, 121))
            prepared._nodes = np.linspace(-5, 5, count)
        prepared._start = prepared.statistics(sample)
        index = sample.regressors @ prepared._start[: sample.regressors.shape[1]]
        if not np.isfinite(index).all() or np.all((index > 0) == (sample.endog.ravel() == 1)):
            raise ValueError(
                "exog separates the outcomes of 0 from those of 1, so a coefficient has no finite estimate."
            )
        return prepared

    def _tables(self, sample: Sample, estimate: Array) -> tuple[Array, ...]:
        """Return what does not depend on the outcomes; every simulated data set shares it."""
        cache = self._cache
        if cache is None or cache[0] is not sample.exog or not np.array_equal(cache[1], estimate):
            assert sample.groups is not None
            effects = np.sqrt(max(estimate[-1], 0)) * self._nodes
            index = (sample.regressors @ estimate[:-1]) + effects[:, None]
            p = special.expit(index)
            sums = [group_sums(sample.groups, table).T for table in (np.logaddexp(0, index), p, p * (1 - p))]
            cache = self._cache = (sample.exog, estimate.copy(), effects, np.ascontiguousarray(p.T), *sums)
        return cache[2:]

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the scores. With a random effect, only their sums within groups have a meaning."""
        y, x = sample.series("Logit"), sample.regressors
        if not self.random_effect:
            return (x.T * (y - special.expit(x @ estimate))).T
        groups = sample.groups
        assert groups is not None
        effects, p, normaliser, expected, variance = self._tables(sample, estimate)
        # A group's count of ones is all that the outcomes say about its effect.
        ones = np.bincount(groups, y)[:, None]
        logs = ones * effects - normaliser - self._nodes**2 / 2
        posterior = np.exp(logs - logs.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)
        spread = 0.5 * np.sum(posterior * ((ones - expected) ** 2 - variance), axis=1) / np.bincount(groups)
        return np.vstack([x.T * (y - np.einsum("iq,iq->i", posterior[groups], p)), spread[groups]]).T

    def _information(self, sample: Sample, estimate: Array) -> Array:
        x = sample.regressors
        if not self.random_effect:
            p = special.expit(x @ estimate)
            return (x.T * (p * (1 - p))) @ x
        assert sample.groups is not None
        scores = group_sums(sample.groups, self.score(sample, estimate).T)
        return scores @ scores.T

    def statistics(self, sample: Sample) -> Array:
        """Return the maximum-likelihood estimates, or NaN where there are none."""
        estimate = self._first_guess(sample) if self._start is None else self._start
        length, previous = 1.0, np.inf
        for _ in range(200):
            gradient, information = self.score(sample, estimate).sum(axis=0), self._information(sample, estimate)
            free = np.ones(len(estimate), dtype=bool)
            free[-1] = not (self.random_effect and estimate[-1] == 0 and gradient[-1] < 0)
            scale = np.sqrt(information.diagonal()[free])
            step = np.zeros(len(estimate))
            step[free] = np.linalg.solve(information[free][:, free] / np.outer(scale, scale), gradient[free] / scale)
            step[free] /= scale
            gain = step @ gradient
            if gain < (1e-6 if self.anchors_score else 1e-16):
                return estimate
            # The outer product of scores only approximates the Hessian, so a step can overshoot.
            length, previous = (length / 2 if gain > previous else min(1.2 * length, 1)), gain
            estimate = estimate + max(length, 0.05) * step
            if self.random_effect:
                estimate[-1] = max(estimate[-1], 0)
        # Any nearby point serves as the anchor of a score.
        return estimate if gain < 1 else np.full(len(estimate), np.nan)

    def _first_guess(self, sample: Sample) -> Array:
        if not self.random_effect:
            return np.zeros(sample.regressors.shape[1])
        return np.append(Logit().statistics(sample) * 1.15, 1.0)

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        estimate = self.statistics(sample)
        return self.score(sample, estimate) @ np.linalg.inv(self._information(sample, estimate) / sample.nobs)

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Draw outcomes from the fitted logit."""
        effect, uniform = _shocks(innovations, sample, self, self.random_effect)
        x = sample.regressors
        index = x @ estimate[: x.shape[1]] + (np.sqrt(estimate[-1]) * effect if self.random_effect else 0)
        return (uniform < special.expit(index)).astype(float)

    def __repr__(self) -> str:
        return "Logit(random_effect=True)" if self.random_effect else "Logit"


class LinearProbability(Auxiliary):
    """A regression of a binary outcome on `exog` (Calzolari et al. 1999, section 5.8).

    Parameters
    ----------
    random_effect : bool
        Add ``sigma2``, the mean covariance of two residuals of one group.
    """

    def __init__(self, random_effect: bool = False) -> None:
        self.random_effect = bool(random_effect)

    def prepare(self, sample: Sample) -> Self:
        """Check the data."""
        check_binary(sample, self, self.random_effect)
        return self.copy_with(statistic_names=sample.exog_names + ["sigma2"] * self.random_effect)

    def _pairs(self, sample: Sample, residuals: Array) -> tuple[Array, Array]:
        """Return the mean residual of each row's companions, and a weight that leaves out rows with none."""
        assert sample.groups is not None
        others = np.bincount(sample.groups)[sample.groups] - 1
        companions = (np.bincount(sample.groups, residuals)[sample.groups] - residuals) / np.maximum(others, 1)
        return companions, (others > 0) / np.mean(others > 0)

    def statistics(self, sample: Sample) -> Array:
        """Return the coefficients, and the covariance within groups."""
        y, x = sample.series("LinearProbability"), sample.regressors
        coefficients, _ = least_squares(y, x)
        if not self.random_effect:
            return coefficients
        residuals = y - x @ coefficients
        companions, weights = self._pairs(sample, residuals)
        return np.append(coefficients, (weights * residuals) @ companions / len(y))

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the estimating equations."""
        x = sample.regressors
        residuals = sample.series("LinearProbability") - x @ estimate[: x.shape[1]]
        if not self.random_effect:
            return (x.T * residuals).T
        companions, weights = self._pairs(sample, residuals)
        return np.vstack([x.T * residuals, weights * (residuals * companions - estimate[-1])]).T

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        x, influence = sample.regressors, self.score(sample, self.statistics(sample))
        influence[:, : x.shape[1]] = influence[:, : x.shape[1]] @ np.linalg.inv(x.T @ x / len(x))
        return influence

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Draw outcomes. A probability outside 0 to 1 is itself the outcome, which keeps the mean linear."""
        if self.random_effect and estimate[-1] < 0:
            raise ValueError(f"{self!r} estimates a negative variance, so it has no control variate. Use refine=.")
        effect, uniform = _shocks(innovations, sample, self, self.random_effect)
        x = sample.regressors
        p = x @ estimate[: x.shape[1]] + (np.sqrt(estimate[-1]) * effect if self.random_effect else 0)
        return np.where((p < 0) | (p > 1), p, uniform < p)

    def __repr__(self) -> str:
        return "LinearProbability(random_effect=True)" if self.random_effect else "LinearProbability"
