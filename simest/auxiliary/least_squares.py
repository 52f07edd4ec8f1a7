"""The linear algebra that several plug-ins share."""

import numpy as np

from simest._utils.typing import Array

# In standard deviations. Here the intercept and the slopes are correlated by about 0.9998, which costs four digits.
LARGE_LEVEL = 50


def least_squares(y: Array, x: Array) -> tuple[Array, Array]:
    """Return the coefficients and the inverse of x'x / n."""
    gram = x.T @ x
    norms = np.sqrt(gram.diagonal())
    scale = norms[:, None] * norms
    inverse = np.linalg.inv(gram / scale) / scale
    return inverse @ (x.T @ y), inverse * len(x)


def scaled_step(information: Array, gradient: Array, free: Array, damping: float = 0.0) -> Array:
    """Return a damped Newton step in the `free` parameters, solved in units of their standard errors."""
    scale = np.sqrt(information.diagonal()[free])
    scaled = information[free][:, free] / np.outer(scale, scale) + damping * np.eye(len(scale))
    step = np.zeros(len(gradient))
    step[free] = np.linalg.solve(scaled, gradient[free] / scale) / scale
    return step


def large_level(series: Array) -> Array:
    """Return each column's mean where that dwarfs its variation, and else zero.

    Regressions on lags subtract it. Otherwise the intercept would repeat the slopes up to rounding, and the
    information on the mean would be lost.
    """
    means = series.mean(axis=0)
    return np.where(np.abs(means) > LARGE_LEVEL * series.std(axis=0), means, 0.0)


def less_level(series: Array, level: Array | float) -> Array:
    """Subtract a level, and spare the copy where there is none."""
    return series - level if np.count_nonzero(level) else series


def level_notes(level: Array | float) -> tuple[str, ...]:
    """Return what the summary says about a level that was subtracted."""
    if not np.count_nonzero(level):
        return ()
    return ("The data have a large level, so the auxiliary regression measures them from their observed mean.",)
