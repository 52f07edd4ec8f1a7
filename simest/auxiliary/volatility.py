"""Quasi-likelihoods of returns with changing volatility."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest.auxiliary.base import Auxiliary, influence_from_scores, standard_normals
from simest.auxiliary.least_squares import scaled_step

_SHORTEST = 30
# The Levenberg-Marquardt search. It stops where a step's squared length, in standard errors, is below the tolerance.
_MAX_ITERATIONS = 200
_TOLERANCE = 1e-5
_FIRST_DAMPING = 1e-3
_DAMPING_FACTOR = 5
_LEAST_RAISED_DAMPING = 1e-4
# A step is good if the likelihood gains this share of what its slope promised.
_GOOD_GAIN = 0.25
_ROOT_TOLERANCE = 1e-12
# A root of the scores further from the search's maximum than this is another point.
_SAME_MAXIMUM = 0.02
# As a share of each parameter's scale, the forward step that defines the filter's score.
_SCORE_STEP = 1e-4


class _Point(NamedTuple):
    """Parameters with their log likelihood, and the scores with a row for each parameter."""

    x: Array
    log_likelihood: float
    scores: Array


class QuasiLikelihood(Auxiliary):
    """A likelihood of zero-mean returns. Its score is matched by default, so it is maximised only once."""

    match = "score"
    _variance = 1.0
    # The search runs on returns in units of their observed root mean square.
    _bounds: Array
    _starts: Array

    def prepare(self, sample: Sample) -> Self:
        """Take the scale from the observed data."""
        check_variation(sample, _SHORTEST)
        return self.copy_with(_variance=float(np.mean(sample.series(repr(self)) ** 2)))

    @abstractmethod
    def _evaluate(self, squares: Array, estimate: Array) -> tuple[Array, Array]:
        """Return each row's log density and scores, for standardised squared returns."""

    def _squares(self, sample: Sample) -> Array:
        return sample.series("A volatility model") ** 2 / self._variance

    def _point(self, squares: Array, x: Array) -> _Point:
        logs, scores = self._evaluate(squares, x)
        return _Point(x, logs.sum(), scores)

    def statistics(self, sample: Sample) -> Array:
        """Return the quasi-maximum-likelihood estimates."""
        squares = self._squares(sample)
        x = self._maximum(squares)
        return x if self.anchors_score else self._polished(squares, x)

    def _maximum(self, squares: Array) -> Array:
        best = max((self._point(squares, x) for x in self._starts), key=lambda point: point.log_likelihood)
        lower, upper = self._bounds
        damping = _FIRST_DAMPING
        for _ in range(_MAX_ITERATIONS):
            gradient = best.scores.sum(axis=1)
            held = ((best.x <= lower) & (gradient < 0)) | ((best.x >= upper) & (gradient > 0))
            step = scaled_step(best.scores @ best.scores.T, gradient, ~held, damping)
            promised = step @ gradient
            if not promised > _TOLERANCE:
                break
            trial = self._point(squares, np.clip(best.x + step, lower, upper))
            gain = trial.log_likelihood - best.log_likelihood
            if gain > _GOOD_GAIN * promised:
                damping /= _DAMPING_FACTOR
            else:
                damping = max(damping * _DAMPING_FACTOR, _LEAST_RAISED_DAMPING)
            if gain > 0:
                best = trial
        return best.x

    def _polished(self, squares: Array, x: Array) -> Array:
        """Solve the first-order conditions to rounding, because parameter matching differentiates the estimate."""
        lower, upper = self._bounds
        free = (x > lower) & (x < upper)

        def equations(values: Array) -> Array:
            trial = x.copy()
            trial[free] = values
            return self._evaluate(squares, trial)[1].mean(axis=1)[free]

        if not free.any():
            return x
        root = x.copy()
        root[free] = optimize.root(equations, x[free], tol=_ROOT_TOLERANCE).x
        is_inside = np.all((root > lower)[free] & (root < upper)[free])
        is_near = np.all(np.abs(root - x) < _SAME_MAXIMUM)
        return root if is_inside and is_near else x

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the scores."""
        return self._evaluate(self._squares(sample), estimate)[1].T

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions, from the observed Hessian since the model is only an approximation."""
        return influence_from_scores(lambda values: self.score(sample, values), self.statistics(sample))


