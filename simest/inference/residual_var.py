"""Resampling a time series through the residuals of a vector autoregression."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from simest._utils.blending import blend, ramp
from simest._utils.linalg import centred, column_norms, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_count
from simest.inference.resampling import Scheme, StationaryBlock

# An automatic order is at most this, and leaves this many periods for each coefficient of an equation.
_MOST_LAGS = 12
_PERIODS_PER_COEFFICIENT = 10
# Blocks of residuals grow to their full length as the autocorrelation of their sizes reaches these t ratios.
_CLUSTERING = (1.0, 4.0)


@dataclass(frozen=True)
class ResidualVAR(Scheme):
    """Build new series from a fitted vector autoregression (VAR) and its residuals, drawn with replacement.

    It suits statistics of a series' linear dynamics, such as autocorrelations and impulse responses, which the joins
    between blocks would distort. Pass it as the `cov_type` of a fit, or as the `scheme` of a bootstrap.

    Parameters
    ----------
    lags : int, optional
        The order of the VAR. By default Akaike's criterion chooses it, up to 12.

    Notes
    -----
    The VAR has a constant and any regressors, and is fitted by least squares. A resample starts from the first
    observed periods. The residuals of one period stay together. Where volatility clusters, so do those of
    neighbouring periods: they are drawn in blocks, whose mean length grows with the evidence from 1 to the root of
    the number of periods.

    Examples
    --------
    >>> import numpy as np, simest
    >>> y = simest.models.ARMA(1, 0, constant=False).generate({"ar.L1": 0.6, "sigma2": 1.0}, nobs=400, seed=0)
    >>> def autocorrelation(y):
    ...     return np.corrcoef(y[1:], y[:-1])[0, 1]
    >>> bootstrap = simest.inference.bootstrap_statistic(y, autocorrelation, ResidualVAR(1), seed=1)
    >>> bootstrap.bse.round(2).tolist()
    [0.04]
    """

    lags: int | None = None

    name: ClassVar[str] = "var"

    def __post_init__(self) -> None:
        if self.lags is not None:
            object.__setattr__(self, "lags", check_count(self.lags, "lags", 0))

    def sample(self, rng: np.random.Generator, nobs: int) -> Array:
        """Refuse, since this scheme builds new values and draws no rows of the data."""
        raise ValueError("ResidualVAR builds new series, and this method draws rows. Use a scheme of blocks.")

    def jackknife(self, nobs: int, groups: Array | None = None, limit: int = 100) -> list[Array]:
        """Split the rows into at most `limit` stretches, each of about the root of their number or longer."""
        return np.array_split(np.arange(nobs), min(max(round(nobs**0.5), 2), check_count(limit, "limit", 2)))

    def __str__(self) -> str:
        return "VAR residuals" if self.lags is None else f"VAR({self.lags}) residuals"


@dataclass(frozen=True, eq=False)
class FittedVAR:
    """A VAR as its `path` without shocks, and the Fourier transform of its impulse `responses`."""

    scheme: ResidualVAR
    path: Array
    responses: Array
    residuals: Array
    blocks: StationaryBlock

    @classmethod
    def of(cls, scheme: ResidualVAR, endog: Array, exog: Array | None = None) -> FittedVAR:
        series = endog.reshape(len(endog), -1)
        nobs, n_series = series.shape
        fixed = np.column_stack([np.ones(nobs)] if exog is None else [np.ones(nobs), exog])
        if not (np.isfinite(series).all() and np.isfinite(fixed).all()):
            raise ValueError("ResidualVAR needs a series without missing values. Use a scheme of blocks.")
        lags = _best_order(series, fixed) if scheme.lags is None else scheme.lags
        if nobs - lags <= fixed.shape[1] + (lags + 1) * n_series:
            raise ValueError(f"{nobs} periods are too few for a VAR({lags}) of {n_series} series. Take fewer lags.")
        level = series.mean(axis=0)
        coefficients, residuals = _regression(series - level, fixed, lags, lags)
        on_fixed, on_lags = np.split(coefficients, [fixed.shape[1]])
        path = np.vstack([series[:lags] - level, fixed[lags:] @ on_fixed])
        impulses = np.zeros((nobs, n_series, n_series))
        impulses[lags] = np.eye(n_series)
        # The path and the response to each series' shock follow the same recursion.
        both = np.concatenate([path[:, None], impulses], axis=1)
        slopes = on_lags.reshape(lags, n_series, n_series)
        for period in range(lags, nobs):
            both[period] += (both[period - lags : period][::-1] @ slopes).sum(axis=0)
        responses = np.fft.rfft(both[:, 1:], 2 * nobs, axis=0)
        path = (both[:, 0] + level).reshape(endog.shape)
        return cls(replace(scheme, lags=lags), path, responses, residuals, StationaryBlock(_block_length(residuals)))

    def simulate(self, rng: np.random.Generator) -> Array:
        """Return one resample."""
        nobs = len(self.path)
        shocks = self.residuals[self.blocks.sample(rng, len(self.residuals))]
        spectrum = np.einsum("fi,fij->fj", np.fft.rfft(shocks, 2 * nobs, axis=0), self.responses)
        return self.path + np.fft.irfft(spectrum, 2 * nobs, axis=0)[:nobs].reshape(self.path.shape)


def _block_length(residuals: Array) -> float:
    """Return the mean length of blocks that keep spells of high and low volatility together."""
    sizes = centred(np.abs(residuals)).T
    sizes /= column_norms(sizes)
    longest = math.sqrt(len(sizes))
    lags = np.arange(1, math.ceil(longest))
    correlations = np.array([np.sum(sizes[lag:] * sizes[:-lag], axis=0) for lag in lags])
    bartlett = 1 - lags / longest
    t_ratio = longest * np.max(bartlett @ correlations) / np.linalg.norm(bartlett)
    return blend(1.0, longest, ramp(t_ratio, _CLUSTERING))


def _regression(series: Array, fixed: Array, lags: int, first: int) -> tuple[Array, Array]:
    """Return the coefficients and the residuals of the periods from `first` on."""
    lagged = [series[first - lag : len(series) - lag] for lag in range(1, lags + 1)]
    regressors = np.hstack([fixed[first:], *lagged])
    scale = column_norms(regressors)
    coefficients = np.linalg.lstsq(regressors / scale, series[first:], rcond=None)[0] / scale[:, None]
    return coefficients, series[first:] - regressors @ coefficients


def _best_order(series: Array, fixed: Array) -> int:
    series = series - series.mean(axis=0)
    # Series that repeat each other would make every determinant zero.
    series = series @ whiten(series.T @ series).matrix.T
    nobs, n_series = series.shape
    most = min(nobs // (_PERIODS_PER_COEFFICIENT * max(n_series, 1)), _MOST_LAGS)

    def criterion(lags: int) -> float:
        residuals = _regression(series, fixed, lags, most)[1]
        return np.linalg.slogdet(residuals.T @ residuals)[1] + 2 * lags * n_series**2 / (nobs - most)

    return min(range(most + 1), key=criterion)
