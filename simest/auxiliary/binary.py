"""Auxiliary models of binary outcomes, with or without a group effect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from simest._data.checks import check_full_rank, check_variation
from simest._data.sample import Sample
from simest._utils.linalg import group_sums
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary, standard_normals
from simest.auxiliary.least_squares import least_squares, scaled_step

# The grid of the group effect spans this many standard deviations on each side. Larger groups pin their effect
# down more sharply, so its points grow with the root of their size, within limits.
_GRID_REACH = 5
_POINTS_PER_ROOT_SIZE = 15
_FEWEST_POINTS = 41
_MOST_POINTS = 121
# A group effect of unit variance shrinks the coefficients of a pooled logit by about this factor.
_ATTENUATION = 1.15

_MAX_ITERATIONS = 200
# The likelihood's search stops where a step's squared length, in standard errors, is below these: for an estimate
# that is differentiated, for the anchor of a score, and after the last iteration.
_EXACT = 1e-16
_ANCHOR = 1e-6
_NEARBY = 1.0
_STEP_GROWTH = 1.2
_SHORTEST_STEP = 0.05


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
    if random_effect and sample.group_weights is None:
        raise ValueError(f"{user!r} describes whole groups, so sample_weights must be equal within each group.")
    check_variation(sample, sample.regressors.shape[1] + 2)
    check_full_rank(sample.regressors, sample.exog_names)


def coefficient_names(sample: Sample, random_effect: bool) -> list[str]:
    """Name the coefficients, and the variance of a group effect."""
    return [*sample.exog_names, "sigma2"] if random_effect else sample.exog_names


def _weighted(rows: Array, sample: Sample) -> Array:
    """Multiply each row by its relative sampling weight."""
    if sample.weights is None:
        return rows
    return (rows.T * sample.relative_weights).T


def _index_and_uniforms(
    estimate: Array, innovations: Array, sample: Sample, user: Logit | LinearProbability
) -> tuple[Array, Array]:
    """Return the rows' indices with their group effects, and uniforms that give an outcome of 1 when they are small."""
    x = sample.regressors
    index = x @ estimate[: x.shape[1]]
    if not user.random_effect:
        return index, special.ndtr(-standard_normals(innovations, (sample.nobs,), user))
    effect, own = standard_normals(innovations, (sample.nobs, 2), user).T
    return index + np.sqrt(estimate[-1]) * effect, special.ndtr(-own)


