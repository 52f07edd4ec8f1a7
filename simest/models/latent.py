"""Series driven by a latent first-order autoregression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import special

from simest._data import Sample, check_variation
from simest._typing import Array
from simest._validation import check_number, warn
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.distributed_lag import DistributedLag
from simest.auxiliary.regression import AR
from simest.auxiliary.volatility import VolatilityFilter
from simest.draws.shocks import Normal, Shock
from simest.exceptions import DataWarning
from simest.models.arma import EDGE
from simest.models.markov import StationaryBuiltIn


class Latent(StationaryBuiltIn):
    """h[t] = intercept + phi h[t-1] + sqrt(sigma2) e[t], seen through some function."""

    def __init__(self, shocks: Shock) -> None:
        super().__init__({"intercept": (None, None), "phi": (-EDGE, EDGE), "sigma2": (0, None)}, shocks, dynamic=True)
        self._first_shocks = shocks

    @staticmethod
    def _latent(thetas: Array, shocks: Array) -> Array:
        from simest.models._kernels import arma

        means, none = thetas[:, 0] / (1 - thetas[:, 1]), np.empty((len(thetas), 0))
        return arma(means, thetas[:, 1:2].copy(), none, thetas[:, 2].copy(), np.ascontiguousarray(shocks))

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
    """

    _smooth = True

    def __init__(self, lower: float | None = 0.0, upper: float | None = None) -> None:
        self.lower = -np.inf if lower is None else check_number(lower, "lower")
        self.upper = np.inf if upper is None else check_number(upper, "upper")
        if not self.lower < self.upper:
            raise ValueError(f"lower must lie below upper, not at {lower} and {upper}. Pass lower=None for no limit.")
        super().__init__(Normal())

    def _bind(self, sample: Sample) -> Self:
        y = sample.series(repr(self))
        check_variation(sample, 10)
        slack = 1e-6 * np.ptp(y)
        outside = (y < self.lower - slack) | (y > self.upper + slack)
        if outside.any():
            raise ValueError(
                f"endog has {outside.sum()} values beyond the censoring limits of {self!r}, the first in row "
                f"{outside.argmax()} ({y[outside][0]:g}). Set lower= and upper=, with None for no limit."
            )
        return self._for_design(sample)

    def _auxiliary(self, sample: Sample, short_paths: bool) -> Auxiliary:
        return AR(1)

    def _start(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Fit a normal distribution to the uncensored part, and undo the attenuation of the autocorrelation."""
        y = sample.series("DynamicTobit")
        below, above = np.mean(y <= self.lower), np.mean(y >= self.upper)
        inside = y[(y > self.lower) & (y < self.upper)]
        if len(inside) < 3:
            raise ValueError(f"endog has only {len(inside)} uncensored values, too few for {self!r}.")
        cuts = np.clip(special.ndtri([below, 1 - above]), -8, 8)
        density, share = np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), 1 - below - above
        shift = (density[0] - density[1]) / share
        variance = inside.var() / (1 + (cuts[0] * density[0] - cuts[1] * density[1]) / share - shift**2)
        centred = y - y.mean()
        seen = centred[1:] @ centred[:-1] / (centred @ centred)
        linear = min(share**2 * variance / y.var(), 1.0)
        phi = 2 * seen / (linear + np.sqrt(max(linear**2 + 4 * (1 - linear) * seen, 0)))
        return self._from_moments(
            inside.mean() - shift * np.sqrt(variance), variance, known.get("phi", min(max(phi, -0.95), 0.98))
        )

    def _paths(self, thetas: Array, shocks: Array, sample: Sample) -> Array:
        latent = self._latent(thetas, shocks)
        return latent.clip(self.lower, self.upper, out=latent)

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
    """

    _smooth = True

    def __init__(self) -> None:
        super().__init__(Normal(2))

    def _bind(self, sample: Sample) -> Self:
        y = sample.series(repr(self))
        check_variation(sample, 15)
        if abs(y.mean()) > y.std() * max(0.25, 5 / np.sqrt(len(y))):
            warn(f"{self!r} describes returns with mean zero, but endog has mean {y.mean():g}. Demean it.", DataWarning)
        return self._for_design(sample)

    def _auxiliary(self, sample: Sample, short_paths: bool) -> Auxiliary:
        return DistributedLag() if short_paths else VolatilityFilter()

    def _start(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Take the variance of h from the absolute returns, and phi from the decay of their autocovariances."""
        size = np.abs(sample.series("StochasticVolatility"))
        variance = min(max(4 * np.log(2 / np.pi * np.mean(size**2) / size.mean() ** 2), 0.1), 4.0)
        centred = size - size.mean()
        covariances = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, 13)])
        near, far = covariances[:6].sum(), covariances[6:].sum()
        phi = min(max((far / near) ** (1 / 6), 0.7), 0.96) if near > 0 and far > 0 else 0.7
        return self._from_moments(np.log(np.mean(size**2)) - variance / 2, variance, known.get("phi", phi))

    def _paths(self, thetas: Array, shocks: Any, sample: Sample) -> Array:
        paths = self._latent(thetas, shocks[..., 1])
        paths *= 0.5
        return np.multiply(np.exp(paths, out=paths), shocks[..., 0], out=paths)

    def __repr__(self) -> str:
        return "StochasticVolatility"
