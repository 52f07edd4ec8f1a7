"""The distributed-lag regression of log squared returns."""

from __future__ import annotations

from typing import Literal, Self

import numpy as np

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count
from simest.auxiliary.base import Auxiliary, standard_normals
from simest.auxiliary.least_squares import least_squares

# The mean and variance of the log of a squared standard normal.
LOG_SQUARE_MEAN = -np.euler_gamma - np.log(2)
LOG_SQUARE_VARIANCE = np.pi**2 / 2


class DistributedLag(Auxiliary):
    """A regression of log squared returns on a weighted sum of their lags.

    The statistics are ``const``, ``slope`` and ``sigma2``.

    Parameters
    ----------
    lags : int
        The number of lags. Their weights fall linearly and sum to one.
    variance : {"residual", "exponential"}
        ``"residual"`` takes ``sigma2`` from the residual variance (the paper's auxiliary model 1).
        ``"exponential"`` takes it from the mean of the exponentiated residuals (model 2), which is more precise.

    Notes
    -----
    If some observed returns are zero, all squares are kept above that of half the smallest other return.

    References
    ----------
    Calzolari, Di Iorio and Fiorentini (1999), section 5.7.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.StochasticVolatility()
    >>> returns = model.generate({"intercept": 0.0, "phi": 0.9, "sigma2": 0.2}, nobs=1000, seed=0)
    >>> estimator = simest.IndirectInference(returns, model, simest.auxiliary.DistributedLag(), seed=1)
    """

    lags: int
    _floor = 1e-300

    def __init__(self, lags: int = 10, variance: Literal["residual", "exponential"] = "exponential") -> None:
        check_choice(variance, "variance", ("residual", "exponential"))
        self.lags = check_count(lags, "lags")
        self.variance = variance

    def prepare(self, sample: Sample) -> Self:
        """Find the floor that zero returns need."""
        check_variation(sample, 2 * self.lags + 4)
        squares = sample.series(repr(self)) ** 2
        floor = self._floor if squares.all() else squares[squares > 0].min() / 4
        return self.copy_with(statistic_names=["const", "slope", "sigma2"], _floor=floor)

    @property
    def _weights(self) -> Array:
        return np.arange(self.lags, 0, -1) / (self.lags * (self.lags + 1) / 2)

    def _logs(self, sample: Sample) -> Array:
        return np.log(np.maximum(sample.series("DistributedLag") ** 2, self._floor)) - LOG_SQUARE_MEAN

    def _design(self, sample: Sample) -> tuple[Array, Array]:
        x = self._logs(sample)
        lagged = np.convolve(x[:-1], self._weights, mode="valid")
        return x[self.lags :], np.array([np.ones(len(lagged)), lagged]).T

    def _spread(self, residuals: Array) -> Array:
        if self.variance == "residual":
            return residuals**2 - LOG_SQUARE_VARIANCE
        return np.exp(residuals + LOG_SQUARE_MEAN)

    def _fit(self, y: Array, x: Array) -> Array:
        coefficients, _ = least_squares(y, x)
        spread = self._spread(y - x @ coefficients).mean()
        return np.append(coefficients, spread if self.variance == "residual" else 2 * np.log(spread))

    def statistics(self, sample: Sample) -> Array:
        """Return the coefficients and the variance."""
        return self._fit(*self._design(sample))

    def path_statistics(self, paths: Array, sample: Sample) -> Array:
        """Regress the last value of each path on the earlier ones."""
        y, x = self._design(sample.with_endog(paths.reshape(-1)))
        return self._fit(y[:: self.lags + 1], x[:: self.lags + 1])

    def score(self, sample: Sample, estimate: Array) -> Array:
        """Return the estimating equations."""
        y, x = self._design(sample)
        residuals = y - x @ estimate[:2]
        expected = estimate[2] if self.variance == "residual" else np.exp(estimate[2] / 2)
        return np.vstack([x.T * residuals, self._spread(residuals) - expected]).T

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        y, x = self._design(sample)
        coefficients, inverse = least_squares(y, x)
        residuals = y - x @ coefficients
        influence = inverse @ x.T * residuals
        spread = self._spread(residuals)
        if self.variance == "exponential":
            # Unlike the residual variance, this mean moves with the coefficients.
            spread = 2 * (spread - (spread @ x / len(x)) @ influence) / spread.mean()
        return np.vstack([influence, spread]).T

    def simulate(self, estimate: Array, innovations: Array, sample: Sample) -> Array:
        """Simulate the regression from the innovations of the returns and of the log variance."""
        from simest.auxiliary._regression_kernels import autoregress

        if estimate[2] < 0:
            raise ValueError(f"{self!r} estimates a negative variance, so it has no control variate. Use refine=.")
        returns, volatility = standard_normals(innovations, (sample.nobs, 2), self).T
        x = estimate[0] + np.log(returns**2) - LOG_SQUARE_MEAN + np.sqrt(estimate[2]) * volatility
        x[: self.lags] = self._logs(sample)[: self.lags]
        autoregress(x.reshape(-1, 1), estimate[1] * self._weights[None])
        return np.exp((x + LOG_SQUARE_MEAN) / 2)

    def __repr__(self) -> str:
        return f"DistributedLag({self.lags}, variance={self.variance!r})"
