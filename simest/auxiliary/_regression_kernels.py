"""Compiled loops of the autoregressions."""

import numpy as np

from simest._utils.compilation import BLOCK, dot, kernel, ordered_kernel
from simest._utils.typing import Array


@kernel
def _eliminate(x: Array) -> tuple[Array, Array]:
    """Diagonalise the Gram matrix of the rows of `x` by Gauss-Jordan. Return it, and the row operations' factors."""
    k, n = x.shape
    gram = np.empty((k, k))
    factors = np.empty((k, k))
    for i in range(k):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(x[i], x[j]) / n
    for pivot in range(k):
        for i in range(k):
            factors[pivot, i] = 0.0 if i == pivot else gram[i, pivot] / gram[pivot, pivot]
            for j in range(k):
                gram[i, j] -= factors[pivot, i] * gram[pivot, j]
    return gram, factors


@kernel
def equations(x: Array, errors: Array, influence: bool) -> None:
    """Turn rows of regressors, in place, into the terms of the normal equations or the coefficients' influences."""
    k, n = x.shape
    if not influence:
        for i in range(k):
            for t in range(n):
                x[i, t] *= errors[t]
        return
    # The row operations, repeated on x, multiply it by the inverse of the Gram matrix.
    diagonal, factors = _eliminate(x)
    for low in range(0, n, BLOCK):
        for pivot in range(k):
            source = x[pivot, low:]
            for i in range(k):
                factor = factors[pivot, i]
                if factor == 0:
                    continue
                row = x[i, low : low + BLOCK]
                for t in range(len(row)):
                    row[t] -= factor * source[t]
        source = errors[low:]
        for i in range(k):
            row = x[i, low : low + BLOCK]
            factor = 1 / diagonal[i, i]
            for t in range(len(row)):
                row[t] *= factor * source[t]


@kernel
def autoregression_equations(y: Array, estimate: Array, constant: bool, influence: bool) -> Array:
    """Return a row for each statistic of an AR(p): its score at `estimate`, or its influence function."""
    first_lag = 1 if constant else 0
    p = len(estimate) - first_lag - 1
    n = len(y) - p
    out = np.empty((len(estimate), n))
    errors = out[-1]
    now = y[p:]
    intercept = estimate[0] if constant else 0.0
    for t in range(n):
        out[0, t] = 1.0
        errors[t] = now[t] - intercept
    for lag in range(p):
        row = out[first_lag + lag]
        lagged = y[p - 1 - lag :]
        weight = estimate[first_lag + lag]
        for t in range(n):
            row[t] = lagged[t]
            errors[t] -= weight * lagged[t]
    equations(out[:-1], errors, influence)
    variance = 0.0 if influence else estimate[-1]
    for t in range(n):
        errors[t] = errors[t] * errors[t] - variance
    return out


@kernel
def autoregressions(series: Array, p: int, constant: bool) -> Array:
    """Fit an AR(p) to each row from its cross-products, with no matrix of lags."""
    count, n = series.shape
    first_lag = 1 if constant else 0
    out = np.empty((count, first_lag + p + 1))
    cross = np.empty((p + 1, p + 1))
    sums = np.empty(p + 1)
    y = np.empty(n)
    for s in range(count):
        # Centring keeps the sums accurate when the mean is large.
        centre = 0.0
        if constant:
            for t in range(n):
                centre += series[s, t]
            centre /= n
        for t in range(n):
            y[t] = series[s, t] - centre
        sums[0] = -y[:p].sum()
        for j in range(p + 1):
            cross[0, j] = cross[j, 0] = dot(y[p:], y[p - j : n - j])
        # One lag further on, a sum gains one term at the start and loses one at the end.
        for i in range(1, p + 1):
            sums[i] = sums[i - 1] + y[p - i] - y[n - i]
            for j in range(i, p + 1):
                cross[i, j] = cross[j, i] = cross[i - 1, j - 1] + y[p - i] * y[p - j] - y[n - i] * y[n - j]
        if constant:
            for i in range(p + 1):
                for j in range(p + 1):
                    cross[i, j] -= sums[i] * sums[j] / (n - p)
        # Gauss-Jordan on the lags leaves the coefficients in column 0 and the residual sum in its corner.
        for k in range(1, p + 1):
            pivot = cross[k, k]
            for j in range(p + 1):
                cross[k, j] /= pivot
            for i in range(p + 1):
                if i != k:
                    factor = cross[i, k]
                    for j in range(p + 1):
                        cross[i, j] -= factor * cross[k, j]
        intercept = centre + sums[0] / (n - p)
        for k in range(1, p + 1):
            out[s, first_lag + k - 1] = cross[k, 0]
            intercept -= cross[k, 0] * (centre + sums[k] / (n - p))
        if constant:
            out[s, 0] = intercept
        out[s, -1] = cross[0, 0] / (n - p)
    return out


@ordered_kernel
def autoregress(path: Array, coefficients: Array) -> None:
    """Add the lags' effects, in place, to rows that hold the start values and then the innovations."""
    n, q = path.shape
    p = coefficients.shape[1] // q
    if q == 1 and p > 0:
        # The newest value stays in a register, so that no period waits for memory.
        y = path.reshape(-1)
        last = path[p - 1, 0]
        for t in range(p, n):
            total = y[t]
            for lag in range(1, p):
                total += coefficients[0, lag] * y[t - 1 - lag]
            last = total + coefficients[0, 0] * last
            y[t] = last
        return
    for t in range(p, n):
        for i in range(q):
            total = path[t, i]
            for lag in range(p):
                for j in range(q):
                    total += coefficients[i, lag * q + j] * path[t - 1 - lag, j]
            path[t, i] = total
