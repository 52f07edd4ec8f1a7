"""Compiled recursions of the built-in models. Each returns ``(n_thetas, n_paths, periods)``."""

import numpy as np

from simest._compile import kernel
from simest._typing import Array

_LANES = 16


@kernel
def predictors(ar: Array) -> Array:
    """Run Durbin-Levinson backwards: row k predicts from k lags, and ends in a partial autocorrelation."""
    p = len(ar)
    table = np.zeros((p + 1, p + 1))
    for j in range(p):
        table[p, j] = ar[j]
    for k in range(p, 1, -1):
        last = table[k, k - 1]
        for j in range(k - 1):
            table[k - 1, j] = (table[k, j] + last * table[k, k - 2 - j]) / (1 - last * last)
    return table


@kernel
def arma(means: Array, ars: Array, mas: Array, variances: Array, shocks: Array) -> Array:
    """Filter a stationary autoregression by the moving average, which uses up the first q periods."""
    (n_thetas, p), q, (n_paths, periods) = ars.shape, mas.shape[1], shocks.shape
    out, x, spread = np.empty((n_thetas, n_paths, periods - q)), np.empty(periods), np.empty(p + 1)
    for i in range(n_thetas):
        ar, table = ars[i], predictors(ars[i])
        spread[p] = sigma = np.sqrt(variances[i])
        for k in range(p, 0, -1):
            spread[k - 1] = spread[k] / np.sqrt(1 - table[k, k - 1] ** 2)
        for s in range(n_paths):
            e, y = shocks[s], out[i, s]
            # The first p values come from their exact predictions, so no burn-in is needed.
            for t in range(min(p, periods)):
                x[t] = spread[t] * e[t]
                for j in range(t):
                    x[t] += table[t, j] * x[t - 1 - j]
            if p == 0:
                for t in range(periods):
                    x[t] = sigma * e[t]
            elif p < periods:
                last = x[p - 1]
                for t in range(p, periods):
                    total = sigma * e[t]
                    for j in range(1, p):
                        total += ar[j] * x[t - 1 - j]
                    x[t] = last = total + ar[0] * last
            for j in range(q + 1):
                weight, lagged = (mas[i, j - 1] if j else 1.0), x[q - j :]
                for t in range(periods - q):
                    y[t] = (y[t] if j else means[i]) + weight * lagged[t]
    return out


@kernel
def gaussian_diffusion(thetas: Array, first: Array, shocks: Array, step: float) -> Array:
    """Take Euler steps of an Ornstein-Uhlenbeck process; the sub-steps of a period collapse to one sum."""
    n_paths, periods, substeps = shocks.shape
    out, weights = np.empty((len(thetas), n_paths, periods + 1)), np.empty(substeps)
    for i in range(len(thetas)):
        mu, decay, scale = thetas[i, 0], 1 - thetas[i, 1] * step, np.sqrt(thetas[i, 3] * step)
        for j in range(substeps):
            weights[j] = scale * decay ** (substeps - 1 - j)
        persistence = decay**substeps
        for s in range(n_paths):
            out[i, s, 0] = y = first[i, s]
            for t in range(periods):
                noise = 0.0
                for j in range(substeps):
                    noise += weights[j] * shocks[s, t, j]
                out[i, s, t + 1] = y = mu + persistence * (y - mu) + noise
    return out


@kernel
def _near_zero(mean: float, spread: float, shock: float) -> float:
    """Blend Euler's step into a lognormal one with the same mean and variance, which stays positive."""
    ratio = spread / mean
    log_variance = np.log1p(ratio * ratio)
    lognormal = mean * np.exp(np.sqrt(log_variance) * shock - log_variance / 2)
    share = min((ratio - 0.12) / 0.04, 1.0)
    share = share * share * (3 - 2 * share)
    return max(share * lognormal + (1 - share) * abs(mean + spread * shock), 1e-300)


@kernel
def positive_diffusion(thetas: Array, first: Array, shocks: Array, step: float) -> Array:
    """Take Euler steps of a CKLS process. Paths and parameter vectors advance together, so latencies overlap."""
    n_paths, periods, substeps = shocks.shape
    out = np.empty((len(thetas), n_paths, periods + 1))
    y, scales = first.copy(), np.sqrt(thetas[:, 3] * step)
    for i in range(len(thetas)):
        for s in range(n_paths):
            out[i, s, 0] = y[i, s]
    for low in range(0, n_paths, _LANES):
        high = min(low + _LANES, n_paths)
        for t in range(periods):
            for j in range(substeps):
                for i in range(len(thetas)):
                    pull, decay = thetas[i, 0] * thetas[i, 1] * step, 1 - thetas[i, 1] * step
                    gamma, scale = thetas[i, 2], scales[i]
                    for s in range(low, high):
                        level, shock = y[i, s], shocks[s, t, j]
                        mean = pull + decay * level
                        spread = scale * (np.sqrt(level) if gamma == 0.5 else level**gamma)
                        y[i, s] = (
                            abs(mean + spread * shock) if spread <= 0.12 * mean else _near_zero(mean, spread, shock)
                        )
            for i in range(len(thetas)):
                for s in range(low, high):
                    out[i, s, t + 1] = y[i, s]
    return out
