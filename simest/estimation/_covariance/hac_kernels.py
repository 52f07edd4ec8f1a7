"""Compiled parts of the HAC covariance.

`columns` hold one contiguous row of contributions per moment. Where `n` is given, only the first n periods count.
"""

import numpy as np

from simest._utils.compilation import BLOCK, dot, kernel
from simest._utils.typing import Array


@kernel
def stacked_covariance(columns: Array, lags: int) -> Array:
    """Return the covariance of a period's values stacked on those of its lags."""
    m, n = columns.shape
    out = np.zeros(((lags + 1) * m, (lags + 1) * m))
    for low in range(0, n, BLOCK):
        for i in range(m):
            for lag in range(lags + 1):
                later = columns[i, low + lag : low + lag + BLOCK]
                for j in range(m):
                    out[i, lag * m + j] += dot(later, columns[j, low:]) / n
    for a in range(len(out)):
        for b in range(a, len(out)):
            out[a, b] = out[b, a] = out[a % m, b - a // m * m]
    return out


@kernel
def autoregression_order(stacked: Array, m: int, n: int, least: int) -> int:
    """Return the order that an information criterion picks, or 0 if the covariance cannot be factored."""
    factor, scale = np.empty(stacked.shape), np.empty(len(stacked))
    order, rank, best, fit = 0, 0, np.inf, 0.0
    # Block j of Cholesky's factor is the error of a VAR(j). The ridge lets repeated and constant moments through.
    for i in range(len(stacked)):
        scale[i] = np.sqrt(stacked[i, i]) + 1e-150
        for j in range(i + 1):
            rest = stacked[i, j] / scale[i] / scale[j] - dot(factor[i, :j], factor[j])
            factor[i, j] = rest / factor[j, j] if j < i else np.sqrt(rest + 1e-11)
        if not factor[i, i] > 0:
            return 0
        rank += i < m and factor[i, i] > 2e-5
        fit += 2 * n * np.log(factor[i, i])
        if (i + 1) % m == 0:
            fit += (2.5 * rank * rank + 3) * (i // m)
            if fit < best:
                order, best = i // m, fit
            fit = 0.0
    return max(order, least)


@kernel
def _product(a: Array, b: Array, factor: float) -> Array:
    """Return ``factor * a @ b.T`` for square matrices."""
    out = np.empty(a.shape)
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = factor * dot(a[i], b[j])
    return out


@kernel
def _shrinkage(matrix: Array, limit: float) -> float:
    """Return the factor, at most one, that brings the roots within `limit`. Norms of powers tend to the largest."""
    log_radius = 0.0
    for squarings in range(45):
        square_norm = dot(matrix.reshape(-1), matrix.reshape(-1))
        log_radius += np.log(square_norm) / (2 << squarings)
        if not log_radius > np.log(limit):
            return 1.0
        matrix = _product(matrix, matrix.T.copy(), 1 / square_norm)
    return limit / np.exp(log_radius)


@kernel
def unbiased(slope: Array, n: int) -> Array:
    """Undo a whitened VAR(1)'s bias towards zero (Pope 1990, and Yule-Walker's own), and keep it stable.

    With A the slope, Pope's inverses sum to the series of (1.5 - 0.5 (-1)^j + trace A^(j+1)) A'^j.
    """
    size, shrinkage, turned = len(slope), _shrinkage(slope, 0.97), slope.T.copy()
    power, terms = np.zeros(slope.shape), np.zeros(slope.shape)
    for i in range(size):
        power[i, i] = 1.0
    for j in range(2000):
        weight, left = (1 + j % 2 + dot(power.reshape(-1), turned.reshape(-1))) * shrinkage**j, 0.0
        for a in range(size):
            for b in range(size):
                terms[a, b] += weight * power[a, b]
                left += abs(power[a, b])
        if not left * shrinkage**j > 1e-10:
            break
        power = _product(power, turned, 1.0)
    noise = _product(slope, slope, -1.0)
    for i in range(size):
        noise[i, i] += 1
    out = _product(noise, terms, 1 / n)
    for a in range(size):
        for b in range(size):
            out[a, b] += slope[a, b] * (1 + 1 / n)
    return out * _shrinkage(out, max(0.97, 1 - 10 / n))


@kernel
def prewhiten(columns: Array, coefficients: Array) -> int:
    """Overwrite the leading periods with the residuals of a VAR, and return their number."""
    m, order = len(columns), coefficients.shape[1] // len(columns)
    n, block = columns.shape[1] - order, np.empty((m, BLOCK))
    for low in range(0, n, BLOCK):
        size = min(BLOCK, n - low)
        for i in range(m):
            part, own = block[i, :size], columns[i, low + order :]
            for t in range(size):
                part[t] = own[t]
            for k in range(order * m):
                weight, lagged = coefficients[i, k], columns[k % m, low + order - 1 - k // m :]
                for t in range(size):
                    part[t] -= weight * lagged[t]
        for i in range(m):
            part, own = block[i], columns[i, low:]
            for t in range(size):
                own[t] = part[t]
    return n


@kernel
def reach(columns: Array, n: int, critical: float) -> float:
    """Return the largest 2 b r(b), where r(b) is a significant correlation of adjacent sums of b periods."""
    longest, halves = 0.0, np.empty(n)
    for i in range(len(columns)):
        sums, length, used = columns[i, :n], 1, 0
        while length * length <= n and len(sums) >= 20:
            correlation = abs(dot(sums[1:], sums)) / (dot(sums, sums) or 1.0)
            if correlation * correlation * len(sums) > critical:
                longest = max(longest, 2 * length * correlation)
            pairs = halves[used : used + len(sums) // 2]
            for t in range(len(pairs)):
                pairs[t] = sums[2 * t] + sums[2 * t + 1]
            sums, length, used = pairs, 2 * length, used + len(pairs)
    return longest


@kernel
def bartlett(columns: Array, n: int, width: int) -> Array:
    """Return Bartlett's weighted sum of the autocovariances, which is the covariance of moving sums."""
    m = len(columns)
    out, sums, running = np.zeros((m, m)), np.empty((m, BLOCK)), np.zeros(m)
    for low in range(0, n + width - 1, BLOCK):
        size = min(BLOCK, n + width - 1 - low)
        for i in range(m):
            part, entering = sums[i, :size], columns[i, low:n]
            for t in range(size):
                part[t] = entering[t] if t < len(entering) else 0.0
            full, leaving = part[max(width - low, 0) :], columns[i, max(low - width, 0) :]
            for t in range(len(full)):
                full[t] -= leaving[t]
            total = running[i]
            for t in range(size):
                part[t] = total = total + part[t]
            running[i] = total
            for j in range(i + 1):
                out[i, j] = out[j, i] = out[i, j] + dot(part, sums[j]) / (n * width)
    return out
