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
def _weighted_line(x: Array, y: Array, weights: Array, squares: Array) -> tuple[float, float]:
    """Return the intercept and the slope, and fill `squares` with the squared residuals."""
    total = mean_x = mean_y = 0.0
    for t in range(len(x)):
        total += weights[t]
        mean_x += weights[t] * x[t]
        mean_y += weights[t] * y[t]
    mean_x, mean_y = mean_x / total, mean_y / total
    xx = xy = 0.0
    for t in range(len(x)):
        xx += weights[t] * (x[t] - mean_x) ** 2
        xy += weights[t] * (x[t] - mean_x) * (y[t] - mean_y)
    slope = xy / xx
    for t in range(len(x)):
        squares[t] = (y[t] - mean_y - slope * (x[t] - mean_x)) ** 2
    return mean_y - slope * mean_x, slope


@kernel
def euler_regressions(levels: Array, changes: Array, guess: float, free: bool, shape: Array, floor: float) -> Array:
    """Fit each row's const, slope, gamma and variance. `shape` is as in `euler_path`; `floor` limits the weights."""
    count, n = levels.shape
    out = np.full((count, 4), np.nan)
    scaled, logs, weights, capped, squares = np.empty(n), np.zeros(n), np.ones(n), np.ones(n), np.empty(n)
    for s in range(count):
        gamma, centre = guess, 0.0
        for t in range(n):
            scaled[t] = min(max(levels[s, t], shape[0]), shape[1]) / shape[2]
        if free or (gamma != 0 and gamma != 0.5):
            for t in range(n):
                logs[t] = np.log(scaled[t])
                centre += logs[t] / n
        for _ in range(100):
            if free or gamma != 0:
                cap = (floor / shape[2]) ** (-2 * gamma)
                for t in range(n):
                    weights[t] = 1 / scaled[t] if gamma == 0.5 else np.exp(-2 * gamma * logs[t])
                    capped[t] = cap if scaled[t] * shape[2] < floor else weights[t]
            const, slope = _weighted_line(levels[s], changes[s], capped, squares)
            total = tilt = spread = 0.0
            for t in range(n):
                term = weights[t] * squares[t]
                total += term
                tilt += term * (logs[t] - centre)
                spread += term * (logs[t] - centre) ** 2
            # Newton's step on the concentrated likelihood, which is concave in gamma.
            step = tilt / (2 * (spread - tilt * tilt / total)) if free else 0.0
            if not abs(step) > 1e-12:
                out[s, 0], out[s, 1], out[s, 2], out[s, 3] = const, slope, gamma + step, total / n
                break
            gamma += min(max(step, -0.5), 0.5)
    return out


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
def garch_filter(squares: Array, omega: float, alpha: float, beta: float) -> tuple[Array, Array]:
    """Return the variances, and the derivatives of their logs with respect to omega, alpha and beta."""
    n = len(squares)
    variances, slopes = np.empty(n), np.empty((3, n))
    variance, by_omega, by_alpha, by_beta = 1.0, 0.0, 0.0, 0.0
    for t in range(n):
        variances[t] = variance
        slopes[0, t], slopes[1, t], slopes[2, t] = by_omega / variance, by_alpha / variance, by_beta / variance
        by_omega, by_alpha, by_beta = 1 + beta * by_omega, squares[t] + beta * by_alpha, variance + beta * by_beta
        variance = omega + alpha * squares[t] + beta * variance
    return variances, slopes


@kernel
def garch_path(omega: float, alpha: float, beta: float, noise: Array) -> Array:
    """Simulate a GARCH(1,1)."""
    path = np.empty(len(noise))
    variance = 1.0
    for t in range(len(noise)):
        path[t] = np.sqrt(variance) * noise[t]
        variance = omega + alpha * path[t] ** 2 + beta * variance
    return path


# The five-point Gauss-Hermite rule for a standard normal.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@kernel
def _filter_step(square: float, mean: float, variance: float) -> tuple[float, float, float]:
    """Return a return's log density, and the mean and variance of the log variance once it is seen."""
    sd = np.sqrt(variance)
    # Densities are taken relative to the widest node's, so that an outlier does not underflow.
    centre, inner, outer = np.exp(-mean / 2), np.exp(-sd * _NODES[3] / 2), np.exp(-sd * _NODES[4] / 2)
    roots = (centre / outer, centre / inner, centre, centre * inner, centre * outer)
    least = square * roots[4] ** 2 / 2
    total = first = second = 0.0
    for k in range(5):
        density = _WEIGHTS[k] * roots[k] * np.exp(least - square * roots[k] ** 2 / 2)
        total += density
        first += density * _NODES[k]
        second += density * _NODES[k] ** 2
    first /= total
    return np.log(total) - least, mean + sd * first, variance * (second / total - first * first)


@kernel
def volatility_filter(squares: Array, thetas: Array) -> Array:
    """Return each row's log density under each (mean, phi, sigma2); they advance together to overlap latencies."""
    out = np.empty((len(thetas), len(squares)))
    means, variances = thetas[:, 0].copy(), thetas[:, 2] / (1 - thetas[:, 1] ** 2)
    for t in range(len(squares)):
        for i in range(len(thetas)):
            out[i, t], mean, variance = _filter_step(squares[t], means[i], variances[i])
            means[i] = thetas[i, 0] + thetas[i, 1] * (mean - thetas[i, 0])
            variances[i] = thetas[i, 1] ** 2 * variance + thetas[i, 2]
    return out


@kernel
def volatility_path(level: float, phi: float, sigma2: float, noise: Array, picks: Array) -> Array:
    """Draw each return from the filter's own prediction; the uniform `picks` choose the node."""
    path, edges = np.empty(len(noise)), np.cumsum(_WEIGHTS)
    mean, variance = level, sigma2 / (1 - phi * phi)
    for t in range(len(noise)):
        node = 0
        while node < 4 and picks[t] > edges[node]:
            node += 1
        path[t] = np.exp((mean + np.sqrt(variance) * _NODES[node]) / 2) * noise[t]
        _, mean, variance = _filter_step(path[t] ** 2, mean, variance)
        mean, variance = level + phi * (mean - level), phi * phi * variance + sigma2
    return path
