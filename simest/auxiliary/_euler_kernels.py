"""Compiled loops of the Euler regression."""

import numpy as np

from simest._utils.compilation import dot, kernel, ordered_kernel
from simest._utils.typing import Array
from simest._utils.vector_math import exp2, log2
from simest.auxiliary._regression_kernels import equations

_LN2 = np.log(2)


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


@ordered_kernel
def _scale(levels: Array, shape: Array, out: Array) -> None:
    low, high, unit = shape[0], shape[1], 1 / shape[2]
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
def euler_regressions(series: Array, lag: int, guess: float, free: bool, shape: Array, floor: float) -> Array:
    """Fit each row's const, slope, gamma if it is free, and variance. A value's successor is `lag` places on.

    `shape` is as in `euler_path`, and `floor` limits the weights.
    """
    count, n = len(series), series.shape[1] - lag
    out, changes = np.full((count, 3 + free), np.nan), np.empty(n)
    scaled, logs, weights, capped, squares = np.empty(n), np.zeros(n), np.ones(n), np.ones(n), np.empty(n)
    for s in range(count):
        gamma, centre, levels, after = guess, 0.0, series[s, :n], series[s, lag:]
        for t in range(n):
            changes[t] = after[t] - levels[t]
        if free or gamma != 0:
            _scale(levels, shape, scaled)
            _logs(scaled, logs)
            for t in range(n):
                centre += logs[t]
            centre /= n
        for _ in range(100):
            if free or gamma != 0:
                cap, lowest = (floor / shape[2]) ** (-2 * gamma), floor / shape[2]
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
            if not abs(step) > 1e-12:
                out[s, 0], out[s, 1], out[s, 2], out[s, -1] = const, slope, gamma + step, total / n
                break
            gamma += min(max(step, -0.5), 0.5)
    return out


@kernel
def euler_equations(y: Array, estimate: Array, gamma: float, shape: Array, floor: float, influence: bool) -> Array:
    """Return a row for each statistic of `euler_regressions`: its score at `estimate`, or its influence function."""
    n, free, variance = len(y) - 1, len(estimate) == 4, estimate[-1]
    out, work = np.empty((len(estimate), n)), np.ones((4, n))
    logs, weights, mean_errors, variance_errors = work[0], work[1], work[2], work[3]
    if free or gamma != 0:
        _scale(y[:-1], shape, weights)
        _logs(weights, logs)
        _powers(logs, -gamma, weights)
    cap, const, slope, after = (floor / shape[2]) ** -gamma, estimate[0], estimate[1], y[1:]
    lowest = floor if floor > shape[0] else -np.inf
    for t in range(n):
        root, residual = cap if y[t] < lowest else weights[t], (after[t] - y[t]) - (const + slope * y[t])
        out[0, t], out[1, t], mean_errors[t] = root, root * y[t], root * residual
        variance_errors[t] = (weights[t] * residual) ** 2 - variance
    for t in range(n):
        out[2, t] = 2 * variance * logs[t]
        out[-1, t] = 1.0
    equations(out[:2], mean_errors, influence)
    equations(out[2:], variance_errors, influence)
    return out


@kernel
def euler_mean_scores(series: Array, estimate: Array, gamma: float, shape: Array, floor: float) -> Array:
    """Return each row's mean score."""
    out, ones = np.empty((len(series), len(estimate))), np.ones(series.shape[1] - 1)
    for s in range(len(series)):
        scores = euler_equations(series[s], estimate, gamma, shape, floor, np.bool_(False))
        for i in range(len(estimate)):
            out[s, i] = dot(ones, scores[i]) / len(ones)
    return out


@ordered_kernel
def euler_path(first: float, line: Array, gamma: float, scale: float, shape: Array, noise: Array) -> Array:
    """Simulate the Euler regression. `shape` holds the floor, ceiling and reference of the volatility's level."""
    path = np.empty(len(noise))
    path[0] = y = first
    for t in range(1, len(noise)):
        volatility = 1.0
        if gamma != 0:
            level = min(max(y, shape[0]), shape[1]) * (1 / shape[2])
            volatility = np.sqrt(level) if gamma == 0.5 else level**gamma
        path[t] = y = (y + line[0] + line[1] * y) + volatility * (scale * noise[t])
    return path
