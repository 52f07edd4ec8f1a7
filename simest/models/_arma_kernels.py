"""The compiled ARMA recursion, which gives ``(n_thetas, n_paths, periods)`` outcomes."""

import numpy as np

from simest._utils.compilation import kernel, ordered_kernel
from simest._utils.typing import Array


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


@ordered_kernel
def _first_order(x: Array, shocks: Array, sigma: float, phi: float, last: float) -> None:
    """Continue an AR(1) from `last`. Two periods at a time halve the chain of products that wait for each other."""
    for t in range(len(x) // 2):
        one = sigma * shocks[2 * t]
        two = sigma * shocks[2 * t + 1]
        x[2 * t] = one + phi * last
        last = (two + phi * one) + (phi * phi) * last
        x[2 * t + 1] = last
    if len(x) % 2:
        x[-1] = sigma * shocks[len(x) - 1] + phi * last


@kernel
def arma(thetas: Array, p: int, q: int, shocks: Array) -> Array:
    """Filter a stationary autoregression by the moving average, which uses up the first q periods.

    A row of `thetas` holds the mean if there is one, the coefficients and the variance.
    """
    n_paths, periods = shocks.shape
    # The position of the first coefficient, which is 1 after a mean.
    first = thetas.shape[1] - p - q - 1
    out = np.empty((len(thetas), n_paths, periods - q))
    x = np.empty(periods)
    spread = np.empty(p + 1)
    for i in range(len(thetas)):
        mean = thetas[i, 0] if first else 0.0
        ar = thetas[i, first : first + p]
        ma = thetas[i, first + p :]
        table = predictors(ar)
        sigma = np.sqrt(thetas[i, -1])
        # Entry k is the standard deviation of a prediction from k lags.
        spread[p] = sigma
        for k in range(p, 0, -1):
            spread[k - 1] = spread[k] / np.sqrt(1 - table[k, k - 1] ** 2)
        for s in range(n_paths):
            e = shocks[s]
            y = out[i, s]
            # The first p values come from their exact predictions, so no burn-in is needed.
            for t in range(min(p, periods)):
                x[t] = spread[t] * e[t]
                for j in range(t):
                    x[t] += table[t, j] * x[t - 1 - j]
            if p == 0:
                for t in range(periods):
                    x[t] = sigma * e[t]
            elif p == 1:
                _first_order(x[1:], e[1:], sigma, ar[0], x[0])
            elif p < periods:
                last = x[p - 1]
                for t in range(p, periods):
                    total = sigma * e[t]
                    for j in range(1, p):
                        total += ar[j] * x[t - 1 - j]
                    last = total + ar[0] * last
                    x[t] = last
            current = x[q:]
            for t in range(periods - q):
                y[t] = mean + current[t]
            for j in range(q):
                weight = ma[j]
                lagged = x[q - 1 - j :]
                for t in range(periods - q):
                    y[t] += weight * lagged[t]
    return out
