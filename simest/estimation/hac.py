"""The covariance of a mean of dependent rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from simest._typing import Array
from simest._validation import check_choice, check_count
from simest.auxiliary.base import column_means, group_sums
from simest.estimation.linalg import whiten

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
        n, columns = len(rows), centred(rows)
        if self.lags is not None and self.lags >= n:
            raise ValueError(f"lags must be below the number of observations, {n}, not {self.lags}.")
        order = 0
        if self.prewhiten or (self.prewhiten is None and self.lags is None):
            order, stacked = _autoregression_order(columns, bool(self.prewhiten))
        if order:
            columns, recolour = _prewhiten(columns, order, stacked)
        if self.lags is None:
            width = round(max(_bandwidth(columns), min(memory, n // (50 * len(columns)))) * _WIDTHS[self.kernel])
        else:
            width = int(self.lags) + 1
        cov = _smooth(columns, self.kernel, width)
        if order:
            # The ends of the series add a term of order 1/n, which is all that two lags of one moment differ by.
            cov = recolour @ cov @ recolour.T + 2 / n * stacked[: len(cov), : len(cov)]
        prewhitened = f", VAR({order}) prewhitening" if order else ""
        span = width / _WIDTHS[self.kernel] + order
        return Measured(cov / n, f"hac ({self.kernel}, {width - 1} lags{prewhitened})", round(span), 1.5 * n / span)


def _product(columns: Array, lag: int) -> Array:
    return columns[:, lag:] @ columns[:, : max(columns.shape[1] - lag, 0)].T


def _autoregression_order(columns: Array, forced: bool) -> tuple[int, Array]:
    """Return the order of a VAR that is worth fitting, and the covariance of a row stacked on its lags."""
    m, n = columns.shape
    most = min(max(n // (25 * m), int(forced or n >= 10 * m)), _MOST_LAGS)
    stacked = np.empty((most + 1, m, most + 1, m))
    for lag in range(most + 1):
        block = _product(columns, lag) / n
        for i in range(most + 1 - lag):
            stacked[i, :, i + lag], stacked[i + lag, :, i] = block, block.T
    matrix = stacked.reshape((most + 1) * m, -1)
    scale = np.sqrt(matrix.diagonal()) + 1e-150
    # The ridge lets repeated and constant moments through. Block j of the factor is the error of a VAR(j).
    factor, failed = lapack.dpotrf(matrix / scale / scale[:, None] + 1e-11 * np.eye(len(matrix)))
    if failed or not factor[-1, -1] > 0:
        return 0, matrix
    rank = np.count_nonzero(factor.diagonal()[:m] > 2e-5)
    fits = 2 * n * np.log(factor.diagonal()).reshape(-1, m).sum(axis=1) + (2.5 * rank * rank + 3) * np.arange(most + 1)
    return max(int(fits.argmin()), int(forced)), matrix


def _prewhiten(columns: Array, order: int, stacked: Array) -> tuple[Array, Array]:
    """Return the residuals of a Yule-Walker VAR, and the matrix that turns their long-run covariance back."""
    m, n = columns.shape
    size = order * m
    variance = stacked[:size, :size]
    root = whiten(variance).matrix
    slope = root @ stacked[:size, m : size + m] @ root.T
    if n * (1 - np.linalg.norm(slope)) < 500 * size:
        slope = _corrected(slope, n)
    coefficients = variance[:m] @ root.T @ slope @ root
    residuals = columns[:, order:].copy()
    for lag in range(1, order + 1):
        residuals -= coefficients[:, (lag - 1) * m : lag * m] @ columns[:, order - lag : n - lag]
    scale = np.sqrt(variance.diagonal()[:m]) + 1e-150
    total = coefficients.reshape(m, order, m).sum(axis=1) * scale / scale[:, None]
    return residuals, np.linalg.inv(np.eye(m) - total) / scale * scale[:, None]


def _corrected(slope: Array, n: int) -> Array:
    """Undo a whitened VAR(1)'s bias towards zero (Pope 1990, and Yule-Walker's own), and keep it stable."""
    roots, identity = np.linalg.eigvals(slope), np.eye(len(slope))
    turned = slope.T * min(1, 0.97 / np.abs(roots).max(initial=0.5))
    inverses = np.linalg.inv(identity - np.append([1.0, -1.0], roots)[:, None, None] * turned)
    terms = np.einsum("k,kij->ij", np.append([1.5, -0.5], roots), inverses).real
    slope = slope + ((identity - slope @ slope.T) @ terms + slope) / n
    return slope * min(1, max(0.97, 1 - 10 / n) / np.abs(np.linalg.eigvals(slope)).max(initial=0.5))


def _bandwidth(columns: Array) -> int:
    n = columns.shape[1]
    sums, length, reach = columns, 1, 0.0
    # About a 2% chance that any of the correlations passes by accident.
    critical = 2 * math.log(10 * len(columns) * max(math.log2(n) / 2, 2))
    while length * length <= n and sums.shape[1] >= 20:
        count = sums.shape[1]
        correlation = max(abs(row[1:].dot(row[:-1])) / (row.dot(row) or 1.0) for row in sums)
        if correlation * correlation * count > critical:
            reach = max(reach, 2 * length * correlation)
        sums, length = sums[:, : count - 1 : 2] + sums[:, 1::2], 2 * length
    return max(
        min(int(1.1447 * (n * reach**2) ** (1 / 3)), n // max(10, 3 * len(columns))), 1 + int(2 * (n / 100) ** (2 / 9))
    )


def _smooth(columns: Array, kernel: str, width: int) -> Array:
    """Return the kernel-weighted sum of the autocovariances."""
    m, n = columns.shape
    if kernel == "bartlett" and width <= 8:
        half = sum(
            ((width - lag) * _product(columns, lag) for lag in range(1, width)), _product(columns, 0) * width / 2
        )
        return (half + half.T) / (n * width)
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
