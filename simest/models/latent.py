"""Series driven by a latent first-order autoregression."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy import special

from simest._data.checks import check_variation
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_number, warn
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.distributed_lag import DistributedLag
from simest.auxiliary.least_squares import large_level
from simest.auxiliary.regression import AR
from simest.auxiliary.volatility import VolatilityFilter
from simest.draws.shocks import Normal, Shock
from simest.exceptions import DataWarning
from simest.models.arma import EDGE
from simest.models.markov import StationaryBuiltIn
from simest.models.parameters import Reparameterization

_SHORTEST_CENSORED = 10
_FEWEST_UNCENSORED = 3
# As a share of the data's range: a value may pass a limit by this much, as single precision makes it do.
_LIMIT_ROUNDING = 1e-6
# In standard deviations, a limit that censors nothing.
_FAR_LIMIT = 8
_CENSORED_START_PHI = (-0.95, 0.98)

_SHORTEST_RETURNS = 15
# Returns are not demeaned if their mean is this many standard deviations, and also this many standard errors.
_NOTABLE_MEAN = 0.25
_SIGNIFICANT_MEAN = 5
# Start values stay in the ranges that financial returns show, since their moments are noisy.
_VOLATILITY_START_VARIANCE = (0.1, 4.0)
_VOLATILITY_START_PHI = (0.7, 0.96)
# The start value of phi compares the autocovariances in two successive stretches of this many lags.
_STRETCH = 6


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


def _density(z: float) -> float:
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


class CentredIntercept(Reparameterization):
    """The intercept of the series less a large `level`. The plain one must follow phi to many digits."""

    def __init__(self, level: float) -> None:
        self.level = level

    def to_search(self, theta: Array) -> Array:
        intercept, phi, sigma2 = theta
        return np.array([intercept - self.level * (1 - phi), phi, sigma2])

    def from_search(self, x: Array) -> Array:
        centred, phi, sigma2 = x
        return np.array([centred + self.level * (1 - phi), phi, sigma2])

    def jacobian(self, theta: Array) -> Array:
        slopes = np.eye(3)
        slopes[0, 1] = self.level
        return slopes


class Latent(StationaryBuiltIn):
    """h[t] = intercept + phi h[t-1] + sqrt(sigma2) e[t], seen through some function."""

    def __init__(self, shocks: Shock) -> None:
        super().__init__({"intercept": (None, None), "phi": (-EDGE, EDGE), "sigma2": (0, None)}, shocks, dynamic=True)
        self.first_shocks = shocks

    @staticmethod
    def _latent(thetas: Array, shocks: Array) -> Array:
        from simest.models._arma_kernels import arma

        with_means = thetas.copy()
        with_means[:, 0] /= 1 - thetas[:, 1]
        return arma(with_means, 1, 0, np.ascontiguousarray(shocks))

    @staticmethod
    def _from_moments(mean: float, variance: float, phi: float) -> Array:
        return np.array([mean * (1 - phi), phi, variance * (1 - phi**2)])


class DynamicTobit(Latent):
    """A censored autoregression, with parameters ``intercept``, ``phi`` and ``sigma2``.

    The latent series follows h[t] = intercept + phi h[t-1] + sqrt(sigma2) e[t], and the data are h[t] held
    between the limits.

    Parameters
    ----------
    lower, upper : float or None
        The censoring limits, with None for no limit on that side.

    Notes
    -----
    The default auxiliary model is an AR(1) of the censored series.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.DynamicTobit(lower=0.0)
    >>> y = model.generate({"intercept": 0.3, "phi": 0.5, "sigma2": 1.0}, nobs=500, seed=0)
    >>> results = simest.IndirectInference(y, model, seed=1).fit()
    >>> list(results.params.index)
    ['intercept', 'phi', 'sigma2']
    """

    is_smooth = True

    def __init__(self, lower: float | None = 0.0, upper: float | None = None) -> None:
        self.lower = -np.inf if lower is None else check_number(lower, "lower")
        self.upper = np.inf if upper is None else check_number(upper, "upper")
        if not self.lower < self.upper:
            raise ValueError(f"lower must lie below upper, not at {lower} and {upper}. Pass lower=None for no limit.")
        super().__init__(Normal())

    def prepare(self, sample: Sample) -> Self:
        y = sample.series(repr(self))
        check_variation(sample, _SHORTEST_CENSORED)
        slack = _LIMIT_ROUNDING * np.ptp(y)
        outside = (y < self.lower - slack) | (y > self.upper + slack)
        if outside.any():
            raise ValueError(
                f"endog has {outside.sum()} values beyond the censoring limits of {self!r}, the first in row "
                f"{outside.argmax()} ({y[outside][0]:g}). Set lower= and upper=, with None for no limit."
            )
        model = self.for_design(sample)
        level = float(large_level(y))
        return model.copy_with(reparameterization=CentredIntercept(level)) if level else model

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> Auxiliary:
        return AR(1)

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Fit a normal distribution to the uncensored part, and undo the attenuation of the autocorrelation."""
        y = sample.series("DynamicTobit")
        mean, variance, share = self._latent_normal(y)
        centred = y - y.sum() / len(y)
        squares = centred @ centred
        seen = centred[1:] @ centred[:-1] / squares
        # The seen autocorrelation is about linear * phi + (1 - linear) * phi ** 2.
        linear = min(share**2 * variance * len(y) / squares, 1.0)
        phi = 2 * seen / (linear + np.sqrt(max(linear**2 + 4 * (1 - linear) * seen, 0)))
        return self._from_moments(mean, variance, known.get("phi", _within(phi, _CENSORED_START_PHI)))

    def _latent_normal(self, y: Array) -> tuple[float, float, float]:
        """Return the latent mean and variance that the truncated normal's formulas imply, and the uncensored share."""
        over_lower = y > self.lower
        under_upper = y < self.upper
        inside = y[over_lower & under_upper]
        if len(inside) < _FEWEST_UNCENSORED:
            raise ValueError(f"endog has only {len(inside)} uncensored values, too few for {self!r}.")
        share_below = 1 - np.count_nonzero(over_lower) / len(y)
        share_above = 1 - np.count_nonzero(under_upper) / len(y)
        share = 1 - share_below - share_above
        low = _within(special.ndtri(share_below), (-_FAR_LIMIT, _FAR_LIMIT))
        high = _within(special.ndtri(1 - share_above), (-_FAR_LIMIT, _FAR_LIMIT))
        shift = (_density(low) - _density(high)) / share
        shrinkage = 1 + (low * _density(low) - high * _density(high)) / share - shift**2
        mean = inside.sum() / len(inside)
        variance = (inside - mean) @ (inside - mean) / len(inside) / shrinkage
        return mean - shift * np.sqrt(variance), variance, share

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        latent = self._latent(thetas, shocks)
        if self.upper < np.inf:
            np.minimum(latent, self.upper, out=latent)
        return np.maximum(latent, self.lower, out=latent)

    def __repr__(self) -> str:
        limits = [
            f"{side}={value:g}" for side, value in (("lower", self.lower), ("upper", self.upper)) if np.isfinite(value)
        ]
        return f"DynamicTobit({', '.join(limits)})"


