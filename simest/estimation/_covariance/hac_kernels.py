"""Compiled parts of the HAC covariance.

`columns` hold one contiguous row of contributions per moment. Where `n` is given, only the first n periods count.
"""

import numpy as np

from simest._utils.compilation import BLOCK, dot, kernel
from simest._utils.typing import Array

# The ridge lets repeated and constant moments through a factorisation, and a pivot this small shows one.
_RIDGE = 1e-11
_LEAST_PIVOT = 2e-5
# The information criterion charges a little more than Akaike's 2 for each coefficient, and this for each lag.
_COST_OF_COEFFICIENT = 2.5
_COST_OF_LAG = 3
# The roots of a prewhitening VAR stay within this (Andrews and Monahan 1992), or nearer to one in a long series.
_LARGEST_ROOT = 0.97
_SQUARINGS = 45
# The series of the bias ends at a term this small.
_NEGLIGIBLE = 1e-10
_MOST_TERMS = 2000
# A correlation needs this many sums.
_FEWEST_SUMS = 20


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
    factor = np.empty(stacked.shape)
    scale = np.empty(len(stacked))
    order = 0
    rank = 0
    best = np.inf
    fit = 0.0
    # Block j of Cholesky's factor is the error of a VAR(j).
    for i in range(len(stacked)):
        scale[i] = np.sqrt(stacked[i, i]) + 1e-150
        for j in range(i + 1):
            rest = stacked[i, j] / scale[i] / scale[j] - dot(factor[i, :j], factor[j])
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, j] = np.sqrt(rest + _RIDGE)
        if not factor[i, i] > 0:
            return 0
        if i < m and factor[i, i] > _LEAST_PIVOT:
            rank += 1
        fit += 2 * n * np.log(factor[i, i])
        if (i + 1) % m == 0:
            fit += (_COST_OF_COEFFICIENT * rank * rank + _COST_OF_LAG) * (i // m)
            if fit < best:
                order = i // m
                best = fit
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
    for squarings in range(_SQUARINGS):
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
    size = len(slope)
    shrinkage = _shrinkage(slope, _LARGEST_ROOT)
    turned = slope.T.copy()
    power = np.zeros(slope.shape)
    terms = np.zeros(slope.shape)
    for i in range(size):
        power[i, i] = 1.0
    for j in range(_MOST_TERMS):
        weight = (1 + j % 2 + dot(power.reshape(-1), turned.reshape(-1))) * shrinkage**j
        left = 0.0
        for a in range(size):
            for b in range(size):
                terms[a, b] += weight * power[a, b]
                left += abs(power[a, b])
        if not left * shrinkage**j > _NEGLIGIBLE:
            break
        power = _product(power, turned, 1.0)
    noise = _product(slope, slope, -1.0)
    for i in range(size):
        noise[i, i] += 1
    out = _product(noise, terms, 1 / n)
    for a in range(size):
        for b in range(size):
            out[a, b] += slope[a, b] * (1 + 1 / n)
    return out * _shrinkage(out, max(_LARGEST_ROOT, 1 - 10 / n))


@kernel
def prewhiten(columns: Array, coefficients: Array) -> int:
    """Overwrite the leading periods with the residuals of a VAR, and return their number."""
    m = len(columns)
    order = coefficients.shape[1] // len(columns)
    n = columns.shape[1] - order
    block = np.empty((m, BLOCK))
    for low in range(0, n, BLOCK):
        size = min(BLOCK, n - low)
        for i in range(m):
            part = block[i, :size]
            own = columns[i, low + order :]
            for t in range(size):
                part[t] = own[t]
            for k in range(order * m):
                weight = coefficients[i, k]
                lagged = columns[k % m, low + order - 1 - k // m :]
                for t in range(size):
                    part[t] -= weight * lagged[t]
        for i in range(m):
            part = block[i]
            own = columns[i, low:]
            for t in range(size):
                own[t] = part[t]
    return n


@kernel
def reach(columns: Array, n: int, critical: float) -> float:
    """Return the largest 2 b r(b), where r(b) is a significant correlation of adjacent sums of b periods."""
    longest = 0.0
    halves = np.empty(n)
    for i in range(len(columns)):
        sums = columns[i, :n]
        length = 1
        used = 0
        while length * length <= n and len(sums) >= _FEWEST_SUMS:
            correlation = abs(dot(sums[1:], sums)) / (dot(sums, sums) or 1.0)
            if correlation * correlation * len(sums) > critical:
                longest = max(longest, 2 * length * correlation)
            pairs = halves[used : used + len(sums) // 2]
            for t in range(len(pairs)):
                pairs[t] = sums[2 * t] + sums[2 * t + 1]
            sums = pairs
            length *= 2
            used += len(pairs)
    return longest


@kernel
def bartlett(columns: Array, n: int, width: int) -> Array:
    """Return Bartlett's weighted sum of the autocovariances, which is the covariance of moving sums."""
    m = len(columns)
    out = np.zeros((m, m))
    sums = np.empty((m, BLOCK))
    running = np.zeros(m)
    for low in range(0, n + width - 1, BLOCK):
        size = min(BLOCK, n + width - 1 - low)
        for i in range(m):
            part = sums[i, :size]
            entering = columns[i, low:n]
            for t in range(size):
                part[t] = entering[t] if t < len(entering) else 0.0
            full = part[max(width - low, 0) :]
            leaving = columns[i, max(low - width, 0) :]
            for t in range(len(full)):
                full[t] -= leaving[t]
            total = running[i]
            for t in range(size):
                part[t] = total = total + part[t]
            running[i] = total
            for j in range(i + 1):
                out[i, j] = out[j, i] = out[i, j] + dot(part, sums[j]) / (n * width)
    return out
