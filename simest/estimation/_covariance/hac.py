"""The covariance of the mean of a time series."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import centred, norm, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count
from simest.estimation._covariance.parts import CovarianceEstimate

# The bandwidth at which a kernel's estimate is as variable as Bartlett's at bandwidth 1.
_EQUIVALENT_WIDTHS = {"bartlett": 1.0, "parzen": 1.236, "quadratic-spectral": 0.667}
# Bartlett's estimate has this many degrees of freedom for each bandwidth in the sample.
_DF_PER_BANDWIDTH = 1.5
# The constant of the best Bartlett bandwidth (Andrews 1991).
_ANDREWS = 1.1447
# The prewhitening VAR has at most this order. Its first lag, and each further one, needs this many rows per moment.
_HIGHEST_ORDER = 4
_ROWS_FOR_FIRST_LAG = 10
_ROWS_PER_LAG = 25
# With more rows than this for each coefficient, net of persistence, the VAR's bias does not matter.
_ROWS_WITHOUT_BIAS = 500


@dataclass(frozen=True)
class HAC:
    """A heteroskedasticity and autocorrelation consistent covariance, for time series.

    Pass it as ``fit(cov_type=HAC(...))``. ``"hac"`` means ``HAC()``.

    Parameters
    ----------
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
        How the weight of an autocovariance falls with its lag. The first is that of Newey and West (1987).
    lags : int, optional
        The bandwidth less one, as `maxlags` in statsmodels. By default it is chosen from the data.
    prewhiten : bool, optional
        Filter by a bias-corrected VAR first (Andrews and Monahan 1992), of an order up to 4 that an information
        criterion picks. By default this is done if `lags` is automatic and the criterion finds autocorrelation.

    Notes
    -----
    The automatic Bartlett bandwidth is 1.1447 (n a^2)^(1/3) (Andrews 1991), where a measures how far the
    dependence reaches. It is the largest 2 b r(b) over the moments and b = 1, 2, 4, ..., where r(b) is the
    correlation of adjacent sums of b rows and counts only if significant, so very weak dependence can be missed.
    There are at least 2 (n / 100)^(2/9) lags.

    References
    ----------
    Andrews (1991), Heteroskedasticity and autocorrelation consistent covariance matrix estimation, Econometrica 59.

    Examples
    --------
    >>> import simest
    >>> newey_west = simest.HAC(lags=4)
    """

    kernel: str = "bartlett"
    lags: int | None = None
    prewhiten: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.kernel, "kernel", _EQUIVALENT_WIDTHS)
        check_choice(self.prewhiten, "prewhiten", (None, True, False))
        if self.lags is not None:
            check_count(self.lags, "lags", 0)


@dataclass(frozen=True)
class _Prewhitening:
    """A fitted VAR. `recolour` turns the long-run covariance of its residuals back into that of the series."""

    order: int
    coefficients: Array
    recolour: Array
    variance: Array


def hac_covariance(rows: Array, options: HAC) -> CovarianceEstimate:
    """Return the covariance of the mean of `rows`."""
    # The compiled kernels load only when they are needed, which keeps the import of simest quick.
    from simest.estimation._covariance import hac_kernels

    n_rows = len(rows)
    if options.lags is not None and options.lags >= n_rows:
        raise ValueError(f"lags must be below the number of observations, {n_rows}, not {options.lags}.")
    columns = centred(rows)
    var = _fit_prewhitening(columns, options)
    n_used = n_rows if var is None else hac_kernels.prewhiten(columns, var.coefficients)
    if options.lags is None:
        width = round(_bandwidth(columns, n_used) * _EQUIVALENT_WIDTHS[options.kernel])
    else:
        width = int(options.lags) + 1
    if options.kernel == "bartlett":
        long_run = hac_kernels.bartlett(columns, n_used, width)
    else:
        long_run = _smoothly_weighted(columns[:, :n_used], options.kernel, width)
    details = f"{options.kernel}, {width - 1} lags"
    block_length = width / _EQUIVALENT_WIDTHS[options.kernel]
    if var is not None:
        # The ends of the series add a term of order 1/n, which is all that two lags of one moment differ by.
        long_run = var.recolour @ long_run @ var.recolour.T + 2 / n_rows * var.variance
        details += f", VAR({var.order}) prewhitening"
        block_length += var.order
    effective_df = _DF_PER_BANDWIDTH * n_rows / block_length
    return CovarianceEstimate(
        long_run / n_rows, f"hac ({details})", effective_df, block_length=round(block_length), rows=rows
    )


def _fit_prewhitening(columns: Array, options: HAC) -> _Prewhitening | None:
    """Choose a VAR's order and fit it by the Yule-Walker equations. None stands for no prewhitening."""
    from simest.estimation._covariance import hac_kernels

    wanted = options.lags is None if options.prewhiten is None else options.prewhiten
    if not wanted:
        return None
    m, n = columns.shape
    lowest = 1 if options.prewhiten else 0
    highest = max(n // (_ROWS_PER_LAG * m), lowest)
    if n >= _ROWS_FOR_FIRST_LAG * m:
        highest = max(highest, 1)
    stacked = hac_kernels.stacked_covariance(columns, min(highest, _HIGHEST_ORDER))
    order = hac_kernels.autoregression_order(stacked, m, n, lowest)
    if not order:
        return None
    size = order * m
    variance = stacked[:size, :size]
    root = whiten(variance).matrix
    slope = root @ stacked[:size, m : size + m] @ root.T
    if n * (1 - norm(slope.ravel())) < _ROWS_WITHOUT_BIAS * size:
        slope = hac_kernels.unbiased(slope, n)
    coefficients = variance[:m] @ root.T @ slope @ root
    # The inverse is taken in units of each moment's own spread.
    scale = np.sqrt(variance.diagonal()[:m]) + 1e-150
    ratios = scale / scale[:, None]
    lag_sum = coefficients.reshape(m, order, m).sum(axis=1)
    recolour = np.linalg.inv(np.eye(m) - lag_sum * ratios) / ratios
    return _Prewhitening(order, coefficients, recolour, stacked[:m, :m])


def _bandwidth(columns: Array, n: int) -> int:
    from simest.estimation._covariance import hac_kernels

    m = len(columns)
    # About a 2% chance that any of the correlations passes by accident.
    critical_value = 2 * math.log(10 * m * max(math.log2(n) / 2, 2))
    reach = hac_kernels.reach(columns, n, critical_value)
    best = int(_ANDREWS * (n * reach**2) ** (1 / 3))
    widest = n // max(10, 3 * m)
    narrowest = 1 + int(2 * (n / 100) ** (2 / 9))
    return max(min(best, widest), narrowest)


def _smoothly_weighted(columns: Array, kernel: str, width: int) -> Array:
    """Return the sum of the autocovariances under Parzen's or the quadratic-spectral weights."""
    from scipy.signal import fftconvolve

    n = columns.shape[1]
    if kernel == "parzen":
        z = np.arange(1, width) / width
        side = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    else:
        z = 6 * math.pi * np.arange(1, n) / (5 * width)
        side = 3 * (np.sin(z) / z - np.cos(z)) / z**2
    weights = np.concatenate([side[::-1], [1.0], side])
    cov = fftconvolve(columns, weights[None], mode="same", axes=1) @ columns.T
    return (cov + cov.T) / (2 * n)
