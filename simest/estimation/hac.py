"""The covariance of a mean of dependent rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from simest._typing import Array
from simest._validation import check_choice, check_count
from simest.auxiliary.base import column_means
from simest.estimation.linalg import whiten

# The bandwidth at which a kernel's estimate is as variable as Bartlett's at bandwidth 1.
_WIDTHS = {"bartlett": 1.0, "parzen": 1.236, "quadratic-spectral": 0.667}


def centred(rows: Array) -> Array:
    """Return the deviations from the means, with one contiguous row per moment."""
    columns = np.array(rows.T, order="C")
    columns -= column_means(rows)[:, None]
    return columns


def cluster_covariance(rows: Array, groups: Array | None) -> Array:
    """Return the covariance of the mean of independent clusters. Without `groups`, each row is one."""
    sums = centred(rows)
    if groups is not None:
        sums = np.array([np.bincount(groups, column) for column in sums])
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
        Filter by a VAR(1) first (Andrews and Monahan 1992). By default this is done if `lags` is automatic and
        the first-order autocorrelations are significant.

    Notes
    -----
    The automatic Bartlett bandwidth is 1.1447 (n a^2)^(1/3) (Andrews 1991), where a measures how far the
    dependence reaches. It is the largest 2 b r(b) over the moments and b = 1, 2, 4, ..., where r(b) is the
    correlation of adjacent sums of b rows and counts only if significant. Weak, long dependence is thus not
    missed. There are at least 2 (n / 100)^(2/9) lags.
    """

    kernel: str = "bartlett"
    lags: int | None = None
    prewhiten: bool | None = None

    def __post_init__(self) -> None:
        check_choice(self.kernel, "kernel", _WIDTHS)
        check_choice(self.prewhiten, "prewhiten", (None, True, False))
        if self.lags is not None:
            check_count(self.lags, "lags", 0)

    def _estimate(self, rows: Array) -> tuple[Array, str]:
        """Return the covariance of the mean of `rows`, and a description."""
        n, columns = len(rows), centred(rows)
        if self.lags is not None and self.lags >= n:
            raise ValueError(f"lags must be below the number of observations, {n}, not {self.lags}.")
        filter_ = None
        if self.prewhiten or (self.prewhiten is None and self.lags is None):
            variance = columns @ columns.T / n
            filter_ = _autoregression(columns, variance, bool(self.prewhiten))
        if filter_ is not None:
            columns = columns[:, 1:] - filter_[0] @ columns[:, :-1]
        width = round(_bandwidth(columns) * _WIDTHS[self.kernel]) if self.lags is None else int(self.lags) + 1
        cov = _smooth(columns, self.kernel, width)
        if filter_ is not None:
            # The ends of the series add a term of order 1/n, which is all that two lags of one moment differ by.
            cov = filter_[1] @ cov @ filter_[1].T + 2 * variance / n
        prewhitened = "" if filter_ is None else ", prewhitened"
        return cov / n, f"hac ({self.kernel}, {width - 1} lags{prewhitened})"


def _autoregression(columns: Array, variance: Array, forced: bool) -> tuple[Array, Array] | None:
    """Return a VAR(1)'s matrix A and the inverse of I - A, or None if there is nothing to remove."""
    n, root = columns.shape[1], whiten(variance).matrix
    rank = len(root)
    slope = root @ (columns[:, 1:] @ columns[:, :-1].T) @ root.T / n
    if not rank or not (forced or (n >= 10 * rank and n * (slope * slope).sum() > rank * (rank + 4))):
        return None
    slope *= min(1, max(0.97, 1 - 10 / n) / max(np.abs(np.linalg.eigvals(slope)).max(), 0.5))
    back = variance @ root.T
    return back @ slope @ root, back @ np.linalg.solve(np.eye(rank) - slope, root)


def _bandwidth(columns: Array) -> int:
    n = columns.shape[1]
    sums, length, reach = columns, 1, 0.0
    while length * length <= n and sums.shape[1] >= 20:
        count = sums.shape[1]
        for row in sums:
            correlation = abs(row[1:] @ row[:-1]) / (row @ row or 1.0)
            if correlation * correlation * count > 7.5:
                reach = max(reach, 2 * length * correlation)
        sums, length = sums[:, : count - 1 : 2] + sums[:, 1::2], 2 * length
    least = 1 + int(2 * (n / 100) ** (2 / 9))
    return max(min(int(1.1447 * (n * reach**2) ** (1 / 3)), n // max(10, 3 * len(columns))), least)


def _smooth(columns: Array, kernel: str, width: int) -> Array:
    """Return the kernel-weighted sum of the autocovariances."""
    m, n = columns.shape
    if kernel == "bartlett":
        # Bartlett's estimate is the variance of moving sums.
        sums = np.empty((m, n + width - 1))
        columns.cumsum(axis=1, out=sums[:, :n])
        sums[:, n:] = sums[:, n - 1 : n]
        for row in sums:
            row[width:] -= row[: n - 1]
        return sums @ sums.T / (n * width)
    from scipy.signal import fftconvolve

    if kernel == "parzen":
        z = np.arange(1, width) / width
        side = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    else:
        z = 6 * math.pi * np.arange(1, n) / (5 * width)
        side = 3 * (np.sin(z) / z - np.cos(z)) / z**2
    cov = fftconvolve(columns, np.concatenate([side[::-1], [1.0], side])[None], mode="same", axes=1) @ columns.T
    return (cov + cov.T) / (2 * n)
