"""Compiled loops of the Euler regression."""

import numpy as np

from simest._utils.compilation import dot, kernel, ordered_kernel
from simest._utils.typing import Array
from simest._utils.vector_math import exp2, log2
from simest.auxiliary._regression_kernels import equations

_LN2 = np.log(2)
# The entries of `limits`: the range within which the volatility's level is held, and the level that divides it.
_LOWEST, _HIGHEST, _REFERENCE = range(3)
# Newton's search for gamma. Its estimate is differentiated, so it must be exact up to rounding.
_MAX_ITERATIONS = 100
_TOLERANCE = 1e-12
_LONGEST_STEP = 0.5


@kernel
def _weighted_line(x: Array, y: Array, weights: Array, squares: Array) -> tuple[float, float]:
    """Return the intercept and the slope, and fill `squares` with the squared residuals."""
    total = mean_x = mean_y = 0.0
    for t in range(len(x)):
        total += weights[t]
        mean_x += weights[t] * x[t]
        mean_y += weights[t] * y[t]
    mean_x = mean_x / total
    mean_y = mean_y / total
    xx = xy = 0.0
    for t in range(len(x)):
        xx += weights[t] * (x[t] - mean_x) ** 2
        xy += weights[t] * (x[t] - mean_x) * (y[t] - mean_y)
    slope = xy / xx
    for t in range(len(x)):
        squares[t] = (y[t] - mean_y - slope * (x[t] - mean_x)) ** 2
    return mean_y - slope * mean_x, slope


@ordered_kernel
def _scale(levels: Array, limits: Array, out: Array) -> None:
    low = limits[_LOWEST]
    high = limits[_HIGHEST]
    unit = 1 / limits[_REFERENCE]
    for t in range(len(levels)):
        out[t] = min(max(levels[t], low), high) * unit


@ordered_kernel
def _logs(values: Array, out: Array) -> None:
    for t in range(len(values)):
        out[t] = log2(values[t]) * _LN2 if values[t] > 0 else np.nan


@ordered_kernel
def _powers(logs: Array, exponent: float, out: Array) -> None:
    for t in range(len(logs)):
        out[t] = np.nan if np.isnan(logs[t]) else exp2(logs[t] * (exponent / _LN2))


@kernel
def euler_regressions(series: Array, lag: int, guess: float, free: bool, limits: Array, floor: float) -> Array:
    """Fit each row's const, slope, gamma if it is free, and variance. A value's successor is `lag` places on.

    Below `floor`, a level gets no more weight in the regression of the mean.
    """
    count = len(series)
    n = series.shape[1] - lag
    out = np.full((count, 4 if free else 3), np.nan)
    changes = np.empty(n)
    scaled = np.empty(n)
    logs = np.zeros(n)
    weights = np.ones(n)
    capped = np.ones(n)
    squares = np.empty(n)
    for s in range(count):
        gamma = guess
        centre = 0.0
        levels = series[s, :n]
        after = series[s, lag:]
        for t in range(n):
            changes[t] = after[t] - levels[t]
        if free or gamma != 0:
            _scale(levels, limits, scaled)
            _logs(scaled, logs)
            for t in range(n):
                centre += logs[t]
            centre /= n
        for _ in range(_MAX_ITERATIONS):
            if free or gamma != 0:
                cap = (floor / limits[_REFERENCE]) ** (-2 * gamma)
                lowest = floor / limits[_REFERENCE]
                _powers(logs, -2 * gamma, weights)
                for t in range(n):
                    capped[t] = cap if scaled[t] < lowest else weights[t]
            const, slope = _weighted_line(levels, changes, capped, squares)
            total = tilt = spread = 0.0
            for t in range(n):
                term = weights[t] * squares[t]
                total += term
                tilt += term * (logs[t] - centre)
                spread += term * (logs[t] - centre) ** 2
            # Newton's step on the concentrated likelihood, which is concave in gamma.
            step = tilt / (2 * (spread - tilt * tilt / total)) if free else 0.0
            if not abs(step) > _TOLERANCE:
                out[s, 0] = const
                out[s, 1] = slope
                if free:
                    out[s, 2] = gamma + step
                out[s, -1] = total / n
                break
            gamma += min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
    return out


@kernel
def euler_equations(y: Array, estimate: Array, gamma: float, limits: Array, floor: float, influence: bool) -> Array:
    """Return a row for each statistic of `euler_regressions`: its score at `estimate`, or its influence function."""
    n = len(y) - 1
    free = len(estimate) == 4
    variance = estimate[-1]
    out = np.empty((len(estimate), n))
    work = np.ones((4, n))
    logs = work[0]
    weights = work[1]
    mean_errors = work[2]
    variance_errors = work[3]
    if free or gamma != 0:
        _scale(y[:-1], limits, weights)
        _logs(weights, logs)
        _powers(logs, -gamma, weights)
    cap = (floor / limits[_REFERENCE]) ** -gamma
    const = estimate[0]
    slope = estimate[1]
    after = y[1:]
    lowest = floor if floor > limits[_LOWEST] else -np.inf
    for t in range(n):
        root = cap if y[t] < lowest else weights[t]
        residual = (after[t] - y[t]) - (const + slope * y[t])
        out[0, t] = root
        out[1, t] = root * y[t]
        mean_errors[t] = root * residual
        variance_errors[t] = (weights[t] * residual) ** 2 - variance
    # Without a free gamma the third row is the last, and so is overwritten.
    for t in range(n):
        out[2, t] = 2 * variance * logs[t]
        out[-1, t] = 1.0
    equations(out[:2], mean_errors, influence)
    equations(out[2:], variance_errors, influence)
    return out


@kernel
def euler_mean_scores(series: Array, estimate: Array, gamma: float, limits: Array, floor: float) -> Array:
    """Return each row's mean score."""
    out = np.empty((len(series), len(estimate)))
    ones = np.ones(series.shape[1] - 1)
    for s in range(len(series)):
        scores = euler_equations(series[s], estimate, gamma, limits, floor, np.bool_(False))
        for i in range(len(estimate)):
            out[s, i] = dot(ones, scores[i]) / len(ones)
    return out


@ordered_kernel
def euler_path(first: float, line: Array, gamma: float, scale: float, limits: Array, noise: Array) -> Array:
    """Simulate the Euler regression."""
    path = np.empty(len(noise))
    path[0] = y = first
    for t in range(1, len(noise)):
        volatility = 1.0
        if gamma != 0:
            level = min(max(y, limits[_LOWEST]), limits[_HIGHEST]) * (1 / limits[_REFERENCE])
            volatility = np.sqrt(level) if gamma == 0.5 else level**gamma
        y = (y + line[0] + line[1] * y) + volatility * (scale * noise[t])
        path[t] = y
    return path
