"""The covariance of a mean of dependent rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simest._utils.linalg import column_means, group_sums, identity, norm, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice, check_count

# The bandwidth at which a kernel's estimate is as variable as Bartlett's at bandwidth 1.
_WIDTHS = {"bartlett": 1.0, "parzen": 1.236, "quadratic-spectral": 0.667}
_MOST_LAGS = 4


class Measured(NamedTuple):
    """A covariance, the rows that one independent piece of it spans, and the number of such pieces if that is few."""

    cov: Array
    name: str
    span: int = 1
    pieces: float = math.inf


def centred(rows: Array) -> Array:
    """Return the deviations from the means, with one contiguous row per moment."""
    # Subtracting the first row makes a constant moment exactly zero.
    columns = np.subtract(rows.T, rows[:1].T, order="C")
    columns -= column_means(columns.T)[:, None]
    return columns


def cluster_covariance(rows: Array, groups: Array | None) -> Array:
    """Return the covariance of the mean of independent clusters. Without `groups`, each row is one."""
    sums = centred(rows)
    if groups is not None:
        sums = group_sums(groups, sums)
    count = sums.shape[1]
    return sums @ sums.T * (count / (count - 1) / len(rows) ** 2)


@dataclass(frozen=True)
class HAC:
    """A covariance robust to autocorrelation, for ``fit(cov_type=HAC(...))``. ``"hac"`` means ``HAC()``.

    Parameters
    ----------
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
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
    """

    kernel: str = "bartlett"
    lags: int | None = None
    prewhiten: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.kernel, "kernel", _WIDTHS)
        check_choice(self.prewhiten, "prewhiten", (None, True, False))
        if self.lags is not None:
            check_count(self.lags, "lags", 0)

    def _estimate(self, rows: Array, memory: int = 0) -> Measured:
        """Return the covariance of the mean of `rows`, which are known to depend on each other over `memory` lags."""
        from simest.estimation import _hac_kernels as kernels

        (n, m), columns = rows.shape, centred(rows)
        if self.lags is not None and self.lags >= n:
            raise ValueError(f"lags must be below the number of observations, {n}, not {self.lags}.")
        order, used = 0, n
        if self.prewhiten or (self.prewhiten is None and self.lags is None):
            forced = int(bool(self.prewhiten))
            stacked = kernels.stacked_covariance(columns, min(max(n // (25 * m), forced, int(n >= 10 * m)), _MOST_LAGS))
            order = kernels.autoregression_order(stacked, m, n, forced)
        if order:
            coefficients, recolour = _yule_walker(stacked, m, n, order)
            used = kernels.prewhiten(columns, coefficients)
        if self.lags is None:
            width = round(max(_bandwidth(columns, used), min(memory, n // (50 * m))) * _WIDTHS[self.kernel])
        else:
            width = int(self.lags) + 1
        if self.kernel == "bartlett":
            cov = kernels.bartlett(columns, used, width)
        else:
            cov = _smooth(columns[:, :used], self.kernel, width)
        if order:
            # The ends of the series add a term of order 1/n, which is all that two lags of one moment differ by.
            cov = recolour @ cov @ recolour.T + 2 / n * stacked[:m, :m]
        prewhitened = f", VAR({order}) prewhitening" if order else ""
        span = width / _WIDTHS[self.kernel] + order
        return Measured(cov / n, f"hac ({self.kernel}, {width - 1} lags{prewhitened})", round(span), 1.5 * n / span)


def _yule_walker(stacked: Array, m: int, n: int, order: int) -> tuple[Array, Array]:
    """Return a VAR's coefficients, and the matrix that turns its residuals' long-run covariance back."""
    from simest.estimation import _hac_kernels as kernels

    size = order * m
    variance = stacked[:size, :size]
    root = whiten(variance).matrix
    slope = root @ stacked[:size, m : size + m] @ root.T
    if n * (1 - norm(slope.ravel())) < 500 * size:
        slope = kernels.unbiased(slope, n)
    coefficients = variance[:m] @ root.T @ slope @ root
    scale = np.sqrt(variance.diagonal()[:m]) + 1e-150
    ratios = scale / scale[:, None]
    return coefficients, np.linalg.inv(identity(m) - coefficients.reshape(m, order, m).sum(axis=1) * ratios) / ratios


def _bandwidth(columns: Array, n: int) -> int:
    from simest.estimation import _hac_kernels as kernels

    m = len(columns)
    # About a 2% chance that any of the correlations passes by accident.
    reach = kernels.reach(columns, n, 2 * math.log(10 * m * max(math.log2(n) / 2, 2)))
    return max(min(int(1.1447 * (n * reach**2) ** (1 / 3)), n // max(10, 3 * m)), 1 + int(2 * (n / 100) ** (2 / 9)))


def _smooth(columns: Array, kernel: str, width: int) -> Array:
    """Return the sum of the autocovariances under Parzen's or the quadratic-spectral weights."""
    from scipy.signal import fftconvolve

    n = columns.shape[1]
    if kernel == "parzen":
        z = np.arange(1, width) / width
        side = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    else:
        z = 6 * math.pi * np.arange(1, n) / (5 * width)
        side = 3 * (np.sin(z) / z - np.cos(z)) / z**2
    cov = fftconvolve(columns, np.concatenate([side[::-1], [1.0], side])[None], mode="same", axes=1) @ columns.T
    return (cov + cov.T) / (2 * n)
