"""Compiled filters of the volatility plug-ins."""

import numpy as np

from simest._utils.compilation import kernel
from simest._utils.typing import Array


@kernel
def garch_filter(squares: Array, omega: float, alpha: float, beta: float) -> tuple[Array, Array]:
    """Return the variances, and the derivatives of their logs with respect to omega, alpha and beta."""
    n = len(squares)
    variances = np.empty(n)
    slopes = np.empty((3, n))
    variance = 1.0
    by_omega = 0.0
    by_alpha = 0.0
    by_beta = 0.0
    for t in range(n):
        variances[t] = variance
        slopes[0, t] = by_omega / variance
        slopes[1, t] = by_alpha / variance
        slopes[2, t] = by_beta / variance
        by_omega = 1 + beta * by_omega
        by_alpha = squares[t] + beta * by_alpha
        by_beta = variance + beta * by_beta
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
    centre = np.exp(-mean / 2)
    inner = np.exp(-sd * _NODES[3] / 2)
    outer = np.exp(-sd * _NODES[4] / 2)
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
    means = thetas[:, 0].copy()
    variances = thetas[:, 2] / (1 - thetas[:, 1] ** 2)
    for t in range(len(squares)):
        for i in range(len(thetas)):
            level = thetas[i, 0]
            phi = thetas[i, 1]
            sigma2 = thetas[i, 2]
            out[i, t], mean, variance = _filter_step(squares[t], means[i], variances[i])
            means[i] = level + phi * (mean - level)
            variances[i] = phi**2 * variance + sigma2
    return out


@kernel
def volatility_path(level: float, phi: float, sigma2: float, noise: Array, picks: Array) -> Array:
    """Draw each return from the filter's own prediction; the uniform `picks` choose the node."""
    path = np.empty(len(noise))
    edges = np.cumsum(_WEIGHTS)
    mean = level
    variance = sigma2 / (1 - phi * phi)
    for t in range(len(noise)):
        node = 0
        while node < len(_NODES) - 1 and picks[t] > edges[node]:
            node += 1
        path[t] = np.exp((mean + np.sqrt(variance) * _NODES[node]) / 2) * noise[t]
        _, mean, variance = _filter_step(path[t] ** 2, mean, variance)
        mean = level + phi * (mean - level)
        variance = phi * phi * variance + sigma2
    return path