class StochasticVolatility(Latent):
    """Returns with an autoregressive log variance, whose parameters are ``intercept``, ``phi`` and ``sigma2``.

    y[t] = exp(h[t] / 2) r[t], where h[t] = intercept + phi h[t-1] + sqrt(sigma2) v[t] and r and v are
    independent standard normals. The returns have mean zero, so demean them first.

    Notes
    -----
    The default auxiliary model is the score of `simest.auxiliary.VolatilityFilter`; that of
    `simest.auxiliary.GARCH` is faster and less precise. `QMCMD` needs a finite number of lags, and
    uses `simest.auxiliary.DistributedLag`.

    Examples
    --------
    >>> import simest
    >>> model = simest.models.StochasticVolatility()
    >>> y = model.generate({"intercept": 0.0, "phi": 0.9, "sigma2": 0.2}, nobs=1000, seed=0)
    >>> results = simest.IndirectInference(y, model, seed=1).fit()
    >>> list(results.params.index)
    ['intercept', 'phi', 'sigma2']
    """

    is_smooth = True

    def __init__(self) -> None:
        super().__init__(Normal(2))

    def prepare(self, sample: Sample) -> Self:
        y = sample.series(repr(self))
        check_variation(sample, _SHORTEST_RETURNS)
        if abs(y.mean()) > y.std() * max(_NOTABLE_MEAN, _SIGNIFICANT_MEAN / np.sqrt(len(y))):
            warn(f"{self!r} describes returns with mean zero, but endog has mean {y.mean():g}. Demean it.", DataWarning)
        return self.for_design(sample)

    def default_auxiliary(self, sample: Sample, short_paths: bool) -> Auxiliary:
        return DistributedLag() if short_paths else VolatilityFilter()

    def start_values(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Take the variance of h from the absolute returns, and phi from the decay of their autocovariances."""
        size = np.abs(sample.series("StochasticVolatility"))
        variance = _within(4 * np.log(2 / np.pi * np.mean(size**2) / size.mean() ** 2), _VOLATILITY_START_VARIANCE)
        centred = size - size.mean()
        covariances = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, 2 * _STRETCH + 1)])
        near = covariances[:_STRETCH].sum()
        far = covariances[_STRETCH:].sum()
        decay = (far / near) ** (1 / _STRETCH) if near > 0 and far > 0 else 0.0
        phi = _within(decay, _VOLATILITY_START_PHI)
        return self._from_moments(np.log(np.mean(size**2)) - variance / 2, variance, known.get("phi", phi))

    def simulate_batch(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        paths = self._latent(thetas, shocks[..., 1])
        paths *= 0.5
        return np.multiply(np.exp(paths, out=paths), shocks[..., 0], out=paths)

    def __repr__(self) -> str:
        return "StochasticVolatility"
