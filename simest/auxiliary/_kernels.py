"""Compiled loops of the auxiliary models."""

import numpy as np

from simest._compile import kernel
from simest._typing import Array


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@kernel
def autoregressions(series: Array, p: int, constant: bool) -> Array:
    """Fit an AR(p) to each row from its cross-products, with no matrix of lags."""
    count, n = series.shape
    out = np.empty((count, p + constant + 1))
    cross, sums, y = np.empty((p + 1, p + 1)), np.empty(p + 1), np.empty(n)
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
            cross[0, j] = cross[j, 0] = _dot(y[p:], y[p - j : n - j])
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
            out[s, constant + k - 1] = cross[k, 0]
            intercept -= cross[k, 0] * (centre + sums[k] / (n - p))
        if constant:
            out[s, 0] = intercept
        out[s, -1] = cross[0, 0] / (n - p)
    return out


@kernel
def autoregress(path: Array, coefficients: Array) -> None:
    """Add the lags' effects, in place, to rows that hold the start values and then the innovations."""
    n, q = path.shape
    p = coefficients.shape[1] // q
    for t in range(p, n):
        for i in range(q):
            total = path[t, i]
            for lag in range(p):
                for j in range(q):
                    total += coefficients[i, lag * q + j] * path[t - 1 - lag, j]
            path[t, i] = total


@kernel
def weighted_line(x: Array, y: Array, weights: Array) -> tuple[float, float, float]:
    """Return the intercept, the slope and the mean weighted squared residual."""
    total = mean_x = mean_y = 0.0
    for t in range(len(x)):
        total += weights[t]
        mean_x += weights[t] * x[t]
        mean_y += weights[t] * y[t]
    mean_x, mean_y = mean_x / total, mean_y / total
    xx = xy = yy = 0.0
    for t in range(len(x)):
        a, b = x[t] - mean_x, y[t] - mean_y
        xx += weights[t] * a * a
        xy += weights[t] * a * b
        yy += weights[t] * b * b
    return mean_y - xy / xx * mean_x, xy / xx, (yy - xy * xy / xx) / len(x)


@kernel
def euler_path(first: float, line: Array, gamma: float, scale: float, shape: Array, noise: Array) -> Array:
    """Simulate the Euler regression. `shape` holds the floor, ceiling and reference of the volatility's level."""
    path = np.empty(len(noise))
    path[0] = first
    for t in range(1, len(noise)):
        y = path[t - 1]
        level = min(max(y, shape[0]), shape[1]) / shape[2]
        volatility = 1.0 if gamma == 0 else np.sqrt(level) if gamma == 0.5 else level**gamma
        path[t] = y + line[0] + line[1] * y + scale * volatility * noise[t]
    return path


@kernel
def garch_scores(squares: Array, omega: float, alpha: float, beta: float, first: float) -> tuple[float, Array, Array]:
    """Return the mean Gaussian loss, each row's score, and the expected information."""
    n = len(squares)
    scores, information = np.empty((3, n)), np.zeros((3, 3))
    slope = np.zeros(3)
    variance, loss = first, 0.0
    for t in range(n):
        ratio = squares[t] / variance
        loss += np.log(variance) + ratio
        for i in range(3):
            scores[i, t] = 0.5 * (ratio - 1) * slope[i] / variance
            for j in range(3):
                information[i, j] += 0.5 * slope[i] * slope[j] / (variance * variance)
        slope[0] = 1 + beta * slope[0]
        slope[1] = squares[t] + beta * slope[1]
        slope[2] = variance + beta * slope[2]
        variance = omega + alpha * squares[t] + beta * variance
    return 0.5 * loss / n, scores, information / n


@kernel
def garch_path(omega: float, alpha: float, beta: float, first: float, noise: Array) -> Array:
    """Simulate a GARCH(1,1)."""
    path = np.empty(len(noise))
    variance = first
    for t in range(len(noise)):
        path[t] = np.sqrt(variance) * noise[t]
        variance = omega + alpha * path[t] ** 2 + beta * variance
    return path