@dataclass(frozen=True)
class _Grid:
    """What a random-effects logit needs at each value of the effect, and what does not depend on the outcomes.

    `probabilities` has a row for each observation. The other tables have one for each group: the log of the
    likelihood's denominator, and the mean and variance of the group's count of ones.
    """

    regressors: Array
    groups: Array
    estimate: Array
    effects: Array
    probabilities: Array
    normaliser: Array
    expected: Array
    variance: Array

    @classmethod
    def of(cls, regressors: Array, groups: Array, estimate: Array, nodes: Array) -> _Grid:
        effects = np.sqrt(max(estimate[-1], 0)) * nodes
        index = (regressors @ estimate[:-1]) + effects[:, None]
        p = special.expit(index)
        return cls(
            regressors=regressors,
            groups=groups,
            estimate=estimate.copy(),
            effects=effects,
            probabilities=np.ascontiguousarray(p.T),
            normaliser=group_sums(groups, np.logaddexp(0, index)).T,
            expected=group_sums(groups, p).T,
            variance=group_sums(groups, p * (1 - p)).T,
        )

    def serves(self, regressors: Array, groups: Array, estimate: Array) -> bool:
        pairs = ((self.estimate, estimate), (self.groups, groups), (self.regressors, regressors))
        return all(np.array_equal(own, other) for own, other in pairs)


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

    Examples
    --------
    >>> import simest
    >>> import numpy as np, pandas as pd
    >>> x = pd.DataFrame({"const": 1.0, "age": np.linspace(-1, 1, 500)})
    >>> model = simest.models.Probit()
    >>> y = model.generate({"const": 0.2, "age": 1.0}, exog=x, seed=0)
    >>> estimator = simest.IndirectInference(y, model, simest.auxiliary.Logit(), exog=x, seed=1)
    """

    match = "score"
    takes_weights = True
    _nodes = np.zeros(1)
    _start: Array | None = None
    # The grid at the observed estimate, which the scores of all simulated data sets share.
    _observed_grid: _Grid | None = None

    def __init__(self, random_effect: bool = False) -> None:
        self.random_effect = bool(random_effect)

    def prepare(self, sample: Sample) -> Self:
        """Check the data, choose the grid, and keep the observed estimate as a start value."""
        check_binary(sample, self, self.random_effect)
        prepared = self.copy_with(statistic_names=coefficient_names(sample, self.random_effect), _observed_grid=None)
        if self.random_effect:
            count = _POINTS_PER_ROOT_SIZE * np.sqrt(sample.nobs / sample.n_groups)
            count = int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))
            prepared = prepared.copy_with(_nodes=np.linspace(-_GRID_REACH, _GRID_REACH, count))
        estimate = prepared.statistics(sample)
        index = sample.regressors @ estimate[: sample.regressors.shape[1]]
        if not np.isfinite(index).all() or np.all((index > 0) == (sample.endog.ravel() == 1)):
            raise ValueError(
                "exog separates the outcomes of 0 from those of 1, so a coefficient has no finite estimate."
            )
        grid = prepared._grid(sample, estimate) if self.random_effect else None
        return prepared.copy_with(_start=estimate, _observed_grid=grid)

    def _grid(self, sample: Sample, estimate: Array) -> _Grid:
        assert sample.groups is not None
        grid = self._observed_grid
        if grid is not None and grid.serves(sample.regressors, sample.groups, estimate):
            return grid
        return _Grid.of(sample.regressors, sample.groups, estimate, self._nodes)

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the scores. With a random effect, only their sums within groups have a meaning."""
        return _weighted(self._unweighted_score(sample, estimate), sample)

    def _unweighted_score(self, sample: Sample, estimate: Array) -> Array:
        y = sample.series("Logit")
        x = sample.regressors
        if not self.random_effect:
            return (x.T * (y - special.expit(x @ estimate))).T
        grid = self._grid(sample, estimate)
        groups = grid.groups
        # A group's count of ones is all that the outcomes say about its effect.
        ones = np.bincount(groups, y)[:, None]
        logs = ones * grid.effects - grid.normaliser - self._nodes**2 / 2
        posterior = np.exp(logs - logs.max(axis=1, keepdims=True))
        posterior /= posterior.sum(axis=1, keepdims=True)
        residuals = y - np.einsum("iq,iq->i", posterior[groups], grid.probabilities)
        overdispersion = np.sum(posterior * ((ones - grid.expected) ** 2 - grid.variance), axis=1)
        variance_score = 0.5 * overdispersion / np.bincount(groups)
        return np.vstack([x.T * residuals, variance_score[groups]]).T

    def _information(self, sample: Sample, estimate: Array, scores: Array) -> Array:
        if self.random_effect:
            assert sample.groups is not None
            by_group = group_sums(sample.groups, scores.T)
            # The scores are weighted already, so their outer product would hold each weight twice.
            weights = sample.group_weights
            assert weights is not None
            return (by_group / np.where(weights > 0, weights, 1.0)) @ by_group.T
        x = sample.regressors
        p = special.expit(x @ estimate)
        return (x.T * (p * (1 - p))) @ _weighted(x, sample)

    def _newton_step(self, sample: Sample, estimate: Array) -> tuple[Array, float]:
        """Return the step, and its squared length in standard errors."""
        scores = self.score(sample, estimate)
        gradient = scores.sum(axis=0)
        free = np.ones(len(estimate), dtype=bool)
        if self.random_effect and estimate[-1] == 0 and gradient[-1] < 0:
            free[-1] = False
        step = scaled_step(self._information(sample, estimate, scores), gradient, free)
        return step, step @ gradient

    def statistics(self, sample: Sample) -> Array:
        """Return the maximum-likelihood estimates, or NaN where there are none."""
        estimate = self._first_guess(sample) if self._start is None else self._start
        tolerance = _ANCHOR if self.anchors_score else _EXACT
        length = 1.0
        previous = np.inf
        for _ in range(_MAX_ITERATIONS):
            step, distance = self._newton_step(sample, estimate)
            if distance < tolerance:
                return estimate
            # The outer product of scores only approximates the Hessian, so a step can overshoot.
            if distance > previous:
                length /= 2
            else:
                length = min(_STEP_GROWTH * length, 1)
            previous = distance
            estimate = estimate + max(length, _SHORTEST_STEP) * step
            if self.random_effect:
                estimate[-1] = max(estimate[-1], 0)
        # Any nearby point serves as the anchor of a score.
        return estimate if distance < _NEARBY else np.full(len(estimate), np.nan)

    def _first_guess(self, sample: Sample) -> Array:
        if not self.random_effect:
            return np.zeros(sample.regressors.shape[1])
        return np.append(Logit().statistics(sample) * _ATTENUATION, 1.0)

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        estimate = self.statistics(sample)
        scores = self.score(sample, estimate)
        return scores @ np.linalg.inv(self._information(sample, estimate, scores) / sample.nobs)

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Draw outcomes from the fitted logit."""
        index, uniforms = _index_and_uniforms(estimate, innovations, sample, self)
        return (uniforms < special.expit(index)).astype(float)

    def __repr__(self) -> str:
        return "Logit(random_effect=True)" if self.random_effect else "Logit"


class LinearProbability(Auxiliary):
    """A regression of a binary outcome on `exog`.

    Parameters
    ----------
    random_effect : bool
        Add ``sigma2``, the mean covariance of two residuals of one group.

    References
    ----------
    Calzolari, Di Iorio and Fiorentini (1999), section 5.8.

    Examples
    --------
    >>> import simest
    >>> import numpy as np, pandas as pd
    >>> x = pd.DataFrame({"const": 1.0, "age": np.linspace(-1, 1, 500)})
    >>> model = simest.models.Probit()
    >>> y = model.generate({"const": 0.2, "age": 1.0}, exog=x, seed=0)
    >>> estimator = simest.IndirectInference(y, model, simest.auxiliary.LinearProbability(), exog=x, seed=1)
    """

    takes_weights = True

    def __init__(self, random_effect: bool = False) -> None:
        self.random_effect = bool(random_effect)

    def prepare(self, sample: Sample) -> Self:
        """Check the data."""
        check_binary(sample, self, self.random_effect)
        return self.copy_with(statistic_names=coefficient_names(sample, self.random_effect))

    def _pairs(self, sample: Sample, residuals: Array) -> tuple[Array, Array]:
        """Return the mean residual of each row's companions, and a weight that leaves out rows with none."""
        assert sample.groups is not None
        others = np.bincount(sample.groups)[sample.groups] - 1
        companions = (np.bincount(sample.groups, residuals)[sample.groups] - residuals) / np.maximum(others, 1)
        return companions, (others > 0) / np.mean(_weighted(others > 0, sample))

    def statistics(self, sample: Sample) -> Array:
        """Return the coefficients, and the covariance within groups."""
        y = sample.series("LinearProbability")
        x = sample.regressors
        roots = np.sqrt(sample.relative_weights)
        coefficients, _ = least_squares(y * roots, x * roots[:, None])
        if not self.random_effect:
            return coefficients
        residuals = y - x @ coefficients
        companions, weights = self._pairs(sample, residuals)
        return np.append(coefficients, _weighted(weights * residuals, sample) @ companions / len(y))

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the estimating equations."""
        x = sample.regressors
        residuals = sample.series("LinearProbability") - x @ estimate[: x.shape[1]]
        if not self.random_effect:
            return _weighted((x.T * residuals).T, sample)
        companions, weights = self._pairs(sample, residuals)
        return _weighted(np.vstack([x.T * residuals, weights * (residuals * companions - estimate[-1])]).T, sample)

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        x = sample.regressors
        influence = self.score(sample, self.statistics(sample))
        influence[:, : x.shape[1]] = influence[:, : x.shape[1]] @ np.linalg.inv(x.T @ _weighted(x, sample) / len(x))
        return influence

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Draw outcomes. A probability outside 0 to 1 is itself the outcome, which keeps the mean linear."""
        if self.random_effect and estimate[-1] < 0:
            raise ValueError(f"{self!r} estimates a negative variance, so it has no control variate. Use refine=.")
        p, uniforms = _index_and_uniforms(estimate, innovations, sample, self)
        return np.where((p < 0) | (p > 1), p, uniforms < p)

    def __repr__(self) -> str:
        return "LinearProbability(random_effect=True)" if self.random_effect else "LinearProbability"