class GARCH(QuasiLikelihood):
    """A Gaussian GARCH(1,1) with zero mean: ``omega``, ``alpha`` and ``beta``. Its score is matched by default.

    Notes
    -----
    For returns divided by their observed root mean square, the variance starts at 1 and follows
    v[t] = omega + alpha y[t-1]^2 + beta v[t-1].

    References
    ----------
    Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity, Journal of Econometrics 31.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.StochasticVolatility()
    >>> returns = model.generate({"intercept": 0.0, "phi": 0.9, "sigma2": 0.2}, nobs=1000, seed=0)
    >>> estimator = simest.IndirectInference(returns, model, simest.auxiliary.GARCH(), seed=1)
    """

    statistic_names = ["omega", "alpha", "beta"]  # noqa: RUF012
    # With alpha or beta at zero the scores would be collinear.
    _bounds = np.array([[1e-6, 0.01, 0.01], [np.inf, 1.0, 0.999]])
    _starts = np.array([[0.02, 0.05, 0.93], [0.1, 0.1, 0.8], [0.3, 0.2, 0.5]])

    def _evaluate(self, squares: Array, estimate: Array) -> tuple[Array, Array]:
        from simest.auxiliary._volatility_kernels import garch_filter

        variances, slopes = garch_filter(squares, *estimate)
        ratios = squares / variances
        return -(np.log(variances) + ratios) / 2, slopes * ((ratios - 1) / 2)

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Simulate the fitted GARCH. Of two columns of innovations, the first drives the returns."""
        from simest.auxiliary._volatility_kernels import garch_path

        if isinstance(innovations, np.ndarray) and innovations.ndim == 2:
            innovations = innovations[:, 0]
        noise = np.ascontiguousarray(standard_normals(innovations, (sample.nobs,), self))
        return garch_path(*estimate, noise) * np.sqrt(self._variance)


class VolatilityFilter(QuasiLikelihood):
    """An approximate likelihood of stochastic volatility: ``mean``, ``phi`` and ``sigma2`` of the log variance.

    Its score is matched by default.

    Notes
    -----
    The filter takes the log variance to be normal given the past, and updates its mean and variance by a
    five-point Gauss-Hermite rule. The approximation biases its own estimates; indirect inference removes that
    bias. The returns are divided by their observed root mean square.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.StochasticVolatility()
    >>> returns = model.generate({"intercept": 0.0, "phi": 0.9, "sigma2": 0.2}, nobs=1000, seed=0)
    >>> estimator = simest.IndirectInference(returns, model, simest.auxiliary.VolatilityFilter(), seed=1)
    """

    statistic_names = ["mean", "phi", "sigma2"]  # noqa: RUF012
    _bounds = np.array([[-10.0, 0.05, 1e-3], [10.0, 0.998, 4.0]])
    _starts = np.array([[-0.2, 0.97, 0.025], [-0.3, 0.85, 0.15]])

    def _evaluate(self, squares: Array, estimate: Array) -> tuple[Array, Array]:
        from simest.auxiliary._volatility_kernels import volatility_filter

        # Fixed forward steps define the score, so their truncation error is no error of the estimator.
        steps = _SCORE_STEP * np.array([1.0, 1 - estimate[1], estimate[2]])
        logs = volatility_filter(squares, np.vstack([estimate, estimate + np.diag(steps)]))
        return logs[0], (logs[1:] - logs[0]) / steps[:, None]

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Draw from the filter's predictions, with the innovations of the returns and of the log variance."""
        from simest.auxiliary._volatility_kernels import volatility_path

        returns, volatility = standard_normals(innovations, (sample.nobs, 2), self).T.copy()
        return volatility_path(*estimate, returns, special.ndtr(volatility)) * np.sqrt(self._variance)
